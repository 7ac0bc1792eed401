"""Batches from the journal to a server. The cursor moves only past what the server has answered."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from voltroom.influx.points import RunPoints
from voltroom.influx.server import RejectedError, Server
from voltroom.recorder.cursor import Cursor
from voltroom.recorder.journal import Entry, Journal

BATCH_BYTES = 1_000_000  # of line protocol: about the 5,000 lines that InfluxDB recommends
_UNREADABLE = (ValueError, TypeError, LookupError, AttributeError, OverflowError)


class Batch(NamedTuple):
    lines: dict[int, bytes]  # by message id
    unreadable: dict[int, str]
    last_id: int


class Shipper:
    def __init__(
        self, journal: Journal, server: Server, on_set_aside: Callable[[str, int, str], None]
    ) -> None:
        """`on_set_aside` is told the run, the number of messages, and the first one's reason."""
        self.cursor = Cursor(journal, server.settings.destination)
        self.messages = self.points = 0
        self._journal, self._server, self._on_set_aside = journal, server, on_set_aside
        self._points_of = lru_cache(maxsize=16)(self._read_model)

    def ship(self, run: str) -> Iterator[None]:
        """Send what waits of a run, and yield after each batch. A failed server's error passes."""
        batch = self.batch_after(run, self.cursor.position(run))
        with ThreadPoolExecutor(1) as builder:
            while batch:
                # The next batch is built while the server works on this one.
                following = builder.submit(self.batch_after, run, batch.last_id)
                rejected = self._send(list(batch.lines.items())) | batch.unreadable
                sent, batch = batch, following.result()
                self.cursor.advance(run, sent.last_id, rejected)
                if rejected:
                    self._on_set_aside(run, len(rejected), rejected[min(rejected)])
                yield

    def retry_set_aside(self, run: str) -> None:
        for message_id, entry in self.cursor.set_aside(run):
            batch = self._batch(run, iter([(message_id, entry)]))
            if rejected := self._send(list(batch.lines.items())) | batch.unreadable:
                self._on_set_aside(run, 1, rejected[message_id])
            else:
                self.cursor.release(message_id)

    def batch_after(self, run: str, message_id: int) -> Batch | None:
        with self._journal.entries_after(run, message_id) as waiting:
            batch = self._batch(run, waiting)
        return batch if batch.last_id else None

    def _batch(self, run: str, waiting: Iterator[tuple[int, Entry]]) -> Batch:
        lines, unreadable, size, message_id = {}, {}, 0, 0
        points = None
        for message_id, entry in waiting:
            try:
                if points is None:
                    points = self._points_of(entry.feeder, run)
                    with suppress(*_UNREADABLE):  # that state was set aside in its turn
                        points.follow(self._journal.state_before(run, message_id))
                lines[message_id] = points.lines(message_id, entry)
            except _UNREADABLE as error:
                unreadable[message_id] = f"its {entry.kind} message cannot be read: {error!r}"
                continue
            if (size := size + len(lines[message_id])) >= BATCH_BYTES:
                break
        return Batch(lines, unreadable, message_id)

    def _read_model(self, feeder: str, run: str) -> RunPoints:
        return RunPoints(feeder, self._journal.model(run))

    def _send(self, messages: Sequence[tuple[int, bytes]]) -> dict[int, str]:
        """Returns the rejected ones, found by halving. A point written twice is stored once."""
        if not messages:
            return {}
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
