"""The embedded broker: amqtt, with two of its faults mended and a shorter way out for messages."""

import asyncio
import logging
import secrets
import socket
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, closing, suppress
from dataclasses import replace
from functools import partial
from typing import Any

from amqtt.adapters import StreamWriterAdapter
from amqtt.broker import Broker
from amqtt.mqtt.packet import PUBLISH, MQTTFixedHeader

from voltroom.process.access import Accounts
from voltroom.process.ports import listen
from voltroom.protocols.mqtt.address import BrokerAddress
from voltroom.protocols.mqtt.gate import Gate

_CONFIG = {
    "listeners": {"default": {"type": "external"}},
    "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
}


async def _publish(
    handler: Any, amqtts_way: Any, topic: str, data: bytes, qos: int, retain: bool
) -> None:
    """amqtt waits for each acknowledgement, but never sends again. So just write the packet."""
    if qos == 2:
        await amqtts_way(topic, data, qos, retain)
    elif handler.session and handler.writer:
        name = topic.encode()
        number = handler.session.next_packet_id.to_bytes(2) if qos else b""
        start = len(name).to_bytes(2) + name + number
        header = MQTTFixedHeader(PUBLISH, qos << 1 | retain, len(start) + len(data))
        handler.writer.write(b"".join([header.to_bytes(), start, data]))


class _MendedBroker(Broker):  # type: ignore[misc]
    async def _publish_session_retained_messages(self, session: Any) -> None:
        """The first thing that amqtt does with a new connection's handler."""
        handler = self._get_handler(session)
        handler.mqtt_publish = partial(_publish, handler, handler.mqtt_publish)
        await super()._publish_session_retained_messages(session)

    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Any
    ) -> None:
        """amqtt offers a new client the retained messages of everyone's subscriptions."""
        subscribers = self._subscriptions.get(subscription[0], ())
        if any(other.client_id == session.client_id for other, _ in subscribers):
            await super()._publish_retained_messages_for_subscription(subscription, session)

    async def _client_message_loop(self, client_session: Any, handler: Any) -> None:
        """amqtt drops what a client sent just before it left, though it has acknowledged it."""
        await super()._client_message_loop(client_session, handler)
        undelivered = client_session.delivered_message_queue
        while not undelivered.empty():
            message = asyncio.get_running_loop().create_future()
            message.set_result(undelivered.get_nowait())
            await self._handle_message_delivery(client_session, handler, message)


class EmbeddedBroker:
    """Takes its port when made. With passwords set, every client has to sign in."""

    def __init__(self, host: str, port: int | None) -> None:
        self._accounts = Accounts.from_environment()
        self._accounts.check_may_listen(host, "The MQTT broker")
        self.listener = listen(host, port, 1883, "--mqtt-port")
        host, port = self.listener.getsockname()[:2]
        # Where the services of this process connect. They have an account of their own.
        self.address = BrokerAddress({"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host), port)
        if self._accounts.passwords:
            password = secrets.token_urlsafe()
            self._accounts = Accounts(self._accounts.passwords | {"voltroom": password})
            self.address = replace(self.address, user="voltroom", password=password)

    def running(self) -> AbstractAsyncContextManager[None]:
        return embedded_broker(self.listener, self._accounts)


@asynccontextmanager
async def embedded_broker(
    listener: socket.socket, accounts: Accounts | None = None
) -> AsyncIterator[None]:
    for chatty in ("amqtt", "transitions"):
        logging.getLogger(chatty).setLevel(logging.CRITICAL)
    broker = _MendedBroker(_CONFIG)
    await broker.start()

    async def connected(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        # Python 3.11 logs a traceback for a connection's task that ends by cancellation.
        with closing(writer), suppress(asyncio.CancelledError):
            gate = Gate(reader, writer)
            if await gate.admit(accounts or Accounts()):
                await broker.external_connected(gate, StreamWriterAdapter(writer), "default")

    server = await asyncio.start_server(connected, sock=listener)
    try:
        yield
    finally:
        server.close()
        await broker.shutdown()
