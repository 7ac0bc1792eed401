"""A lease that lets only one process run a service for a feeder. It is agreed through the broker.

The holder retains `held`, and repeats it in reply to any other process. Its last will is `free`. A
process that wants the lease sends `ask`, and takes it if it is free or nobody replies. When two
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
from voltroom.protocols.mqtt.link import Link, Message, topic
from voltroom_simulator.base.errors import InputError

ASK_EVERY_S = 1.0
UNANSWERED_ASKS = 5
"""A silent holder loses the lease after about 5 s.

A judgement between a quick takeover and ousting a holder that is only busy. Asks are counted and
not timed, so that a standby that was itself frozen does not take over.
"""

Role = Literal["asking", "holder", "standby"]


class _LeaseMessage(Versioned):
    instance: str
    lease: Literal["ask", "held", "free"]
    since_s: Annotated[float, Field(ge=0, lt=1e12)] = 0.0


class Lease:
    """One process's part in the lease of `service` for `feeder`. `on_change` follows `role`."""

    def __init__(
        self,
        broker: BrokerAddress,
        service: str,
        feeder: str,
        on_change: Callable[[], None] = lambda: None,
        parent: Link | None = None,
    ) -> None:
        self.role: Role = "asking"
        self.took_over = False  # from one that this process has stood by for
        self.given_up = asyncio.Event()
        self.on_rival_gone: Callable[[], None] = lambda: None  # it may have left retained messages
        kind = f"lease/{service}"
        self._on_change, self._topic = on_change, topic(feeder, kind)
        self._instance, self._since_s, self._latest_since_s = secrets.token_hex(8), 0.0, 0.0
        self._other: str | None = None  # the holder, or a rival that has yet to give way
        self._unanswered, self._is_released = 0, False
        self._link = Link(
            broker, service, feeder, [kind], self._on_message, shows_status=False, parent=parent
        )
        self._link.will = self._topic, self._payload("free")

    @asynccontextmanager
    async def contend(self, on_failure: asyncio.Event) -> AsyncIterator[None]:
        """Ask for the lease, or hold it, during the block. It is released at the end."""
        async with self._link.open(on_failure):
            asking = asyncio.create_task(self._keep_asking())
            try:
                yield
            finally:
                await cancel(asking)
                self._is_released = True
                if self._since_s and self._link.connected.is_set():
                    self._retain("free")

    async def contend_until_given_up(self) -> None:
        async with self.contend(on_failure=self.given_up):
            await self.given_up.wait()

    async def _keep_asking(self) -> None:
        while await self._link.connected.wait():
            if self.role != "holder" and not self._link.backlog:
                if self._unanswered >= UNANSWERED_ASKS:
                    self._acquire()
                else:
                    self._unanswered += 1
                    self._link.publish(self._topic, self._payload("ask"))
            connections = self._link.connections
            await asyncio.sleep(ASK_EVERY_S)
            if not self._link.connected.is_set() or connections != self._link.connections:
                self._unanswered = 0

    def _on_message(self, message: Message) -> None:
        try:
            claim = decode(_LeaseMessage, message.payload)
        except InputError:
            return
        if self._is_released:
            return
        self._latest_since_s = max(self._latest_since_s, claim.since_s)
        if claim.instance == self._instance:
            # What the broker retains has come before this echo.
            if claim.lease == "ask" and self.role != "holder" and self._other is None:
                self._acquire()
        elif self.role == "holder":
            self._resolve_conflict(claim, message.retained)
        elif claim.lease == "held":
            self._other = claim.instance
            if not message.retained:  # a retained claim may be that of a dead process
                self._unanswered = 0
                self._set_role("standby")
        elif claim.lease == "free" and claim.instance == self._other:
            self._acquire()

    def _resolve_conflict(self, claim: _LeaseMessage, is_retained: bool) -> None:
        """As the holder, yield to an earlier holder, or else repeat the claim."""
        if claim.lease == "held" and not is_retained:
            self._other = claim.instance
            if (claim.since_s, claim.instance) < (self._since_s, self._instance):
                self._unanswered = 0
                self._retain("free")
                self._set_role("standby")
                return
        elif claim.lease == "free" and (claim.since_s or claim.instance == self._other):
            self._other = None
            self.on_rival_gone()
        self._retain("held")

    def _acquire(self) -> None:
        self.took_over, self._other = self.role == "standby", None
        # Later than every holder that it has heard of, even if its own clock is behind theirs.
        self._since_s = max(time.time(), self._latest_since_s + 0.001)
        self._retain("held")
        self._set_role("holder")

    def _set_role(self, role: Role) -> None:
        if role != self.role:
            self.role = role
            self._on_change()

    def _retain(self, lease: str) -> None:
        self._link.keep_retained(self._topic, self._payload(lease))

    def _payload(self, lease: str) -> bytes:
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

    lease = Lease(broker, "simulator", feeder, on_change, parent=link)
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
