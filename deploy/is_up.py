"""A container's health check: exits 0 if the broker shows the named service as up."""

import asyncio
import json
import os
import sys

import aiomqtt

from voltroom.mqtt.address import broker_address
from voltroom.mqtt.client import new_client
from voltroom.mqtt.topics import topic


async def status_of(service: str) -> str:
    broker = broker_address(os.environ["VOLTROOM_MQTT_URL"])
    try:
        async with asyncio.timeout(5), new_client(broker, f"voltroom-check-{service}") as client:
            await client.subscribe(topic(os.environ["VOLTROOM_NAME"], f"status/{service}"))
            return json.loads((await anext(client.messages)).payload)["status"]
    except (TimeoutError, aiomqtt.MqttError) as error:
        return f"unknown: {error!r}"


if __name__ == "__main__":
    status = asyncio.run(status_of(sys.argv[1]))
    sys.exit(0 if status == "up" else status)
