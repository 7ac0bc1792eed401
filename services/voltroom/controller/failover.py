"""A controller's leases: for each feeder, it is in charge or it stands by."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import NamedTuple

from voltroom.process.health import Health, health_of
from voltroom.protocols.mqtt.address import BrokerAddress
from voltroom.protocols.mqtt.lease import Lease
from voltroom.protocols.mqtt.link import Link
from voltroom_simulator.model.events import Event

log = logging.getLogger(__name__)


class _Post(NamedTuple):
    lease: Lease
    left: asyncio.Event


class ControllerFailover:
    """The link shows the controller as up only where it is in charge."""

    def __init__(self, broker: BrokerAddress, link: Link, on_change: Callable[[], None]) -> None:
        self._broker, self._link, self._on_change = broker, link, on_change
        self._events: dict[str, Event] = {}  # by feeder
        self._awaited: str | None = None
        self._posts: dict[str, _Post] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    def is_in_charge(self, feeder: str) -> bool:
        return feeder in self._posts and self._posts[feeder].lease.role == "holder"

    def take_events(self, feeder: str) -> list[Event]:
        """A takeover, to be published with the first answer."""
        return [self._events.pop(feeder)] if feeder in self._events else []

    def health(self, answers: int) -> Health:
        roles = [post.lease.role for post in self._posts.values()]
        counts = {"feeders": roles.count("holder"), "standby_feeders": roles.count("standby")}
        return health_of("controller", self._link, {"answers_total": answers, **counts})

    def await_feeder(self, feeder: str | None) -> None:
        """Seek this feeder's lease from the start, before any simulator plays it."""
        self._awaited = feeder

    def seek(self, feeder: str) -> None:
        if feeder not in self._posts:
            lease = Lease(
                self._broker, "controller", feeder, lambda: self._changed(feeder, lease), self._link
            )
            post = self._posts[feeder] = _Post(lease, asyncio.Event())
            self._tasks.add(task := asyncio.create_task(self._stay(post)))
            task.add_done_callback(self._tasks.discard)

    def leave(self, feeder: str) -> None:
        if feeder in self._posts:
            self._posts.pop(feeder).left.set()
            self._link.withdraw_from(feeder)

    @asynccontextmanager
    async def kept(self) -> AsyncIterator[None]:
        if self._awaited:
            self.seek(self._awaited)
        try:
            yield
        finally:
            for feeder in list(self._posts):
                self.leave(feeder)
            # A refused sign-in is the main link's to raise.
            await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _stay(self, post: _Post) -> None:
        async with post.lease.contend(on_failure=post.left):
            await post.left.wait()

    def _changed(self, feeder: str, lease: Lease) -> None:
        if feeder not in self._posts or self._posts[feeder].lease is not lease:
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
