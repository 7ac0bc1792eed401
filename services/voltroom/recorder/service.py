"""The recorder on MQTT."""

import asyncio
import logging
import secrets
import sqlite3
import time
from typing import TYPE_CHECKING

from voltroom import messages
from voltroom.influx.settings import influx_settings
from voltroom.lifetime import first_of
from voltroom.messages.wire import encode
from voltroom.mqtt.address import BrokerAddress
from voltroom.mqtt.link import Link, Message
from voltroom.mqtt.topics import topic
from voltroom.recorder import limit
from voltroom.recorder.cursor import Cursor
from voltroom.recorder.filing import Filing, Run
from voltroom.recorder.journal import Entry, Journal
from voltroom_simulator.errors import InputError
from voltroom_simulator.events import Event

if TYPE_CHECKING:
    from voltroom.influx.background import BackgroundShipping

log = logging.getLogger(__name__)

COMMIT_EVERY_S = 0.1
HEALTH_EVERY_S = 5.0
QUIET_S = 3.0


class RecorderService:
    def __init__(
        self,
        broker: BrokerAddress,
        feeder: str | None,
        journal: Journal,
        influx_url: str | None = None,
        session: str | None = None,
    ) -> None:
        """With a `session`, the broker keeps every message until the journal has it."""
        kinds = ["model", "state", "setpoints", "events", "status/+"]
        self.link = Link(broker, "recorder", feeder, kinds, self._on_message, session)
        self.recorded = 0
        self._journal, self._filing = journal, Filing(journal.latest_of_each_feeder())
        self._limit_bytes = limit.limit_bytes()
        self._waiting: list[Entry] = []
        # The broker sends only a few messages ahead of their acknowledgements, so hurry those.
        self._is_urgent, self._has_session = asyncio.Event(), session is not None
        self._last_heard_s: dict[str, float] = {}  # of each run that has not ended
        self._ended_runs: set[str] = set()
        self._next_health_s: dict[str, float] = {}  # of every run that has been heard
        self._failure: sqlite3.Error | None = None
        self._shipping: BackgroundShipping | None = None
        self._destination: str | None = None
        if influx_url:
            from voltroom.influx import background

            settings = influx_settings(influx_url)
            self._shipping = background.BackgroundShipping(journal.path.parent, settings)
            self._destination = settings.destination

    async def serve(self, stop: asyncio.Event) -> None:
        if self._shipping:
            self._shipping.start()
        try:
            async with self.link.open(on_failure=stop):
                while not stop.is_set():
                    if not self._is_urgent.is_set() or self._failure:
                        await self._pause(stop)
                    self._publish_shipping_events()
                    await self._commit()
                await self._commit()
        finally:
            await self._commit()
            await self._finish_shipping()
        if self._failure:
            raise InputError(
                f"{len(self._waiting)} messages are not in {self._journal.path}: {self._failure}."
            )

    async def catch_up(self, run: str) -> None:
        """Wait for the run's last event, for as long as its messages keep coming."""
        asked_s = time.monotonic()
        while run not in self._ended_runs:
            if time.monotonic() - max(asked_s, self._last_heard_s.get(run, 0.0)) > QUIET_S:
                log.warning("The run's end did not reach the journal. See `voltroom runs`.")
                return
            await asyncio.sleep(0.01)

    async def _pause(self, stop: asyncio.Event) -> None:
        sooner = () if self._failure else (self._is_urgent.wait(),)
        await first_of(asyncio.sleep(COMMIT_EVERY_S), stop.wait(), *sooner)

    def _on_message(self, message: Message) -> None:
        if self._has_session:
            self._is_urgent.set()
        try:
            entries = self._filing.entries(message, time.time())
        except InputError as error:
            log.warning("Not recorded, from %s/%s: %s", message.feeder, message.kind, error)
            return
        if not message.kind.startswith("status/"):
            self.link.announce_to(message.feeder)
        self._waiting += entries
        for entry in entries:
            if entry.kind == "state":
                self._last_heard_s[entry.run] = time.monotonic()
                self._next_health_s.setdefault(entry.run, 0.0)
            elif entry.key == "end":
                self._ended_runs.add(entry.run)
                self._last_heard_s.pop(entry.run, None)

    async def _commit(self) -> None:
        self._is_urgent.clear()
        batch, acknowledge = list(self._waiting), self.link.acknowledgement()
        try:
            alarms = await asyncio.to_thread(self._write, batch) if batch else []
        except sqlite3.Error as error:
            if self._failure is None:
                log.error("Cannot write %s: %s. Messages wait.", self._journal.path, error)
            self._failure = error
            return
        del self._waiting[: len(batch)]
        self._failure = None
        acknowledge()
        for alarm in alarms:
            self.link.publish(topic(alarm.feeder, "events"), alarm.payload)

    def _write(self, batch: list[Entry]) -> list[Entry]:
        """Runs in a thread. Returns the alarms that it has journalled."""
        self.recorded += self._journal.append(batch)
        feeders = {entry.feeder for entry in batch if entry.kind not in ("model", "status")}
        runs = [self._filing.runs[feeder] for feeder in feeders]
        alarms: list[Entry] = []

        def alarm(lost: int) -> list[Entry]:
            message = (
                f"The journal is at its limit of {self._limit_bytes / 1e6:g} MB, and has dropped "
                f"its {lost} oldest messages, which were never shipped. Raise {limit.VARIABLE}."
            )
            log.error("%s", message)
            event = Event("journal_full", "alarm", message, {"count": lost})
            alarms.extend(_event_entry(run, event) for run in runs)
            return alarms

        if runs:
            limit.keep_within(self._journal, self._limit_bytes, self._destination, alarm)
        for run in runs:
            if time.monotonic() >= self._next_health_s.get(run.id, float("inf")):
                self._next_health_s[run.id] = time.monotonic() + HEALTH_EVERY_S
                self._journal.append([self._health_entry(run)])
        return alarms

    def _health_entry(self, run: Run) -> Entry:
        health = {"journal_bytes": self._journal.used_bytes(), "limit_bytes": self._limit_bytes}
        if self._destination:
            cursor = Cursor(self._journal, self._destination)
            health["waiting_messages"] = cursor.waiting(run.id)
            health["set_aside_messages"] = len(cursor.set_aside_ids(run.id))
        now_s = time.time()
        return run.entry("health", str(now_s), now_s, encode(health))

    def _publish_shipping_events(self) -> None:
        """An event needs a run, so these wait for one that is playing."""
        playing = [run for run in self._filing.runs.values() if run.id in self._last_heard_s]
        while self._shipping and self._shipping.events and playing:
            event = self._shipping.events.popleft()
            for run in playing:
                entry = _event_entry(run, event)
                self._waiting.append(entry)
                self.link.publish(topic(run.feeder, "events"), entry.payload)

    async def _finish_shipping(self) -> None:
        if not self._shipping or not self._destination:
            return
        heard = [*self._next_health_s.keys() | self._ended_runs]
        await self._shipping.finish(heard)
        cursor = Cursor(self._journal, self._destination)
        runs = self._journal.run_ids()
        if left := sum(cursor.waiting(run) + len(cursor.set_aside_ids(run)) for run in runs):
            log.warning("%d messages are not in InfluxDB yet. `voltroom ship` sends them.", left)


def _event_entry(run: Run, event: Event) -> Entry:
    """Filed as its echo from the broker will be, so that the journal keeps it once."""
    event_id = f"recorder-{secrets.token_hex(6)}"
    step = run.step
    payload = messages.encode_event(run.id, event_id, step, run.time, event)
    return run.entry("events", f"id {event_id}", time.time(), payload)._replace(step=step)
