"""The recorder on MQTT."""

import asyncio
import hashlib
import logging
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING

from voltroom.process.health import Health, health_of
from voltroom.process.lifetime import first_of
from voltroom.process.logs import log_event
from voltroom.protocols.mqtt.address import BrokerAddress
from voltroom.protocols.mqtt.link import Link, Message
from voltroom.protocols.mqtt.rate_limiter import RateLimiter
from voltroom.protocols.mqtt.topics import topic
from voltroom.recorder.gaps import GapFinder
from voltroom.recorder.indexer import MessageIndexer, Run
from voltroom.recorder.influx.settings import influx_settings
from voltroom.recorder.journal import Cursor, Entry, Journal
from voltroom.recorder.writer import Writer, event_entry
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.model.events import Event

if TYPE_CHECKING:
    from voltroom.recorder.influx.background import BackgroundShipping

log = logging.getLogger(__name__)

COMMIT_EVERY_S = 0.1
QUIET_S = 3.0


class RecordingGates:
    """The simulator's own limit, for each feeder that plays."""

    def __init__(self) -> None:
        self._gates: dict[str, RateLimiter] = {}
        self._published_s: dict[str, float] = {}

    @property
    def dropped(self) -> int:
        return sum(gate.dropped for gate in self._gates.values())

    def admit(self, message: Message) -> bool:
        gate = self._gates.get(message.feeder) if message.kind == "setpoints" else None
        return gate is None or gate.admits(message.payload)

    def next_step(self, run: Run) -> list[Event]:
        if run.feeder not in self._gates:
            self._gates[run.feeder] = RateLimiter(
                "setpoints", "not recorded", "setpoints_unrecorded"
            )
        gate, published_s = self._gates[run.feeder], run.published_s or 0.0
        waited_s = published_s - self._published_s.get(run.feeder, published_s)
        self._published_s[run.feeder] = published_s
        gate.next_step(run.step, run.plants, max(waited_s, 0.0))
        return gate.take_events()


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
        latest = journal.latest_of_each_feeder()
        self._journal, self._filing, self._gaps = journal, MessageIndexer(latest), GapFinder(latest)
        self._floodgates = RecordingGates()
        self._connections = 1
        # The broker sends only a few messages ahead of their acknowledgements, so hurry those.
        self._is_urgent, self._has_session = asyncio.Event(), session is not None
        self._last_heard_s: dict[str, float] = {}  # of each run that has not ended
        self._ended_runs: set[str] = set()
        self._failure: sqlite3.Error | None = None
        self._shipping: BackgroundShipping | None = None
        self._destination: str | None = None
        if influx_url:
            from voltroom.recorder.influx import background

            settings = influx_settings(influx_url)
            self._shipping = background.BackgroundShipping(journal.path.parent, settings)
            self._destination = settings.destination
        self._writer = Writer(journal, self._destination)

    @property
    def recorded(self) -> int:
        return self._writer.recorded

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
            count, path = self._writer.unwritten, self._journal.path
            raise InputError(f"{count} messages are not in {path}: {self._failure}.")

    def health(self) -> Health:
        """InfluxDB's absence is no fault of the recorder's: the journal keeps what it misses."""
        metrics = {
            "recorded_messages_total": self.recorded,
            "unwritten_messages": self._writer.unwritten,
            "gap_steps_total": self._gaps.missing_steps,
            "flood_messages_total": self._floodgates.dropped,
            "journal_bytes": self._writer.journal_bytes,
        }
        if self._shipping:
            metrics["influx_up"] = not self._shipping.fault
        fault = f"cannot write the journal: {self._failure}" if self._failure else None
        return health_of("recorder", self.link, metrics, fault)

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
        if message.kind == "model" and not message.payload:  # cleared: the feeder is gone
            self.link.withdraw_from(message.feeder)
            return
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
            self._record(entry)

    def _record(self, entry: Entry) -> None:
        is_vital = entry.kind == "model" or entry.key == "end"
        if self._writer.is_full and not is_vital:
            self._gaps.suspect("journal_unwritable")
            return
        run = self._filing.runs[entry.feeder]
        if gap := self._gaps.gap_before(entry):
            self._emit(run if run.id == entry.run else Run(run.feeder, entry.run), gap)
        self._writer.keep(entry)
        if entry.kind == "state":
            self._last_heard_s[entry.run] = time.monotonic()
            for event in self._floodgates.next_step(run):
                self._emit(run, event)
        elif entry.key == "end":
            self._ended_runs.add(entry.run)
            self._last_heard_s.pop(entry.run, None)

    def _emit(self, run: Run, event: Event, is_logged: bool = False) -> None:
        self._writer.keep(entry := event_entry(run, event))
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
            self._emit(run, event, is_logged=True)

    async def _commit(self) -> None:
        self._is_urgent.clear()
        acknowledge = self.link.acknowledgement()
        try:
            alarms = await self._writer.commit(self._filing.runs)
        except sqlite3.Error as error:
            self._note_journal(error)
            return
        self._note_journal(None)
        acknowledge()
        for alarm in alarms:
            self.link.publish(topic(alarm.feeder, "events"), alarm.payload)

    def _publish_shipping_events(self) -> None:
        """An event needs a run, so these wait for one that is playing."""
        while self._shipping and self._shipping.events and (playing := self._playing()):
            event = self._shipping.events.popleft()
            for run in playing:
                self._emit(run, event, is_logged=True)

    async def _finish_shipping(self) -> None:
        if not self._shipping or not self._destination:
            return
        await self._shipping.finish(self._last_heard_s.keys() | self._ended_runs)
        cursor = Cursor(self._journal, self._destination)
        runs = self._journal.run_ids()
        if left := sum(cursor.waiting(run) + len(cursor.set_aside_ids(run)) for run in runs):
            log.warning("%d messages are not in InfluxDB yet. `voltroom ship` sends them.", left)


@contextmanager
def claim_session(journal: Journal, broker: BrokerAddress, feeder: str | None) -> Iterator[str]:
    """The same name after every restart, and one that no other recorder has."""
    # The path tells a copy of the journal from its original.
    owner = f"{journal.identity()} {journal.path.resolve()} {feeder or ''}"
    name = f"voltroom-recorder-{_digest(owner)}"
    lock_file = journal.path.with_name(f"recorder-{_digest(f'{name} {broker}')}.lock")
    # SQLite's lock works on every system, and ends with the process however that ends.
    with closing(sqlite3.connect(lock_file, timeout=0)) as lock:
        try:
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError:
            raise InputError(
                f"another `voltroom record` already writes these messages to {journal.path}. "
                "Stop it, or choose another --data-dir."
            ) from None
        yield name


def _digest(text: str) -> str:
    return hashlib.blake2b(text.encode(errors="replace"), digest_size=8).hexdigest()
