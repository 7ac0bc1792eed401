"""The embedded broker: amqtt, with two of its faults mended."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

from amqtt.broker import Broker

_CONFIG = {
    "listeners": {"default": {"type": "external"}},
    "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
}


class _MendedBroker(Broker):  # type: ignore[misc]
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


@asynccontextmanager
async def embedded_broker(listener: socket.socket) -> AsyncIterator[None]:
    for chatty in ("amqtt", "transitions"):
        logging.getLogger(chatty).setLevel(logging.CRITICAL)
    broker = _MendedBroker(_CONFIG)
    await broker.start()
    connected = partial(broker.stream_connected, listener_name="default")
    server = await asyncio.start_server(connected, sock=listener)
    try:
        yield
    finally:
        server.close()
        await broker.shutdown()
