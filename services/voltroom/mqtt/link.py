"""A service's connection to the broker. It reconnects, and publishing never waits."""

import asyncio
import logging
import secrets
from collections import deque
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from functools import partial
from itertools import islice
from typing import NamedTuple

import aiomqtt

from voltroom.lifetime import cancel, first_of
from voltroom.messages.wire import encode
from voltroom.mqtt.address import BrokerAddress
from voltroom.mqtt.client import new_client, raise_if_lasting, session_options
from voltroom.mqtt.topics import EVERY_FEEDER, feeder_and_kind, topic
from voltroom_simulator.errors import InputError
from voltroom_simulator.scenario.settings import checked_name

log = logging.getLogger(__name__)

MAX_BACKLOG_BYTES = 128_000_000
RETRY_S = 0.25
FLUSH_PATIENCE_S = 3.0
_IN_FLIGHT = 20


class Message(NamedTuple):
    feeder: str
    kind: str  # the rest of the topic, such as "state" or "status/recorder"
    payload: bytes
    retained: bool


class Link:
    def __init__(
        self,
        broker: BrokerAddress,
        service: str,
        feeder: str | None,
        kinds: Sequence[str] = (),
        on_message: Callable[[Message], None] = lambda _: None,
        session: str | None = None,
    ) -> None:
        """Subscribe to `kinds` of one feeder, or of every feeder if it is None.

        Under the name `session`, the broker keeps messages while this link is away, and sends
        again each one that was not confirmed through `acknowledgement`.
        """
        if feeder is not None:
            try:
                checked_name(feeder)
            except ValueError as error:
                raise InputError(f"--name: {error}") from None
        self.connected = asyncio.Event()  # and subscribed
        self._broker, self._service, self._on_message = broker, service, on_message
        self._filters = [topic(feeder or EVERY_FEEDER, kind) for kind in kinds]
        self._status_topic = topic(feeder, f"status/{service}") if feeder else None
        self._retained: dict[str, bytes] = {}
        self._outbox: deque[tuple[str, bytes, bool]] = deque()  # the flag: retained
        self._outbox_bytes = self._dropped = 0
        self._has_mail, self._closing = asyncio.Event(), asyncio.Event()
        self._presences: dict[str, tuple[Link, asyncio.Task[None]]] = {}
        self._has_connected = False
        self._session = session
        self._unacknowledged: deque[Callable[[], object]] = deque()  # of the present connection

    @property
    def backlog(self) -> int:
        """Messages that the broker has not yet acknowledged."""
        return len(self._outbox)

    def publish(self, name: str, payload: bytes) -> None:
        """Queue a message. Past the backlog's limit it is dropped, and counted."""
        if self._outbox_bytes > MAX_BACKLOG_BYTES:
            self._dropped += 1
            return
        self._queue(name, payload, retain=False)

    def _queue(self, name: str, payload: bytes, retain: bool) -> None:
        self._outbox.append((name, payload, retain))
        self._outbox_bytes += len(payload)
        self._has_mail.set()

    def take_dropped(self) -> int:
        """How many messages were dropped, told once there is room again to say so."""
        if self._outbox_bytes > MAX_BACKLOG_BYTES / 2:
            return 0
        dropped, self._dropped = self._dropped, 0
        return dropped

    def acknowledgement(self) -> Callable[[], None]:
        """A function to call once the messages delivered so far are safe."""
        pending, count = self._unacknowledged, len(self._unacknowledged)

        def acknowledge() -> None:
            # A message's number means nothing on a later connection.
            for _ in range(count if pending is self._unacknowledged else 0):
                pending.popleft()()

        return acknowledge

    def keep_retained(self, name: str, payload: bytes) -> None:
        """Publish this in its turn, and again on every connection: a broker may have lost it."""
        if self._has_connected or self._outbox:
            self._queue(name, payload, retain=True)
        else:
            self._retained[name] = payload

    def announce_to(self, feeder: str) -> None:
        """Show as up on a feeder's status topic. A connection has one last will, so add one."""
        if self._status_topic is None and feeder not in self._presences:
            presence = Link(self._broker, self._service, feeder)
            self._presences[feeder] = presence, asyncio.create_task(presence._keep_connected())

    @asynccontextmanager
    async def open(self, on_failure: asyncio.Event) -> AsyncIterator[None]:
        """Stay connected for the block. A lasting failure sets the event, and is raised on exit."""
        task = asyncio.create_task(self._keep_connected())
        task.add_done_callback(lambda _: None if self._closing.is_set() else on_failure.set())
        try:
            yield
        finally:
            links = [(self, task), *self._presences.values()]
            await asyncio.gather(*(link._close(running) for link, running in links))

    async def _close(self, task: asyncio.Task[None]) -> None:
        self._closing.set()
        self._has_mail.set()
        while not task.done() and (self.connected.is_set() or self._outbox):
            before = self.backlog
            await asyncio.wait([task], timeout=FLUSH_PATIENCE_S)
            if self.backlog >= before:
                break
        if self._outbox:
            log.warning("The %s could not send its last %d messages.", self._service, self.backlog)
        if task.done():
            task.result()
        await cancel(task)

    async def _keep_connected(self) -> None:
        told = False
        while not (self._closing.is_set() and not self._outbox):
            try:
                async with await self._client() as client:
                    if told:
                        log.info("The %s is connected to %s.", self._service, self._broker)
                    told = False
                    await self._converse(client)
            except aiomqtt.MqttError as error:
                if not self._has_connected:
                    raise_if_lasting(self._broker, error)
                if not told and self._filters:
                    log.info("The %s is waiting for %s: %s", self._service, self._broker, error)
                    told = True
            self.connected.clear()
            if not self._closing.is_set() or self._outbox:
                await asyncio.sleep(RETRY_S)

    async def _client(self) -> aiomqtt.Client:
        will = self._status_topic and aiomqtt.Will(
            self._status_topic, self._status("down"), 1, True
        )
        name = self._session or f"voltroom-{self._service}-{secrets.token_hex(4)}"
        keeping = await session_options(self._broker) if self._session else {}
        client = new_client(self._broker, name, will=will or None, **keeping)
        client.pending_calls_threshold = 2 * _IN_FLIGHT
        # aiomqtt acknowledges on arrival, and has no setting for it. The client inside it has.
        client._client.manual_ack_set(self._session is not None)
        return client

    async def _converse(self, client: aiomqtt.Client) -> None:
        self._has_connected = True
        try:
            await first_of(self._receive(client), self._send(client))
        finally:
            self.connected.clear()
            self._unacknowledged = deque()

    async def _receive(self, client: aiomqtt.Client) -> None:
        async for message in client.messages:
            feeder, kind = feeder_and_kind(message.topic.value)
            self._on_message(Message(feeder, kind, message.payload, message.retain))
            if self._session:
                self._unacknowledged.append(partial(client._client.ack, message.mid, message.qos))

    async def _send(self, client: aiomqtt.Client) -> None:
        if self._filters:
            await client.subscribe([(name, 1) for name in self._filters])
        for name, payload in self._retained.items():
            await client.publish(name, payload, qos=1, retain=True)
        await self._publish_status(client, "up")
        self.connected.set()
        while self._outbox or not self._closing.is_set():
            self._has_mail.clear()
            if not self._outbox:
                await self._has_mail.wait()
                continue
            batch = list(islice(self._outbox, _IN_FLIGHT))
            await asyncio.gather(
                *(client.publish(name, payload, 1, retain) for name, payload, retain in batch)
            )
            # Only now are they safe. After a broken connection they go again.
            for name, payload, retain in batch:
                if retain:
                    self._retained[name] = payload
                self._outbox.popleft()
                self._outbox_bytes -= len(payload)
        with suppress(aiomqtt.MqttError):
            await self._publish_status(client, "down")

    async def _publish_status(self, client: aiomqtt.Client, status: str) -> None:
        if self._status_topic:
            await client.publish(self._status_topic, self._status(status), qos=1, retain=True)

    def _status(self, status: str) -> bytes:
        return encode({"service": self._service, "status": status})
