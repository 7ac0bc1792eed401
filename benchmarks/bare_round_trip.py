"""The two ends of a bare MQTT round trip at QoS 1, each a process of its own.

    bare_round_trip.py ask|answer PORT PAYLOAD_FILE

For each line on its input, the asking end makes trips for that many seconds, and prints the
seconds that one took.
"""

import asyncio
import socket
import sys
import time
from pathlib import Path

import aiomqtt


async def ask(client: aiomqtt.Client, payload: bytes) -> None:
    await client.subscribe("bare/answer", 1)
    print("ready", flush=True)
    while line := await asyncio.to_thread(sys.stdin.readline):
        trips, started_s = 0, time.perf_counter()
        while (spent_s := time.perf_counter() - started_s) < float(line):
            await client.publish("bare/question", payload, 1)
            await anext(client.messages)
            trips += 1
        print(spent_s / trips, flush=True)


async def answer(client: aiomqtt.Client, payload: bytes) -> None:
    await client.subscribe("bare/question", 1)
    print("ready", flush=True)
    async for _ in client.messages:
        await client.publish("bare/answer", payload, 1)


async def main(end: str, port: str, payload_file: str) -> None:
    no_delay = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
    async with aiomqtt.Client("127.0.0.1", int(port), socket_options=no_delay) as client:
        await {"ask": ask, "answer": answer}[end](client, Path(payload_file).read_bytes())


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
