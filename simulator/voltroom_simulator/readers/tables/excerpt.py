"""Reading a few days of a very long text file, without parsing the rest.

A first pass keeps every so many lines. Read as a table, that sample tells the format, the days in
the file and where each lies. A second pass adds every line between two sampled ones whose times
reach into the wanted days, so it does not matter in which order the days were written.
"""

import re
from collections.abc import Iterator
from datetime import date
from itertools import islice
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from voltroom_simulator.base.arrays import IntArray
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.readers.tables.layout import find_layout
from voltroom_simulator.readers.tables.records import refuse_size
from voltroom_simulator.readers.tables.rows import Block, is_delimited_text, split_blocks
from voltroom_simulator.readers.tables.series import MAX_BYTES, Series
from voltroom_simulator.readers.tables.text import (
    count_lines,
    decoded_lines,
    encoding_of,
    unpacked_bytes,
)
from voltroom_simulator.readers.tables.zones import DAY_MS, day_number

MIN_LINES = 1_100_000
"""Shorter files are read whole. They include all that a spreadsheet can hold, whose merged cells
need the rows above them.
"""
_SAMPLED_LINES = 100_000
_HEAD_LINES = 4000
_BLOCK_BYTES = 1 << 19
_MARGIN_MS = 3 * 3_600_000
"""Judgements. The sample has a line every five minutes of a year. The head, which is kept whole,
holds the rows that tell a table's layout. A block is what is read whole if any of its lines is
wanted. The margin allows for stamps that end their interval.
"""
_WIDE = ("utf-16", "utf-32")


class _Lines(NamedTuple):
    numbers: IntArray
    texts: list[str]


class _Part(NamedTuple):
    """A block of the file's bytes, with a sample that has its first line and its last."""

    offset: int
    size: int
    sample: _Lines


class Excerpt(NamedTuple):
    """A sample of a file's lines, and all the lines in some ranges."""

    path: Path
    encoding: str
    parts: list[_Part]
    ranges: IntArray  # [n, 2]: the first and last line of each

    @classmethod
    def of(cls, path: Path) -> Self | None:
        """Sample a file, or return None if it is short, is in UTF-16 or is not delimited."""
        count = count_lines(path, MAX_BYTES) if is_delimited_text(path, MAX_BYTES) else 0
        if count < MIN_LINES or (encoding := encoding_of(path, MAX_BYTES))[:6] in _WIDE:
            return None
        refuse_size(path.name, count)
        # A prime, so that it meets every sensor of a table in which they take turns.
        stride = count // _SAMPLED_LINES + 1
        while any(stride % factor == 0 for factor in range(2, stride)):
            stride += 1
        return cls(path, encoding, list(_parts(path, encoding, stride)), np.empty((0, 2), np.int64))

    def with_days(self, sampled: Series, first_day: date, count: int) -> "Excerpt":
        """Add the lines of these local days. `sampled` is the sample, read as a table."""
        order = np.argsort(sampled.lines)
        lines = np.concatenate([[0], sampled.lines[order], [np.iinfo(np.int64).max]])
        local_ms = np.pad(sampled.local_ms[order], 1, "edge")
        from_ms = day_number(first_day) * DAY_MS - _MARGIN_MS
        to_ms = from_ms + count * DAY_MS + 2 * _MARGIN_MS
        is_wanted = np.maximum(local_ms[:-1], local_ms[1:]) >= from_ms
        is_wanted &= np.minimum(local_ms[:-1], local_ms[1:]) <= to_ms
        edges = np.flatnonzero(np.diff(is_wanted, prepend=False, append=False))
        return self._replace(ranges=lines[edges].reshape(-1, 2))

    def blocks(self) -> Iterator[Block]:
        numbers: list[IntArray] = []

        def texts() -> Iterator[list[str]]:
            for lines in self._lines():
                numbers.append(lines.numbers)
                yield lines.texts

        for block in split_blocks(texts()):
            block.lines = numbers.pop(0)
            yield block

    def _lines(self) -> Iterator[_Lines]:
        """Yield the file's blocks: whole if they touch a range, and else their samples, joined."""
        waiting: list[_Lines] = []
        with unpacked_bytes(self.path, MAX_BYTES) as stream:
            for part in self.parts:
                first, last = part.sample.numbers[[0, -1]]
                if not ((self.ranges[:, 0] <= last) & (self.ranges[:, 1] >= first)).any():
                    waiting.append(part.sample)
                    continue
                if waiting:
                    yield _joined(waiting)
                    waiting = []
                stream.seek(part.offset)
                lines = decoded_lines(stream.read(part.size), self.encoding)
                yield _Lines(first + np.arange(len(lines)), lines)
        if waiting:
            yield _joined(waiting)


def _parts(path: Path, encoding: str, stride: int) -> Iterator[_Part]:
    """Sample a file. Only the sampled lines are decoded, which is what makes this quick."""
    offset, first, heading = 0, 1, b""
    with unpacked_bytes(path, MAX_BYTES) as stream:
        while raw := stream.read(_BLOCK_BYTES) + stream.readline(_BLOCK_BYTES):
            size, raw = len(raw), raw if raw.endswith(b"\n") else raw + b"\n"
            edges = np.append(0, np.flatnonzero(np.frombuffer(raw, np.uint8) == ord("\n")) + 1)
            count = len(edges) - 1
            rows = {*range(0, count, stride), count - 1}
            if not offset:
                rows.update(range(min(count, _HEAD_LINES)))
                heading = _word_of_the_header(path, decoded_lines(raw, encoding))
            if heading and heading[:1] in raw:  # a repeated header may have moved the columns
                places = [found.start() for found in islice(re.finditer(heading, raw), 100)]
                rows.update((np.searchsorted(edges, places, "right") - 1).tolist())
            kept = np.array(sorted(rows))
            spans = zip(edges[kept].tolist(), edges[kept + 1].tolist(), strict=True)
            texts = decoded_lines(b"".join(raw[start:stop] for start, stop in spans), encoding)
            yield _Part(offset, size, _Lines(first + kept, texts))
            offset, first = offset + size, first + count
            if offset > MAX_BYTES:
                raise InputError(
                    f"{path.name} unpacks to over {MAX_BYTES / 1e9:g} GB. Cut it down."
                )


def _joined(parts: list[_Lines]) -> _Lines:
    numbers = np.concatenate([part.numbers for part in parts])
    return _Lines(numbers, [text for part in parts for text in part.texts])


def _word_of_the_header(path: Path, lines: list[str]) -> bytes:
    """Return a word by which a header that is repeated further down can be found."""
    rows = next(split_blocks(iter([lines[:_HEAD_LINES]])))
    names = " ".join(column.name for column in find_layout(path.name, rows).columns[:2])
    return max(re.findall(rb"[A-Za-z]+", names.encode()), key=len, default=b"")
