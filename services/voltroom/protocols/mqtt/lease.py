"""Which process does a service's job for a feeder. They agree on it through the broker.

The holder retains `held`, and says it again to anyone else who speaks. Its last will is `free`.
One that wants the lease sends `ask`, and takes it if it is free or if nobody answers. When two
hold it, as after a cut link, the one that took it first keeps it.
"""

import asyncio
import secrets
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Annotated, Literal

from pydantic import Field

from voltroom.messages.wire import Versioned, decode, encode
from voltroom.process.lifetime import cancel, first_of
from voltroom.protocols.mqtt.address import BrokerAddress
from voltroom.protocols.mqtt.link import Link, Message
from voltroom.protocols.mqtt.topics import topic
from voltroom_simulator.base.errors import InputError

ASK_EVERY_S = 1.0
UNANSWERED_ASKS = 5  # counted and not timed, so that one's own freeze does not oust the holder

Role = Literal["asking", "holder", "standby"]


class _Word(Versioned):
    instance: str
    lease: Literal["ask", "held", "free"]
    since_s: Annotated[float, Field(ge=0, lt=1e12)] = 0.0


class Lease:
    def __init__(
        self,
        broker: BrokerAddress,
        service: str,
        feeder: str,
        on_change: Callable[[], None] = lambda: None,
        beside: Link | None = None,
    ) -> None:
        self.role: Role = "asking"
        self.took_over = False  # from one that this process has stood by for
        self.on_rival_gone: Callable[[], None] = lambda: None  # it may have left retained messages
        self._on_change, self._topic = on_change, topic(feeder, f"lease/{service}")
        self._instance, self._since_s, self._latest_since_s = secrets.token_hex(8), 0.0, 0.0
        self._other: str | None = None  # the holder, or a rival that has yet to give way
        self._unanswered, self._is_given_up = 0, False
        kinds = [f"lease/{service}"]
        self._link = Link(
            broker, service, feeder, kinds, self._hear, shows_status=False, beside=beside
        )
        self._link.will = self._topic, self._word("free")

    @asynccontextmanager
    async def contend(self, on_failure: asyncio.Event) -> AsyncIterator[None]:
        async with self._link.open(on_failure):
            asking = asyncio.create_task(self._keep_asking())
            try:
                yield
            finally:
                await cancel(asking)
                self._is_given_up = True
                if self._since_s and self._link.connected.is_set():
                    self._link.keep_retained(self._topic, self._word("free"))

    async def _keep_asking(self) -> None:
        while await self._link.connected.wait():
            if self.role != "holder" and not self._link.backlog:
                if self._unanswered >= UNANSWERED_ASKS:
                    self._take()
                else:
                    self._unanswered += 1
                    self._link.publish(self._topic, self._word("ask"))
            connections = self._link.connections
            await asyncio.sleep(ASK_EVERY_S)
            if not self._link.connected.is_set() or connections != self._link.connections:
                self._unanswered = 0

    def _hear(self, message: Message) -> None:
        try:
            word = decode(_Word, message.payload)
        except InputError:
            return
        if self._is_given_up:
            return
        self._latest_since_s = max(self._latest_since_s, word.since_s)
        if word.instance == self._instance:
            # What the broker retains has come before this echo.
            if word.lease == "ask" and self.role != "holder" and self._other is None:
                self._take()
        elif self.role == "holder":
            self._defend(word, message.retained)
        elif word.lease == "held":
            self._other = word.instance
            if not message.retained:  # a retained word may have outlived its speaker
                self._unanswered = 0
                self._become("standby")
        elif word.lease == "free" and word.instance == self._other:
            self._take()

    def _defend(self, word: _Word, is_retained: bool) -> None:
        if word.lease == "held" and not is_retained:
            self._other = word.instance
            if (word.since_s, word.instance) < (self._since_s, self._instance):
                self._unanswered = 0
                self._link.keep_retained(self._topic, self._word("free"))
                self._become("standby")
                return
        elif word.lease == "free" and (word.since_s or word.instance == self._other):
            self._other = None
            self.on_rival_gone()
        self._link.keep_retained(self._topic, self._word("held"))

    def _take(self) -> None:
        self.took_over, self._other = self.role == "standby", None
        # Later than every holder that it has heard of, even if its own clock is behind theirs.
        self._since_s = max(time.time(), self._latest_since_s + 0.001)
        self._link.keep_retained(self._topic, self._word("held"))
        self._become("holder")

    def _become(self, role: Role) -> None:
        if role != self.role:
            self.role = role
            self._on_change()

    def _word(self, lease: str) -> bytes:
        return encode({"instance": self._instance, "lease": lease, "since_s": self._since_s})


@asynccontextmanager
async def exclusive_simulator(
    broker: BrokerAddress, feeder: str, link: Link, stop: asyncio.Event
) -> AsyncIterator[bool]:
    """Open the link unless another simulator plays this feeder. False if stopped before that.

    If one turns out to have been there first, `stop` is set and the refusal is raised on exit.
    """
    decided = asyncio.Event()

    def on_change() -> None:
        decided.set()
        if lease.role == "standby":
            stop.set()

    lease = Lease(broker, "simulator", feeder, on_change, beside=link)
    lease.on_rival_gone = link.repeat_retained
    async with lease.contend(on_failure=stop):
        await first_of(decided.wait(), stop.wait())
        if stop.is_set():
            yield False
        else:
            async with link.open(on_failure=stop):
                yield True
        if lease.role == "standby":
            raise InputError(
                f'another simulator is playing "{feeder}" on {broker}. '
                "Stop it, or give this one another --name."
            )
