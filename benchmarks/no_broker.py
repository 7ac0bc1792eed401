"""`voltroom run` with a queue in place of the MQTT client and its broker, for soak.py."""

import asyncio
import sys
from types import SimpleNamespace

from aiomqtt import Topic

from voltroom import cli
from voltroom.mqtt import link

CLIENTS, RETAINED, ROUTES = [], {}, {}


class Client:
    """As much of aiomqtt's client as a `Link` uses."""

    def __init__(self, *_, **__):
        self._client = SimpleNamespace(manual_ack_set=lambda _: None)
        self._queue, self._filters = asyncio.Queue(), []

    async def __aenter__(self):
        CLIENTS.append(self)

    async def __aexit__(self, *_):
        CLIENTS.remove(self)
        ROUTES.clear()

    @property
    async def messages(self):
        while True:
            yield await self._queue.get()

    async def subscribe(self, filters):
        self._filters += [name for name, _ in filters]
        ROUTES.clear()
        for name, payload in RETAINED.items():
            if self.wants(topic := Topic(name)):
                self._queue.put_nowait(SimpleNamespace(topic=topic, payload=payload, retain=True))

    async def publish(self, name, payload, qos, retain):
        if retain:
            RETAINED[name] = payload
        if name not in ROUTES:
            ROUTES[name] = Topic(name), [each for each in CLIENTS if each.wants(Topic(name))]
        topic, receivers = ROUTES[name]
        for each in receivers:
            each._queue.put_nowait(SimpleNamespace(topic=topic, payload=payload, retain=False))

    def wants(self, topic):
        return any(map(topic.matches, self._filters))


if __name__ == "__main__":
    link.new_client = Client
    sys.argv += ["--mqtt", "mqtt://127.0.0.1:1"]  # it is never dialled
    cli.main()
