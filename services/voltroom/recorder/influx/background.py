"""Shipping in a thread of its own, so that the live loop never waits for the database."""

import asyncio
import logging
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Collection
from contextlib import suppress
from itertools import islice
from pathlib import Path

from voltroom.recorder.influx.server import Backoff, RefusedError, Server, UnavailableError
from voltroom.recorder.influx.settings import InfluxSettings
from voltroom.recorder.influx.shipper import Shipper
from voltroom.recorder.journal import Journal
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.model.events import Event

log = logging.getLogger(__name__)

POLL_S = 0.25
BATCHES_IN_A_TURN = 32  # then the newest run is looked at again
FINISH_WITHIN_S = 20.0
STALLED_AFTER_S = 5.0
REPORT_SET_ASIDE_EVERY_S = 60.0
MOST_EVENTS_WAITING = 20  # while no run plays, nobody takes them
_ENDED = {"active": False}


class BackgroundShipping:
    def __init__(self, data_dir: Path, settings: InfluxSettings) -> None:
        """Wrong settings are refused now. A server that is away is waited for."""
        self.events: deque[Event] = deque(maxlen=MOST_EVENTS_WAITING)  # the recorder publishes them
        self._data_dir, self._server = data_dir, Server(settings)
        self._thread = threading.Thread(target=self._work, name="shipper", daemon=True)
        self._finishing, self._abandoned = threading.Event(), threading.Event()
        self._last_runs: Collection[str] = ()
        self._backoff = Backoff()
        self.fault: str | None = None
        self._progress_s = self._not_before_s = self._next_report_s = 0.0
        try:
            self._server.check()
        except UnavailableError as error:
            self._note_failure(error)

    def start(self) -> None:
        self._thread.start()

    async def finish(self, runs: Collection[str]) -> None:
        """Ship the rest of these runs, if the server takes them now and it does not take long."""
        self._last_runs = runs
        asked_s = time.monotonic()
        self._finishing.set()
        while self._thread.is_alive():
            stalled_s = max(asked_s, self._progress_s) + STALLED_AFTER_S
            if time.monotonic() > min(stalled_s, asked_s + FINISH_WITHIN_S):
                break
            await asyncio.sleep(0.01)
        self._abandoned.set()

    def _work(self) -> None:
        with Journal(self._data_dir) as journal:
            shipper = Shipper(journal, self._server, self._note_set_aside)
            pause_s = 0.0
            while not self._finishing.wait(max(pause_s, self._not_before_s - time.monotonic())):
                try:
                    pause_s = 0.0 if self._take_turns(shipper) else POLL_S
                except (UnavailableError, RefusedError, sqlite3.Error) as error:
                    if not isinstance(error, sqlite3.Error):  # the recorder tells of a full disk
                        self._note_failure(error)
                    pause_s = self._backoff.next_s()
            if self._abandoned.wait(max(self._not_before_s - time.monotonic(), 0.0)):
                return
            with suppress(UnavailableError, InputError, sqlite3.Error):  # the recorder says so
                for run in self._last_runs:
                    for _ in shipper.ship(run):
                        self._note_progress()
                        if self._abandoned.is_set():
                            return

    def _take_turns(self, shipper: Shipper) -> bool:
        """The newest run goes first, as someone may be watching it. Is there more to do at once?"""
        for run in reversed(shipper.cursor.waiting_runs()):
            batches = 0
            for _ in islice(shipper.ship(run), BATCHES_IN_A_TURN):
                self._note_progress()
                batches += 1
                if self._finishing.is_set():
                    return False
            if batches == BATCHES_IN_A_TURN:
                return True
        return False

    def _note_progress(self) -> None:
        self._progress_s = time.monotonic()
        self._backoff.reset()
        if self.fault:
            self._emit(Event(self.fault, "info", "InfluxDB takes writes again.", _ENDED))
            self.fault = None

    def _note_failure(self, error: Exception) -> None:
        self._not_before_s = time.monotonic() + getattr(error, "retry_after_s", 0.0)
        is_refusal = isinstance(error, RefusedError)
        kind = "influx_refused" if is_refusal else "influx_unavailable"
        if kind == self.fault:
            return
        if self.fault:
            self.events.append(Event(self.fault, "info", "InfluxDB's answer changed.", _ENDED))
        self.fault = kind
        message = f"{str(error).rstrip('.')}. Messages wait in the journal."
        self._emit(Event(kind, "alarm" if is_refusal else "warning", message, {"active": True}))

    def _note_set_aside(self, run: str, count: int, reason: str) -> None:
        # The report is itself shipped, and may be rejected in its turn.
        if time.monotonic() >= self._next_report_s:
            self._next_report_s = time.monotonic() + REPORT_SET_ASIDE_EVERY_S
            message = (
                f"{count} messages of run {run} are set aside, and the rest go on: {reason}. "
                "`voltroom ship` tries them again."
            )
            self._emit(Event("influx_rejected", "alarm", message, {"count": count}))

    def _emit(self, event: Event) -> None:
        log.log(logging.INFO if event.severity == "info" else logging.WARNING, "%s", event.message)
        self.events.append(event)
