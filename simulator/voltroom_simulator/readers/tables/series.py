"""Reading a table as a time series: UTC instants in order, with a value for each column.

One pass keeps only the times and the wanted columns. The time zone, the order of the records and
what a timestamp marks are then resolved for the whole file.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, tzinfo
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voltroom_simulator.base.arrays import BoolArray, FloatArray, IntArray
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.readers.tables import metadata, timestamps, zones
from voltroom_simulator.readers.tables.headings import Column, compact, normalised
from voltroom_simulator.readers.tables.layout import LongTable, find_layout, times_in_rows
from voltroom_simulator.readers.tables.numbers import (
    NumberReader,
    is_blank,
    is_number,
    is_totals_row,
)
from voltroom_simulator.readers.tables.resampling import EvenGrid, record_interval_ms
from voltroom_simulator.readers.tables.rows import Blocks, Row, column_cells, row_blocks
from voltroom_simulator.readers.tables.text import count_lines
from voltroom_simulator.readers.tables.time_columns import TimeColumns, find_time_columns
from voltroom_simulator.readers.tables.timestamps import ABSENT, Stamps, TimeOptions, shape_of
from voltroom_simulator.readers.tables.zones import DAY_MS

MAX_RECORDS = 40_000_000
MAX_VALUES = 160_000_000
"""Limits on memory: a leap year of seconds (31.6 million records) fits, in up to four columns."""
_SAMPLE_ROWS = 3000
_MAX_FOOTER_ROWS = 100
"""The rows that decide which columns are times, and those kept from below the table. Both are
judgements that trade time against certainty.
"""
_STATION_NAMES = re.compile(r"(stations?|site|plant|sensor|source|location)(id|key|name)?")

ColumnChooser = Callable[[list[Column]], list[Column]]


@dataclass
class _BadRows:
    """Counts the rows with one kind of defect, and remembers the first."""

    count: int = 0
    first: str = ""

    def add(self, line: int, text: str) -> None:
        self.count += 1
        self.first = self.first or f'line {line}: "{text.strip()[:50]}"'


def refuse_size(file_name: str, records: int, columns: int = 1) -> None:
    if records > MAX_RECORDS or records * columns > MAX_VALUES:
        raise InputError(
            f"{file_name} is over the limit of {MAX_RECORDS:,} records, or of {MAX_VALUES:,} "
            "values in the columns used. Cut it down to the days you need."
        )


def _without_totals(rows: list[Row]) -> list[Row]:
    """Blank a last row of totals: a spreadsheet sums time columns too, and a sum may look valid."""
    ending = (
        [] if is_totals_row(row) and not any(map(shape_of, row)) else row for row in rows[-5:]
    )
    return [*rows[:-5], *ending]


def _value_columns(
    columns: list[Column], sample: list[Row], time: TimeColumns, statements: list[str]
) -> dict[Column, int]:
    """Return the columns that are not times, with their indices. Any renaming reaches `columns`."""
    available: dict[Column, int] = {}
    for index, column in enumerate(columns):
        cells = column_cells(sample[:5], index)
        if index not in time.indices.values() and column.name and not any(map(shape_of, cells)):
            if column in available:  # a second column of the same name must be reachable
                column = columns[index] = column._replace(name=f"{column.name} #{index + 1}")
            if len(column.name) <= 2:  # a letter means nothing without its legend
                legend = rf"\W*{re.escape(normalised(column.name))} ?[:=-](.*)"
                legends = [match[1] for line in statements if (match := re.match(legend, line))]
                column = columns[index] = Column(column.name, " ".join([column.detail, *legends]))
            available[column] = index
    return available


class _Records:
    """A table's records in file order, with their dates as written, read block by block.

    `choose` is given the columns that are not times, and returns those to read.
    """

    def __init__(self, file_name: str, blocks: Blocks, choose: ColumnChooser) -> None:
        head = times_in_rows(next(blocks, []))
        layout = find_layout(file_name, head)
        columns, body = layout.columns, head[layout.first_record :]
        sample = [row for row in _without_totals(body)[:_SAMPLE_ROWS] if len(row) > 1]
        self.file_name = file_name
        self._numbers = NumberReader(file_name, list(chain.from_iterable(sample[:200])))
        self.time = find_time_columns(file_name, columns, sample, self._numbers)
        self.time_heading = " ".join(columns[k].heading for k in self.time.indices.values())
        available = _value_columns(columns, sample, self.time, metadata.statements(layout.preamble))
        self.names_stations = any(_STATION_NAMES.fullmatch(compact(c.name)) for c in available)
        self._names = [column.name for column in columns]
        self._long = long = LongTable.find(available, sample)
        self._indices = [long.value_index] if long else [available[c] for c in choose([*available])]
        # The blocks of: dates, clocks, offsets, lines, a long table's sensors, and each column.
        self._parts: list[list[NDArray[Any]]] = [[] for _ in range(5 + len(self._indices))]
        self._untimed, self._too_wide, self._not_numbers = _BadRows(), _BadRows(), _BadRows()
        self._footer: list[Row] = []
        self._count = self._next_table_line = 0

        line = layout.first_record + 1
        for rows in chain([body], blocks):
            self._read_block(_without_totals(rows), line)
            line += len(rows)
            refuse_size(file_name, line, len(self._indices))
            if self._next_table_line:
                break
        self.notes = self._skipped_row_notes()
        self.statements = metadata.statements(layout.preamble + self._footer)
        # Each array's blocks are released as it is joined, which halves the peak memory.
        joined = [np.concatenate(self._parts.pop(0)) for _ in range(len(self._parts))]
        times, (self.lines, sensor, *values) = joined[:3], joined[3:]
        self.values = dict(zip((columns[k] for k in self._indices), values, strict=True))
        if long:
            named = long.sensors(columns[long.value_index])
            wanted = choose(list(named))
            refuse_size(file_name, len(self.lines), len(wanted))
            kept = np.isin(sensor, [named[column] for column in wanted])
            self.values = {c: np.where(sensor == named[c], values[0], np.nan)[kept] for c in wanted}
            times, self.lines = [each[kept] for each in times], self.lines[kept]
        self.stamps = Stamps(*times)

    def _read_block(self, rows: list[Row], first_line: int) -> None:
        stamps = self.time.read(rows, self._numbers)
        good = (stamps.date != ABSENT) & (stamps.clock_ms != ABSENT)
        for n in np.flatnonzero(~good).tolist():
            self._skip_row(rows[n], first_line + n)
            if self._next_table_line:
                good[n:] = False
                break
        if max(map(len, rows), default=0) > len(self._names):
            self._drop_wide_rows(rows, first_line, good)
        kept = np.flatnonzero(good)
        rows = rows if good.all() else [rows[n] for n in kept.tolist()]
        lines = kept + first_line
        self._count += len(rows)
        times = (field[kept] for field in stamps)
        values = (self._values(rows, index, lines) for index in self._indices)
        keys = self._long.sensor_numbers(rows) if self._long else kept[:0]
        arrays: list[NDArray[Any]] = [*times, lines.astype(np.int32), keys, *values]
        for part, array in zip(self._parts, arrays, strict=True):
            part.append(array)

    def _skipped_row_notes(self) -> list[str]:
        """Describe the skipped rows. Over 2 % are judged to mean a misread table, and refused."""
        notes = []
        for bad, what, fix in (
            (self._untimed, "no readable time", "Write times as 2024-06-21 12:00:00."),
            (
                self._too_wide,
                "more values than the header has names",
                "If commas mark decimals, separate the columns with semicolons.",
            ),
        ):
            if bad.count > 2 + 0.02 * self._count or (bad.count and not self._count):
                raise InputError(
                    f"{self.file_name}, {bad.first} has {what}, as do "
                    f"{bad.count - 1:,} more rows. {fix}"
                )
            if bad.count:
                notes.append(f"Left out {bad.count} row(s) with {what}; first, {bad.first}.")
        if self._next_table_line:
            notes.append(f"Another table starts on line {self._next_table_line}, and is not read.")
        if self._not_numbers.count:
            notes.append(
                f"Took {self._not_numbers.count:,} value(s) that are not numbers as missing; "
                f"first, {self._not_numbers.first}."
            )
        return notes

    def _skip_row(self, row: Row, line: int) -> None:
        cells = [cell.strip() for cell in row]
        times = [cells[index] for index in self.time.indices.values() if index < len(cells)]
        if any(re.match(r"\d", cell) for cell in times) and not cells[0].startswith("#"):
            self._untimed.add(line, " ".join(times))
        elif all(self._names[index] in cells for index in self.time.indices.values()):
            self._check_repeated_header(cells, line)
        elif len(self._footer) < _MAX_FOOTER_ROWS:
            self._footer.append(row)

    def _check_repeated_header(self, cells: list[str], line: int) -> None:
        used = [*self.time.indices.values(), *self._indices]
        moved = any(self._names[p].split(" #")[0] not in cells[p : p + 1] for p in used)
        if moved and all(self._names[index] for index in used):
            self._next_table_line = line

    def _drop_wide_rows(self, rows: list[Row], first_line: int, good: BoolArray) -> None:
        width = len(self._names)
        for n, row in enumerate(rows):
            if len(row) > width and good[n] and any(row[width:]) and is_number(row[width]):
                self._too_wide.add(first_line + n, ",".join(row))
                good[n] = False

    def _values(self, rows: list[Row], index: int, lines: IntArray) -> FloatArray:
        cells = column_cells(rows, index)
        values = self._numbers.read(cells)
        if not self._long:  # a long table may also hold states such as "on"
            for n in np.flatnonzero(np.isnan(values)).tolist():
                if cells[n] and not is_blank(cells[n]):
                    self._not_numbers.add(lines[n], cells[n])
        return values


MAX_BYTES = 4_000_000_000
"""A guard against a wrong file. It is a judgement: `MAX_RECORDS` lines of 100 characters."""
_FRACTION_BEFORE_STAMP = {"start": 0.0, "middle": 0.5, "end": 1.0}


@dataclass(frozen=True, eq=False)
class Series:
    """A file's records in time order, with what is known of their time zone and interval."""

    file_name: str
    stamp_ms: IntArray  # UTC, rising
    offset_ms: IntArray  # of the zone in which days are counted
    zone: tzinfo | None  # None where each stamp has its own offset
    zone_is_known: bool
    stamps: str | None  # start, middle or end; None where nothing tells
    interval_ms: int
    values: dict[Column, FloatArray]
    statements: list[str]
    has_dates: bool
    is_on_change: bool  # a value is recorded when it changes, and holds until then
    notes: list[str]

    @cached_property
    def start_ms(self) -> IntArray:
        """The UTC start of each record's interval."""
        shift_ms = round(self.interval_ms * _FRACTION_BEFORE_STAMP[self.stamps or "start"])
        return self.stamp_ms - shift_ms if shift_ms else self.stamp_ms

    @cached_property
    def local_ms(self) -> IntArray:
        """`start_ms` on the local clock."""
        if self.stamps != "end":
            return self.start_ms + self.offset_ms
        if self.zone is not None:
            return self.start_ms + zones.offsets_at(self.start_ms, self.zone)
        # An interval that ends as the clocks change began under the offset before.
        return self.start_ms + np.append(self.offset_ms[0], self.offset_ms[:-1])

    def values_or_nan(self, column: Column, missing_codes: Sequence[float]) -> FloatArray:
        """Return a copy of a column's values, with NaN for each code that means a missing value."""
        return np.where(np.isin(self.values[column], missing_codes), np.nan, self.values[column])

    def grid_for(self, rows: slice, columns: int) -> EvenGrid:
        """Return an even grid for these records, or refuse one too large for these columns."""
        grid = EvenGrid(self.start_ms[rows], self.interval_ms, self.is_on_change)
        refuse_size(self.file_name, grid.slot_count, columns)
        return grid

    def zone_at(self, record: int) -> tzinfo:
        if self.zone:
            return self.zone
        return zones.fixed_zone((self.local_ms[record] - self.start_ms[record]) / 3.6e6)


def read_series(
    path: Path, options: TimeOptions, choose: ColumnChooser, blocks: Blocks | None = None
) -> Series:
    """Read the columns that `choose` selects. `blocks` replaces the file's own rows, if given."""
    blocks = blocks or row_blocks(path, MAX_BYTES)
    if path.stat().st_size > 4 * MAX_RECORDS:
        refuse_size(path.name, count_lines(path))
    table = _Records(path.name, blocks, choose)
    if len(table.lines) < 2:
        raise InputError(f"{path.name} has fewer than two records. Export a longer period.")
    _, clock_ms, offset_ms = table.stamps
    ends_at_24 = clock_ms.max() == DAY_MS and clock_ms.min() > 0
    days = _days(table, options)
    kept = days != ABSENT
    local_ms = np.where(kept, days, days.max()) * DAY_MS + clock_ms
    del days  # here and below, arrays of up to 40 million records are freed or reused
    file_zone, zone_is_known = _file_zone(table, options)
    if table.time.is_unix:
        offset_ms[:] = 0
    elif (bare := offset_ms == ABSENT).any():
        if file_zone is None:
            raise InputError(
                f"{path.name}, line {table.lines[bare.argmax()]}: this time has no UTC offset, "
                "but others do. Add it, or name the zone with --tz."
            )
        offset_ms[bare], exists = zones.local_time_offsets(local_ms[bare], file_zone)
        if not exists.all():
            kept[bare] &= exists
            table.notes.append(
                f"Left out {(~exists).sum():,} record(s) at times that the clocks of {file_zone} "
                "skipped. If the logger keeps standard time, give --tz as an offset, like UTC-4."
            )
    utc_ms = np.subtract(local_ms, offset_ms, out=local_ms)
    stamp_ms, rows, values = _sort_and_merge(utc_ms, kept, table)
    zone = options.zone or file_zone
    offset_ms = zones.offsets_at(stamp_ms, zone) if zone else offset_ms[rows]
    interval_ms = record_interval_ms(stamp_ms)
    first_ms, last_ms = ((stamp_ms[n] + offset_ms[n]) % DAY_MS for n in (0, -1))
    ends_at_midnight = first_ms == interval_ms and last_ms == 0
    stamps = (
        options.stamps
        or ("start" if table.time.is_range else None)
        or metadata.stated_stamps(table.time_heading, table.statements)
        or ("end" if ends_at_24 or ends_at_midnight else None)
    )
    return Series(
        file_name=path.name,
        stamp_ms=stamp_ms,
        offset_ms=offset_ms,
        zone=zone,
        zone_is_known=zone_is_known,
        stamps=stamps,
        interval_ms=interval_ms,
        values=values,
        statements=table.statements,
        has_dates=table.time.has_date,
        is_on_change="changed" in table.time_heading.lower(),
        notes=table.notes,
    )


def _days(table: _Records, options: TimeOptions) -> IntArray:
    """Return each record's day number, from its date or else from the options or the title."""
    file_name, clock_ms = table.file_name, table.stamps.clock_ms
    if table.time.has_date:
        return timestamps.day_numbers(
            table.stamps.date, table.lines, table.time_heading, options, file_name, table.notes
        )
    titles = " ".join(line for line in table.statements if re.match(r"\W*(date|day)\W+\d", line))
    day = options.day or timestamps.date_in(titles) or timestamps.date_in(file_name)
    if day is None:
        raise InputError(
            f"{file_name} has times of day but no date. Give one with --day YYYY-MM-DD "
            "(the scenario key day)."
        )
    if options.day is None:
        table.notes.append(
            f"The records have no date: {day} is taken from the file's title or name."
        )
    changes_ms = np.diff(clock_ms, prepend=clock_ms[0])
    midnights = changes_ms < -DAY_MS / 3
    in_order = (changes_ms < 0).sum() == midnights.sum()
    return np.cumsum(midnights & in_order, dtype=np.int64) + zones.day_number(day)


def _file_zone(table: _Records, options: TimeOptions) -> tuple[tzinfo | None, bool]:
    """Return the zone of timestamps with no offset, and whether it is known or only assumed."""
    stated = metadata.stated_zone(table.time_heading, table.statements)
    given = options.zone or options.assumed_zone
    if (has_offset := table.stamps.offset_ms != ABSENT).any():
        return None if has_offset.all() else given, True
    if stated or given or table.time.is_unix:
        return stated or given or UTC, True
    site = metadata.site(table.statements)
    zone = zones.fixed_zone(round(site[1] / 15)) if site else UTC  # an hour for each 15°
    reason = ", from the site's longitude" if site else ""
    table.notes.append(f"No time zone is stated: times are taken as {zone}{reason}. --tz sets it.")
    return zone, False


def _sort_and_merge(
    utc_ms: IntArray, kept: BoolArray, table: _Records
) -> tuple[IntArray, IntArray | slice, dict[Column, FloatArray]]:
    """Return rising timestamps, the row that each came from, and values with repeats averaged."""
    if kept.all() and (utc_ms[1:] > utc_ms[:-1]).all():
        return utc_ms, slice(None), table.values
    rows = np.flatnonzero(kept)
    rows = rows[np.argsort(utc_ms[rows], kind="stable")]
    stamp_ms, run_starts = np.unique(utc_ms[rows], return_index=True)
    if len(run_starts) < 2:
        raise InputError(
            f"{table.file_name}: every record has the same time. Export it with full times."
        )
    values, differ = {}, np.zeros(len(run_starts), dtype=np.bool_)
    for column, unordered in table.values.items():
        ordered = unordered[rows]
        low, high = np.fmin.reduceat(ordered, run_starts), np.fmax.reduceat(ordered, run_starts)
        counts = np.add.reduceat(np.isfinite(ordered), run_starts)
        mean = np.add.reduceat(np.nan_to_num(ordered), run_starts) / np.maximum(counts, 1)
        values[column] = np.where(high > low, mean, low)
        differ |= high > low
    if differ.any():
        line = table.lines[rows[run_starts[differ.argmax()] + 1]]
        # A spreadsheet drops the seconds when it saves, and a minute's records then share a stamp.
        lost_seconds = record_interval_ms(stamp_ms) <= 60_000 and not table.names_stations
        if differ.mean() > 0.2 and not lost_seconds:
            raise InputError(
                f"{table.file_name}, line {line}: this time came before with another value, as do "
                f"{differ.sum() - 1:,} more. Keep one station in a file, and use a 24-hour clock."
            )
        table.notes.append(
            f"Averaged differing records at {differ.sum():,} repeated time(s); first, line {line}. "
            "If the clocks went back there, name the zone with --tz."
        )
    return stamp_ms, rows[run_starts], values
