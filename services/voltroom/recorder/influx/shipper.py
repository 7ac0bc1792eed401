"""Batches from the journal to a server. The cursor moves only past what the server has answered."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from voltroom.recorder.influx.points import RunPoints
from voltroom.recorder.influx.server import RejectedError, Server
from voltroom.recorder.journal import Cursor, Entry, Journal

BATCH_BYTES = 1_000_000  # of line protocol: about the 5,000 lines that InfluxDB recommends
IDLE_RUN_KEPT_S = 60.0
_UNREADABLE = (ValueError, TypeError, LookupError, AttributeError, OverflowError)


class Batch(NamedTuple):
    lines: dict[int, bytes]  # by message id
    unreadable: dict[int, str]
    last_id: int


@dataclass
class _OpenRun:
    """Kept between batches, since a large feeder's model and states are slow to read again."""

    run: str
    points: RunPoints
    last_id: int | None = None  # of the message that `points` has got to
    used_s: float = 0.0


class Shipper:
    def __init__(
        self, journal: Journal, server: Server, on_set_aside: Callable[[str, int, str], None]
    ) -> None:
        """`on_set_aside` is told the run, the number of messages, and the first one's reason."""
        self.cursor = Cursor(journal, server.settings.destination)
        self.messages = self.points = 0
        self._journal, self._server, self._on_set_aside = journal, server, on_set_aside
        self._open_runs: dict[str, _OpenRun] = {}  # one of each feeder

    def ship(self, run: str) -> Iterator[None]:
        """Send what waits of a run, and yield after each batch. A failed server's error passes."""
        with ThreadPoolExecutor(1) as builder:
            # The first too, since malloc keeps what each thread has once needed.
            batch = builder.submit(self.batch_after, run, self.cursor.position(run)).result()
            while batch:
                # The next batch is built while the server works on this one.
                following = builder.submit(self.batch_after, run, batch.last_id)
                rejected = self._send(list(batch.lines.items())) | batch.unreadable
                last_id, batch = batch.last_id, following.result()
                self.cursor.advance(run, last_id, rejected)
                if rejected:
                    self._on_set_aside(run, len(rejected), rejected[min(rejected)])
                yield

    def retry_set_aside(self, run: str) -> None:
        for message_id, entry in self.cursor.set_aside(run):
            batch = self._batch(run, message_id - 1, [(message_id, entry)])
            if rejected := self._send(list(batch.lines.items())) | batch.unreadable:
                self._on_set_aside(run, 1, rejected[message_id])
            else:
                self.cursor.release(message_id)

    def batch_after(self, run: str, message_id: int) -> Batch | None:
        batch = self._batch(run, message_id, self._journal.entries_after(run, message_id))
        return batch if batch.last_id else None

    def _batch(self, run: str, after_id: int, waiting: Iterable[tuple[int, Entry]]) -> Batch:
        lines, unreadable, size, message_id = {}, {}, 0, 0
        opened = None
        for message_id, entry in waiting:
            try:
                opened = opened or self._open(entry.feeder, run, after_id)
                opened.last_id = message_id
                lines[message_id] = opened.points.lines(message_id, entry)
            except _UNREADABLE as error:
                unreadable[message_id] = f"its {entry.kind} message cannot be read: {error!r}"
                continue
            if (size := size + len(lines[message_id])) >= BATCH_BYTES:
                break
        return Batch(lines, unreadable, message_id)

    def _open(self, feeder: str, run: str, after_id: int) -> _OpenRun:
        """Ready for the message that follows `after_id`."""
        now_s = time.monotonic()
        opened = self._open_runs.get(feeder)
        if opened is None or opened.run != run:
            self._forget_idle_runs(now_s)
            opened = _OpenRun(run, RunPoints(feeder, self._journal.model(run)))
            self._open_runs[feeder] = opened
        opened.used_s = now_s
        if opened.last_id != after_id:
            with suppress(*_UNREADABLE):  # that state was set aside in its turn
                opened.points.follow(self._journal.state_before(run, after_id + 1))
        return opened

    def _forget_idle_runs(self, now_s: float) -> None:
        for feeder, opened in list(self._open_runs.items()):
            if now_s - opened.used_s > IDLE_RUN_KEPT_S:
                del self._open_runs[feeder]

    def _send(self, messages: Sequence[tuple[int, bytes]]) -> dict[int, str]:
        """Returns the rejected ones, found by halving. A point written twice is stored once."""
        if not messages:
            return {}
        if len(messages) > 1 and len(messages[-1][1]) >= BATCH_BYTES:  # too large to copy
            return self._send(messages[:-1]) | self._send(messages[-1:])
        body = b"".join(lines for _, lines in messages)
        try:
            self._server.write(body)
        except RejectedError as error:
            if len(messages) == 1:
                return {messages[0][0]: str(error)}
            half = len(messages) // 2
            return self._send(messages[:half]) | self._send(messages[half:])
        self.messages += len(messages)
        self.points += body.count(b"\n")
        return {}
