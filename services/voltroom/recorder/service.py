"""The recorder on MQTT."""

import asyncio
import logging
import sqlite3
import time

from voltroom.lifetime import first_of
from voltroom.mqtt.address import BrokerAddress
from voltroom.mqtt.link import Link, Message
from voltroom.recorder.filing import Filing
from voltroom.recorder.journal import Entry, Journal
from voltroom_simulator.errors import InputError

log = logging.getLogger(__name__)

COMMIT_EVERY_S = 0.1
QUIET_S = 3.0


class RecorderService:
    def __init__(
        self,
        broker: BrokerAddress,
        feeder: str | None,
        journal: Journal,
        influx_url: str | None = None,
    ) -> None:
        kinds = ["model", "state", "setpoints", "events"]
        self.link = Link(broker, "recorder", feeder, kinds, self._on_message)
        self.recorded = 0
        self._journal, self._filing = journal, Filing()
        self._waiting: list[Entry] = []
        self._last_heard_s: dict[str, float] = {}  # of each run that has not ended
        self._ended_runs: set[str] = set()
        self._failure: sqlite3.Error | None = None

    async def serve(self, stop: asyncio.Event) -> None:
        try:
            async with self.link.open(on_failure=stop):
                while not stop.is_set():
                    await first_of(asyncio.sleep(COMMIT_EVERY_S), stop.wait())
                    await self._commit()
        finally:
            await self._commit()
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

    def _on_message(self, message: Message) -> None:
        try:
            entries = self._filing.entries(message, time.time())
        except InputError as error:
            log.warning("Not recorded, from %s/%s: %s", message.feeder, message.kind, error)
            return
        self.link.announce_to(message.feeder)
        self._waiting += entries
        for entry in entries:
            if entry.kind == "state":
                self._last_heard_s[entry.run] = time.monotonic()
            elif entry.key == "end":
                self._ended_runs.add(entry.run)
                self._last_heard_s.pop(entry.run, None)

    async def _commit(self) -> None:
        if not (batch := list(self._waiting)):
            return
        try:
            self.recorded += await asyncio.to_thread(self._journal.append, batch)
        except sqlite3.Error as error:
            if self._failure is None:
                log.error("Cannot write %s: %s. Messages wait.", self._journal.path, error)
            self._failure = error
        else:
            del self._waiting[: len(batch)]
            self._failure = None
