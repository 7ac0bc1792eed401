"""A table of records as a time series: true instants in order, with a value for each column."""

import re
from collections.abc import Callable, Iterator, Sequence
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
from voltroom_simulator.readers.tables import preamble, zones
from voltroom_simulator.readers.tables.headings import plain, squeezed
from voltroom_simulator.readers.tables.layout import Column, LongTable, find_layout, upright
from voltroom_simulator.readers.tables.numbers import (
    NumberReader,
    is_blank,
    is_number,
    is_totals_row,
)
from voltroom_simulator.readers.tables.resampling import is_regular, record_interval_ms, slot_count
from voltroom_simulator.readers.tables.rows import Row, column_cells, row_blocks
from voltroom_simulator.readers.tables.text import count_lines
from voltroom_simulator.readers.tables.time_columns import TimeColumns, find_time_columns
from voltroom_simulator.readers.tables.timestamps import (
    ABSENT,
    Stamps,
    TimeOptions,
    date_in,
    day_numbers,
    shape_of,
)
from voltroom_simulator.readers.tables.zones import DAY_MS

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


MAX_BYTES = 4_000_000_000
_SHARE_BEFORE_STAMP = {"start": 0.0, "middle": 0.5, "end": 1.0}


@dataclass(frozen=True, eq=False)
class Series:
    file_name: str
    stamp_ms: IntArray  # UTC, rising
    offset_ms: IntArray  # of the zone in which days are counted
    zone: tzinfo | None  # None where each stamp has its own offset
    zone_is_known: bool
    stamps: str | None  # start, middle or end; None where nothing tells
    interval_ms: int
    values: dict[Column, FloatArray]
    facts: list[str]
    has_dates: bool
    only_changes: bool  # a value is recorded when it changes, and holds until then
    notes: list[str]

    @cached_property
    def start_ms(self) -> IntArray:
        """When each record's interval starts."""
        shift_ms = round(self.interval_ms * _SHARE_BEFORE_STAMP[self.stamps or "start"])
        return self.stamp_ms - shift_ms if shift_ms else self.stamp_ms

    @cached_property
    def local_ms(self) -> IntArray:
        """`start_ms` on the local clock."""
        if self.stamps != "end":
            return self.start_ms + self.offset_ms
        if self.zone is not None:
            return self.start_ms + zones.offsets_at(self.start_ms, self.zone)
        # An interval that ends as the clocks change began under the offset before.
        before_ms: IntArray = np.concatenate([self.offset_ms[:1], self.offset_ms[:-1]])
        return self.start_ms + before_ms

    def without_codes(self, column: Column, missing_codes: Sequence[float]) -> FloatArray:
        """A copy of the column's values, with NaN for each code that stands for a missing one."""
        return np.where(np.isin(self.values[column], missing_codes), np.nan, self.values[column])

    def grid_for(self, rows: slice) -> tuple[int, bool]:
        """The interval of an even grid for these records, and whether they lie on it already."""
        times_ms = self.start_ms[rows]
        # A logger's interval may have changed since the file began.
        interval_ms = record_interval_ms(times_ms) if len(times_ms) > 12 else self.interval_ms
        skips_repeats = self.only_changes and slot_count(times_ms, interval_ms) > len(times_ms)
        if is_regular(times_ms, interval_ms) and not skips_repeats:
            return interval_ms, True
        return min(interval_ms, 60_000), False

    def zone_at(self, record: int) -> tzinfo:
        return self.zone or zones.fixed_zone(
            (self.local_ms[record] - self.start_ms[record]) / 3.6e6
        )


def read_series(
    path: Path, options: TimeOptions, choose: Chooser, blocks: Iterator[list[Row]] | None = None
) -> Series:
    """`blocks` stands in for the file's own rows, where another reader has made them."""
    blocks = blocks or row_blocks(path, MAX_BYTES)
    if path.stat().st_size > 4 * MAX_RECORDS:
        refuse_size(path.name, count_lines(path))
    scan = scan_table(path.name, blocks, choose)
    if len(scan.lines) < 2:
        raise InputError(f"{path.name} has fewer than two records. Export a longer period.")
    clock_ms = scan.stamps.clock_ms
    ends_at_24 = bool(clock_ms.max() == DAY_MS and clock_ms.min() > 0)
    days = _days(path.name, scan, options)
    kept = days != ABSENT
    wall_ms = np.where(kept, days, days.max()) * DAY_MS + clock_ms
    del days  # here and below, arrays of up to 40 million records are freed or reused
    file_zone, zone_is_known = _file_zone(scan, options)
    offset_ms = scan.stamps.offset_ms
    if scan.time.is_unix:
        offset_ms[:] = 0
    elif (bare := offset_ms == ABSENT).any():
        if file_zone is None:
            raise InputError(
                f"{path.name}, line {scan.lines[bare.argmax()]}: this time has no UTC offset, "
                "but others do. Add it, or name the zone with --tz."
            )
        offset_ms[bare], shown = zones.wall_offsets(wall_ms[bare], file_zone)
        if not shown.all():
            kept[bare] &= shown
            scan.notes.append(
                f"Left out {(~shown).sum():,} record(s) at times that the clocks of {file_zone} "
                "skipped. If the logger keeps standard time, give --tz as an offset, like UTC-4."
            )
    utc_ms = np.subtract(wall_ms, offset_ms, out=wall_ms)
    stamp_ms, rows, values = _in_order(path.name, utc_ms, kept, scan)
    zone = zones.parse_zone(options.tz) if options.tz else file_zone
    offset_ms = zones.offsets_at(stamp_ms, zone) if zone else offset_ms[rows]
    interval_ms = record_interval_ms(stamp_ms)
    first_ms, last_ms = ((stamp_ms[n] + offset_ms[n]) % DAY_MS for n in (0, -1))
    ends_at_midnight = first_ms == interval_ms and last_ms == 0
    stamps = (
        options.stamps
        or ("start" if scan.time.is_range else None)
        or preamble.stated_stamps(scan.time_heading, scan.facts)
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
        facts=scan.facts,
        has_dates=scan.time.has_date,
        only_changes="changed" in scan.time_heading.lower(),
        notes=scan.notes,
    )


def _days(file_name: str, scan: Scan, options: TimeOptions) -> IntArray:
    def where(row: int | None) -> str:
        return file_name if row is None else f"{file_name}, line {scan.lines[row]}"

    if scan.time.has_date:
        return day_numbers(scan.stamps.date, scan.time_heading, options, where, scan.notes)
    titles = " ".join(line for line in scan.facts if re.match(r"\W*(date|day)\W+\d", line))
    day = options.day or date_in(titles) or date_in(file_name)
    if day is None:
        raise InputError(
            f"{file_name} has times of day but no date. Give one with --day YYYY-MM-DD "
            "(the scenario key day)."
        )
    if options.day is None:
        scan.notes.append(
            f"The records have no date: {day} is taken from the file's title or name."
        )
    changes_ms = np.diff(scan.stamps.clock_ms, prepend=scan.stamps.clock_ms[0])
    midnights = changes_ms < -DAY_MS / 3
    in_order = (changes_ms < 0).sum() == midnights.sum()
    return np.cumsum(midnights & in_order, dtype=np.int64) + zones.day_number(day)


def _file_zone(scan: Scan, options: TimeOptions) -> tuple[tzinfo | None, bool]:
    """The zone of stamps that have no offset, and whether it is more than an assumption."""
    stated = preamble.stated_zone(scan.time_heading, scan.facts)
    given = zones.parse_zone(options.tz) if options.tz else options.assumed_zone
    if (has_offset := scan.stamps.offset_ms != ABSENT).any():
        return None if has_offset.all() else given, True
    if stated or given or scan.time.is_unix:
        return stated or given or UTC, True
    site = preamble.site(scan.facts)
    zone = preamble.zone_of_longitude(site[1]) if site else UTC
    reason = ", from the site's longitude" if site else ""
    scan.notes.append(f"No time zone is stated: times are taken as {zone}{reason}. --tz sets it.")
    return zone, False


def _in_order(
    file_name: str, utc_ms: IntArray, kept: BoolArray, scan: Scan
) -> tuple[IntArray, IntArray | slice, dict[Column, FloatArray]]:
    """Rising stamps, the row that each came from, and values with repeats merged."""
    if kept.all() and (utc_ms[1:] > utc_ms[:-1]).all():
        return utc_ms, slice(None), scan.values
    rows = np.flatnonzero(kept)
    rows = rows[np.argsort(utc_ms[rows], kind="stable")]
    heads = np.flatnonzero(np.diff(utc_ms[rows], prepend=np.iinfo(np.int64).min // 2))
    if len(heads) < 2:
        raise InputError(f"{file_name}: every record has the same time. Export it with full times.")
    stamp_ms = utc_ms[rows[heads]]
    values, differ = {}, np.zeros(len(heads), dtype=np.bool_)
    for column, unordered in scan.values.items():
        ordered = unordered[rows]
        low, high = np.fmin.reduceat(ordered, heads), np.fmax.reduceat(ordered, heads)
        counts = np.add.reduceat(np.isfinite(ordered).astype(np.int64), heads)
        mean = np.add.reduceat(np.nan_to_num(ordered), heads) / np.maximum(counts, 1)
        values[column] = np.where(high > low, mean, low)
        differ |= high > low
    if differ.any():
        line = scan.lines[rows[heads[differ.argmax()] + 1]]
        # A spreadsheet drops the seconds when it saves, and a minute's records then share a stamp.
        lost_seconds = record_interval_ms(stamp_ms) <= 60_000 and not scan.names_stations
        if differ.mean() > 0.2 and not lost_seconds:
            raise InputError(
                f"{file_name}, line {line}: this time came before with another value, as do "
                f"{differ.sum() - 1:,} more. Keep one station in a file, and use a 24-hour clock."
            )
        scan.notes.append(
            f"Averaged differing records at {differ.sum():,} repeated time(s); first, line {line}. "
            "If the clocks went back there, name the zone with --tz."
        )
    return stamp_ms, rows[heads], values
