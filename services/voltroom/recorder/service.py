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
from voltroom.monitoring.logs import log_event
from voltroom.monitoring.vitals import Vitals, vitals_of
from voltroom.mqtt.address import BrokerAddress
from voltroom.mqtt.link import Link, Message
from voltroom.mqtt.topics import topic
from voltroom.recorder import limit
from voltroom.recorder.cursor import Cursor
from voltroom.recorder.filing import Filing, Run
from voltroom.recorder.floods import RecordingGates
from voltroom.recorder.gaps import GapFinder, gap_event
from voltroom.recorder.journal import Entry, Journal
from voltroom_simulator.errors import InputError
from voltroom_simulator.events import Event

if TYPE_CHECKING:
    from voltroom.influx.background import BackgroundShipping

log = logging.getLogger(__name__)

COMMIT_EVERY_S = 0.1
HEALTH_EVERY_S = 5.0
QUIET_S = 3.0
MOST_WAITING_BYTES = 128_000_000
_BYTES_OF_AN_ENTRY = 500  # beside its payload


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
        latest = journal.latest_of_each_feeder()
        self._journal, self._filing, self._gaps = journal, Filing(latest), GapFinder(latest)
        self._floodgates = RecordingGates()
        self._connections, self._journal_bytes = 1, journal.used_bytes()
        self._limit_bytes = limit.limit_bytes()
        self._waiting: list[Entry] = []
        self._waiting_bytes = 0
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

    def vitals(self) -> Vitals:
        """InfluxDB's absence is no fault of the recorder's: the journal keeps what it misses."""
        metrics = {
            "recorded_messages_total": self.recorded,
            "unwritten_messages": len(self._waiting),
            "gap_steps_total": self._gaps.missing_steps,
            "flood_messages_total": self._floodgates.dropped,
            "journal_bytes": self._journal_bytes,
        }
        if self._shipping:
            metrics["influx_up"] = not self._shipping.fault
        fault = f"cannot write the journal: {self._failure}" if self._failure else None
        return vitals_of("recorder", self.link, metrics, fault)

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
        if self.link.connections > self._connections:
            self._connections = self.link.connections
            self._gaps.suspect("broker_away")
        if not self._floodgates.admit(message):
            return
        try:
            entries = self._filing.entries(message, time.time(), time.monotonic())
        except InputError as error:
            log.warning("Not recorded, from %s/%s: %s", message.feeder, message.kind, error)
            return
        if not message.kind.startswith("status/"):
            self.link.announce_to(message.feeder)
        for entry in entries:
            is_vital = entry.kind == "model" or entry.key == "end"
            if self._waiting_bytes > MOST_WAITING_BYTES and not is_vital:
                self._gaps.suspect("journal_unwritable")
                continue
            run = self._filing.runs[entry.feeder]
            if gap := self._gaps.gap_before(entry):
                self._tell(run if run.id == entry.run else Run(run.feeder, entry.run), gap)
            self._keep(entry)
            if entry.kind == "state":
                self._last_heard_s[entry.run] = time.monotonic()
                self._next_health_s.setdefault(entry.run, 0.0)
                for event in self._floodgates.next_step(run):
                    self._tell(run, event)
            elif entry.key == "end":
                self._ended_runs.add(entry.run)
                self._last_heard_s.pop(entry.run, None)

    def _keep(self, entry: Entry) -> None:
        self._waiting.append(entry)
        self._waiting_bytes += len(entry.payload) + _BYTES_OF_AN_ENTRY

    def _tell(self, run: Run, event: Event, is_logged: bool = False) -> None:
        self._keep(entry := _event_entry(run, event))
        self.link.publish(topic(run.feeder, "events"), entry.payload)
        if not is_logged:
            log_event(event, run.feeder, run.id, run.step, in_text_too=True)

    def _playing(self) -> list[Run]:
        return [run for run in self._filing.runs.values() if run.id in self._last_heard_s]

    def _note_journal(self, failure: sqlite3.Error | None) -> None:
        was_failing, self._failure = self._failure is not None, failure
        if failure or was_failing:
            self._gaps.suspect("journal_unwritable")  # the broker's queue may overflow meanwhile
        if bool(failure) == was_failing:
            return
        if failure:
            message = f"Cannot write {self._journal.path}: {failure}. Messages wait."
            event = Event("journal_unwritable", "alarm", message, {"active": True})
        else:
            message = "The journal is written again."
            event = Event("journal_unwritable", "info", message, {"active": False})
        log.log(logging.ERROR if failure else logging.INFO, "%s", message)
        for run in self._playing():
            self._tell(run, event, is_logged=True)

    async def _commit(self) -> None:
        self._is_urgent.clear()
        batch, acknowledge = list(self._waiting), self.link.acknowledgement()
        try:
            alarms = await asyncio.to_thread(self._write, batch) if batch else []
        except sqlite3.Error as error:
            self._note_journal(error)
            return
        del self._waiting[: len(batch)]
        self._waiting_bytes -= sum(len(each.payload) + _BYTES_OF_AN_ENTRY for each in batch)
        self._note_journal(None)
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

        def gap(last: Entry, first_step: int) -> list[Entry]:
            run = Run(last.feeder, last.run, last.step, published_s=last.time_s)
            return [_event_entry(run, gap_event(first_step, last.step, "journal_limit"))]

        if runs:
            limit.keep_within(self._journal, self._limit_bytes, self._destination, alarm, gap)
        for run in runs:
            if time.monotonic() >= self._next_health_s.get(run.id, float("inf")):
                self._next_health_s[run.id] = time.monotonic() + HEALTH_EVERY_S
                self._journal.append([self._health_entry(run)])
        return alarms

    def _health_entry(self, run: Run) -> Entry:
        self._journal_bytes = self._journal.used_bytes()
        health = {"journal_bytes": self._journal_bytes, "limit_bytes": self._limit_bytes}
        if self._destination:
            cursor = Cursor(self._journal, self._destination)
            health["waiting_messages"] = cursor.waiting(run.id)
            health["set_aside_messages"] = len(cursor.set_aside_ids(run.id))
        now_s = time.time()
        return run.entry("health", str(now_s), now_s, encode(health))

    def _publish_shipping_events(self) -> None:
        """An event needs a run, so these wait for one that is playing."""
        while self._shipping and self._shipping.events and (playing := self._playing()):
            event = self._shipping.events.popleft()
            for run in playing:
                self._tell(run, event, is_logged=True)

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
    if event.kind == "gap":  # filed at its first step, which the size limit relies on
        step = event.details["first_step"]
        event_id = f"gap-{step}-{event.details['last_step']}"
    payload = messages.encode_event(run.id, event_id, step, run.time, event)
    return run.entry("events", f"id {event_id}", time.time(), payload)._replace(step=step)
