"""One pass over a table's records, keeping only the times and the wanted columns."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voltroom_simulator.base.arrays import BoolArray, FloatArray, IntArray
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.readers.tables import preamble
from voltroom_simulator.readers.tables.delimited import Row
from voltroom_simulator.readers.tables.headings import plain, squeezed
from voltroom_simulator.readers.tables.layout import Column, find_layout, upright
from voltroom_simulator.readers.tables.long_table import LongTable
from voltroom_simulator.readers.tables.numbers import (
    NumberReader,
    is_blank,
    is_number,
    is_totals_row,
)
from voltroom_simulator.readers.tables.rows import column_cells
from voltroom_simulator.readers.tables.stamps import ABSENT, Stamps, shape_of
from voltroom_simulator.readers.tables.time_columns import TimeColumns, find_time_columns

MAX_RECORDS = 40_000_000
MAX_VALUES = 160_000_000
_SAMPLE_ROWS = 3000
_MAX_FOOTER_ROWS = 100
_STATION_NAMES = re.compile(r"(stations?|site|plant|sensor|source|location)(id|key|name)?")

Chooser = Callable[[list[Column]], list[Column]]


@dataclass
class Scan:
    """The records in file order."""

    time: TimeColumns
    time_heading: str
    facts: list[str]
    stamps: Stamps
    lines: IntArray
    values: dict[Column, FloatArray]
    names_stations: bool
    notes: list[str]


class _Faults:
    """Counts one kind of fault, and remembers the first."""

    def __init__(self) -> None:
        self.count = 0
        self.first = ""

    def add(self, line: int, text: str) -> None:
        self.count += 1
        self.first = self.first or f'line {line}: "{text.strip()[:50]}"'


def refuse_size(file_name: str, records: int, columns: int = 1) -> None:
    if records > MAX_RECORDS or records * columns > MAX_VALUES:
        raise InputError(
            f"{file_name} is over the limit of {MAX_RECORDS:,} records, or of {MAX_VALUES:,} "
            "values in the columns used. Cut it down to the days you need."
        )


def scan_table(file_name: str, blocks: Iterator[list[Row]], choose: Chooser) -> Scan:
    """`choose` is given the columns that are not times, and returns those to read."""
    head = upright(next(blocks, []))
    layout = find_layout(file_name, head)
    columns, body = layout.columns, head[layout.first_record :]
    sample = [row for row in _without_totals(body)[:_SAMPLE_ROWS] if len(row) > 1]
    numbers = NumberReader(file_name, list(chain.from_iterable(sample[:200])))
    time = find_time_columns(file_name, columns, sample, numbers)
    offered = _offered(columns, sample, time, preamble.facts(layout.preamble))
    long = LongTable.find(offered, sample)
    places = [long.value_place] if long else [offered[c] for c in choose(list(offered))]
    reader = _RecordReader(file_name, columns, time, numbers, places, long)
    line = layout.first_record + 1
    for rows in chain([body], blocks):
        rows = _without_totals(rows)
        reader.read(rows, line)
        line += len(rows)
        refuse_size(file_name, line, len(places))
        if reader.next_table_line:
            break
    notes = reader.notes()
    date, clock_ms, offset_ms, lines, key, *values = reader.joined()
    by_column = dict(zip((columns[place] for place in places), values, strict=True))
    if long:
        named = long.sensors(columns[long.value_place])
        wanted = choose(list(named))
        refuse_size(file_name, len(lines), len(wanted))
        kept = np.isin(key, [named[column] for column in wanted])
        by_column = {c: np.where(key == named[c], values[0], np.nan)[kept] for c in wanted}
        date, clock_ms, offset_ms, lines = date[kept], clock_ms[kept], offset_ms[kept], lines[kept]
    return Scan(
        time=time,
        time_heading=" ".join(" ".join(columns[place]) for place in time.places.values()),
        facts=preamble.facts(layout.preamble + reader.footer),
        stamps=Stamps(date, clock_ms, offset_ms),
        lines=lines,
        values=by_column,
        names_stations=any(_STATION_NAMES.fullmatch(squeezed(column.name)) for column in offered),
        notes=notes,
    )


def _without_totals(rows: list[Row]) -> list[Row]:
    """A spreadsheet sums the time columns too, and a sum may look like a time."""
    ending = (
        [] if is_totals_row(row) and not any(map(shape_of, row)) else row for row in rows[-5:]
    )
    return [*rows[:-5], *ending]


def _offered(
    columns: list[Column], sample: list[Row], time: TimeColumns, facts: list[str]
) -> dict[Column, int]:
    """The columns that are not times, and their places. Their names in `columns` follow suit."""
    offered: dict[Column, int] = {}
    for place, column in enumerate(columns):
        cells = column_cells(sample[:5], place)
        if place not in time.places.values() and column.name and not any(map(shape_of, cells)):
            if column in offered:  # a second column of the same name must be reachable
                column = columns[place] = column._replace(name=f"{column.name} #{place + 1}")
            if len(column.name) <= 2:  # a letter means nothing without its legend
                legend = rf"\W*{re.escape(plain(column.name))} ?[:=-](.*)"
                said = [match[1] for line in facts if (match := re.match(legend, line))]
                column = columns[place] = Column(column.name, " ".join([column.detail, *said]))
            offered[column] = place
    return offered


class _RecordReader:
    def __init__(
        self,
        file_name: str,
        columns: list[Column],
        time: TimeColumns,
        numbers: NumberReader,
        places: list[int],
        long: LongTable | None,
    ) -> None:
        self._file_name = file_name
        self._names = [column.name for column in columns]
        self._time, self._numbers, self._places, self._long = time, numbers, places, long
        # The blocks of: dates, clocks, offsets, lines, a long table's sensors, and each column.
        self._parts: list[list[NDArray[Any]]] = [[] for _ in range(5 + len(places))]
        self._records = 0
        self._untimed, self._too_wide, self._not_numbers = _Faults(), _Faults(), _Faults()
        self.footer: list[Row] = []
        self.next_table_line = 0

    def read(self, rows: list[Row], first_line: int) -> None:
        stamps = self._time.read(rows, self._numbers)
        good = (stamps.date != ABSENT) & (stamps.clock_ms != ABSENT)
        for n in np.flatnonzero(~good).tolist():
            self._pass_over(rows[n], first_line + n)
            if self.next_table_line:
                good[n:] = False
                break
        if max(map(len, rows), default=0) > len(self._names):
            self._drop_wide_rows(rows, first_line, good)
        kept = np.flatnonzero(good)
        rows = rows if good.all() else [rows[n] for n in kept.tolist()]
        lines = kept + first_line
        self._records += len(rows)
        times = (stamps.date[kept], stamps.clock_ms[kept], stamps.offset_ms[kept])
        values = (self._values(rows, place, lines) for place in self._places)
        keys = self._long.number_rows(rows) if self._long else kept[:0]
        arrays: list[NDArray[Any]] = [*times, lines.astype(np.int32), keys, *values]
        for part, array in zip(self._parts, arrays, strict=True):
            part.append(array)

    def joined(self) -> list[NDArray[Any]]:
        """Each array's blocks are let go as it is joined, which halves the peak memory."""
        return [np.concatenate(self._parts.pop(0)) for _ in range(len(self._parts))]

    def notes(self) -> list[str]:
        """A few damaged rows are passed over, with a note. Many mean a misread table."""
        notes = []
        for faults, what, fix in (
            (self._untimed, "no readable time", "Write times as 2024-06-21 12:00:00."),
            (
                self._too_wide,
                "more values than the header has names",
                "If commas mark decimals, separate the columns with semicolons.",
            ),
        ):
            if faults.count > 2 + 0.02 * self._records or (faults.count and not self._records):
                raise InputError(
                    f"{self._file_name}, {faults.first} has {what}, as do "
                    f"{faults.count - 1:,} more rows. {fix}"
                )
            if faults.count:
                notes.append(f"Left out {faults.count} row(s) with {what}; first, {faults.first}.")
        if self.next_table_line:
            notes.append(f"Another table starts on line {self.next_table_line}, and is not read.")
        if self._not_numbers.count:
            notes.append(
                f"Took {self._not_numbers.count:,} value(s) that are not numbers as missing; "
                f"first, {self._not_numbers.first}."
            )
        return notes

    def _pass_over(self, row: Row, line: int) -> None:
        cells = [cell.strip() for cell in row]
        times = [cells[place] for place in self._time.places.values() if place < len(cells)]
        if any(re.match(r"\d", cell) for cell in times) and not cells[0].startswith("#"):
            self._untimed.add(line, " ".join(times))
        elif all(self._names[place] in cells for place in self._time.places.values()):
            self._check_repeated_header(cells, line)
        elif len(self.footer) < _MAX_FOOTER_ROWS:
            self.footer.append(row)

    def _check_repeated_header(self, cells: list[str], line: int) -> None:
        used = [*self._time.places.values(), *self._places]
        moved = any(self._names[p].split(" #")[0] not in cells[p : p + 1] for p in used)
        if moved and all(self._names[place] for place in used):
            self.next_table_line = line

    def _drop_wide_rows(self, rows: list[Row], first_line: int, good: BoolArray) -> None:
        width = len(self._names)
        for n, row in enumerate(rows):
            if len(row) > width and good[n] and any(row[width:]) and is_number(row[width]):
                self._too_wide.add(first_line + n, ",".join(row))
                good[n] = False

    def _values(self, rows: list[Row], place: int, lines: IntArray) -> FloatArray:
        cells = column_cells(rows, place)
        values = self._numbers.read(cells)
        if not self._long:  # a long table may also hold states such as "on"
            for n in np.flatnonzero(np.isnan(values)).tolist():
                if cells[n] and not is_blank(cells[n]):
                    self._not_numbers.add(lines[n], cells[n])
        return values
