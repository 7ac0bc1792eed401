"""Reading a few days of a very long text file, without parsing the rest.

A first pass keeps every so many lines. Read as a table, that sample tells the format, the days in
the file and where each lies. A second pass adds every line between two sampled ones whose times
reach into the wanted days, so it does not matter in which order the days were written.
"""

import re
from collections.abc import Iterator
from datetime import date
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from voltroom_simulator.base.arrays import IntArray
from voltroom_simulator.readers.tables.layout import find_layout
from voltroom_simulator.readers.tables.rows import Block, is_delimited_text, split_blocks
from voltroom_simulator.readers.tables.series import MAX_BYTES, Series, refuse_size
from voltroom_simulator.readers.tables.text import count_lines, text_blocks
from voltroom_simulator.readers.tables.zones import DAY_MS, day_number

MIN_LINES = 1_100_000
"""Shorter files are read whole. They include all that a spreadsheet can hold, whose merged cells
need the rows above them.
"""
_SAMPLED_LINES = 100_000
_HEAD_LINES = 4000
_MARGIN_MS = 3 * 3_600_000
"""Judgements. The sample has a line every five minutes of a year. The head, which is kept whole,
holds the rows that tell a table's layout. The margin allows for stamps that end their interval.
"""


class _Lines(NamedTuple):
    numbers: IntArray
    texts: list[str]


class Excerpt(NamedTuple):
    """A sample of a file's lines, and all the lines in some ranges."""

    path: Path
    sample: list[_Lines]  # of each block of the file, always with its first line and its last
    ranges: IntArray  # [n, 2]: the first and last line of each

    @classmethod
    def of(cls, path: Path) -> Self | None:
        """Sample a file, or return None if it is short or is not delimited text."""
        count = count_lines(path, MAX_BYTES) if is_delimited_text(path, MAX_BYTES) else 0
        if count < MIN_LINES:
            return None
        refuse_size(path.name, count)
        # A prime, so that it meets every sensor of a table in which they take turns.
        stride = count // _SAMPLED_LINES + 1
        while any(stride % factor == 0 for factor in range(2, stride)):
            stride += 1
        sample, first, heading = list[_Lines](), 1, ""
        for text in text_blocks(path, MAX_BYTES):
            lines = text.split("\n")
            kept = {*range(0, len(lines), stride), len(lines) - 1}
            if not sample:
                kept |= {*range(min(len(lines), _HEAD_LINES))}
                heading = _word_of_the_header(path, lines)
            if heading and heading in text and text.count(heading) < len(lines) / 10:
                kept |= {
                    n for n, line in enumerate(lines) if heading in line
                }  # it may have changed
            rows = sorted(kept)
            sample.append(_Lines(first + np.array(rows), [lines[n] for n in rows]))
            first += len(lines)
        return cls(path, sample, np.empty((0, 2), np.int64))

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
        whole, read = text_blocks(self.path, MAX_BYTES), 0
        waiting: list[_Lines] = []
        for index, sampled in enumerate(self.sample):
            first, last = sampled.numbers[[0, -1]]
            if not ((self.ranges[:, 0] <= last) & (self.ranges[:, 1] >= first)).any():
                waiting.append(sampled)
                continue
            if waiting:
                yield _joined(waiting)
            while read <= index:
                text, read = next(whole, ""), read + 1
            lines = text.split("\n")
            waiting = []
            yield _Lines(first + np.arange(len(lines)), lines)
        if waiting:
            yield _joined(waiting)


def _joined(parts: list[_Lines]) -> _Lines:
    numbers = np.concatenate([part.numbers for part in parts])
    return _Lines(numbers, [text for part in parts for text in part.texts])


def _word_of_the_header(path: Path, lines: list[str]) -> str:
    """Return a word by which a header that is repeated further down can be found."""
    rows = next(split_blocks(iter([lines[:_HEAD_LINES]])))
    names = " ".join(column.name for column in find_layout(path.name, rows).columns[:2])
    return str(max(re.findall(r"[^\W\d]+", names), key=len, default=""))
