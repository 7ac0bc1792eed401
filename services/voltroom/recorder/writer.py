"""Entries on their way into the journal. They wait in memory, and are committed in a thread."""

import asyncio
import logging
import secrets
import time

from voltroom import messages
from voltroom.messages.wire import encode
from voltroom.recorder import limit
from voltroom.recorder.gaps import gap_event
from voltroom.recorder.indexer import Run
from voltroom.recorder.journal import Cursor, Entry, Journal
from voltroom_simulator.model.events import Event

log = logging.getLogger(__name__)

HEALTH_EVERY_S = 5.0
"""How often the journal's size is recorded. A judgement: it changes slowly, and costs queries."""

MAX_WAITING_BYTES = 128_000_000
"""The memory that may fill while the journal is unwritable: the same as a link's outbox."""

_ENTRY_OVERHEAD_BYTES = 500  # beside its payload


class Writer:
    """Buffers entries and commits them. It also enforces the size limit and records the size."""

    def __init__(self, journal: Journal, cursor: Cursor | None) -> None:
        """`cursor` is that of the database that the journal is shipped to, if any."""
        self.recorded, self.journal_bytes = 0, journal.used_bytes()
        self._journal, self._cursor = journal, cursor
        self._limit_bytes = limit.limit_bytes()
        self.waiting: list[Entry] = []
        self._waiting_bytes = 0

    @property
    def is_full(self) -> bool:
        return self._waiting_bytes > MAX_WAITING_BYTES

    def add(self, entry: Entry) -> None:
        self.waiting.append(entry)
        self._waiting_bytes += _bytes_of(entry)

    async def commit(self, runs: dict[str, Run]) -> list[Entry]:
        """Write all that waits, and return any alarms of the size limit.

        `runs` has each feeder's present run. After `sqlite3.Error`, the entries still wait.
        """
        if not (batch := list(self.waiting)):
            return []
        feeders = {entry.feeder for entry in batch if entry.kind not in ("model", "status")}
        alarms = await asyncio.to_thread(self._write, batch, [runs[each] for each in feeders])
        del self.waiting[: len(batch)]
        self._waiting_bytes -= sum(map(_bytes_of, batch))
        return alarms

    def _write(self, batch: list[Entry], runs: list[Run]) -> list[Entry]:
        self.recorded += self._journal.append(batch)
        alarms = self._keep_within_limit(runs) if runs else []
        for run in runs:
            has_sent_a_state = run.received_s is not None
            if has_sent_a_state and time.monotonic() >= run.next_health_s:
                run.next_health_s = time.monotonic() + HEALTH_EVERY_S
                self._journal.append([self._health_entry(run)])
        return alarms

    def _keep_within_limit(self, runs: list[Run]) -> list[Entry]:
        alarms: list[Entry] = []

        def alarm(lost: int) -> list[Entry]:
            message = (
                f"The journal is at its limit of {self._limit_bytes / 1e6:g} MB, and has dropped "
                f"its {lost} oldest messages, which were never shipped. Raise {limit.VARIABLE}."
            )
            log.error("%s", message)
            event = Event("journal_full", "alarm", message, {"count": lost})
            alarms.extend(event_entry(run, event) for run in runs)
            return alarms

        def gap(last: Entry, first_step: int) -> list[Entry]:
            run = Run(last.feeder, last.run, last.step, published_s=last.time_s)
            return [event_entry(run, gap_event(first_step, last.step, "journal_limit"))]

        destination = self._cursor.destination if self._cursor else None
        limit.keep_within(self._journal, self._limit_bytes, destination, alarm, gap)
        return alarms

    def _health_entry(self, run: Run) -> Entry:
        self.journal_bytes = self._journal.used_bytes()
        health = {"journal_bytes": self.journal_bytes, "limit_bytes": self._limit_bytes}
        if cursor := self._cursor:
            health["waiting_messages"] = cursor.waiting(run.id)
            health["set_aside_messages"] = len(cursor.set_aside_ids(run.id))
        now_s = time.time()
        return run.entry("health", str(now_s), now_s, encode(health))


def event_entry(run: Run, event: Event) -> Entry:
    """An entry for the recorder's own event. Its echo from the broker gets the same key."""
    event_id = f"recorder-{secrets.token_hex(6)}"
    step = run.step
    if event.kind == "gap":  # filed at its first step, which the size limit relies on
        step = event.details["first_step"]
        event_id = f"gap-{step}-{event.details['last_step']}"
    payload = messages.encode_event(run.id, event_id, step, run.time, event)
    return run.entry("events", f"id {event_id}", time.time(), payload)._replace(step=step)


def _bytes_of(entry: Entry) -> int:
    return len(entry.payload) + _ENTRY_OVERHEAD_BYTES
