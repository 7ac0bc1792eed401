"""A controller's leases: for each feeder, it is in charge or it stands by."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import NamedTuple

from voltroom.protocols.mqtt.address import BrokerAddress
from voltroom.protocols.mqtt.lease import Lease
from voltroom.protocols.mqtt.link import Link
from voltroom_simulator.model.events import Event

log = logging.getLogger(__name__)


class _Claim(NamedTuple):
    """A feeder's lease, and the event that gives it up."""

    lease: Lease
    released: asyncio.Event


class ControllerFailover:
    """Holds or waits for each feeder's controller lease, so that only one controller answers.

    The controller's status is shown as up only on the feeders where it is in charge.
    """

    def __init__(self, broker: BrokerAddress, link: Link, on_change: Callable[[], None]) -> None:
        self._broker, self._link, self._on_change = broker, link, on_change
        self.seek_at_start: str | None = None  # a feeder, even if no simulator plays it yet
        self._events: dict[str, Event] = {}  # by feeder
        self._claims: dict[str, _Claim] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    def is_in_charge(self, feeder: str) -> bool:
        return feeder in self._claims and self._claims[feeder].lease.role == "holder"

    def take_events(self, feeder: str) -> list[Event]:
        """Return the event of a takeover, once, to be published with the first answer."""
        return [self._events.pop(feeder)] if feeder in self._events else []

    def metrics(self) -> dict[str, int]:
        roles = [claim.lease.role for claim in self._claims.values()]
        return {"feeders": roles.count("holder"), "standby_feeders": roles.count("standby")}

    def seek(self, feeder: str) -> None:
        """Ask for a feeder's lease, and stand by while another controller holds it."""
        if feeder not in self._claims:
            lease = Lease(
                self._broker,
                "controller",
                feeder,
                lambda: self._on_role_change(feeder, lease),
                self._link,
            )
            claim = self._claims[feeder] = _Claim(lease, asyncio.Event())
            self._tasks.add(task := asyncio.create_task(self._hold(claim)))
            task.add_done_callback(self._tasks.discard)

    def release(self, feeder: str) -> None:
        if feeder in self._claims:
            self._claims.pop(feeder).released.set()
            self._link.withdraw_from(feeder)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Keep the leases for the block, and release them all at its end."""
        if self.seek_at_start:
            self.seek(self.seek_at_start)
        try:
            yield
        finally:
            for feeder in list(self._claims):
                self.release(feeder)
            # A refused sign-in is the main link's to raise.
            await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _hold(self, claim: _Claim) -> None:
        async with claim.lease.contend(on_failure=claim.released):
            await claim.released.wait()

    def _on_role_change(self, feeder: str, lease: Lease) -> None:
        if feeder not in self._claims or self._claims[feeder].lease is not lease:
            return
        context = {"feeder": feeder}
        if lease.role == "standby":
            self._link.withdraw_from(feeder)
            log.info("Another controller has %s, so this one stands by.", feeder, extra=context)
        else:
            self._link.announce_to(feeder)
            if lease.took_over:
                message = f"The controller of {feeder} has gone, and a standby takes over."
                log.warning("%s", message, extra=context)
                self._events[feeder] = Event("controller_takeover", "warning", message)
        self._on_change()
