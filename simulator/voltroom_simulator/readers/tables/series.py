"""A table of records as a time series: true instants in order, with a value for each column."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, tzinfo
from functools import cached_property
from pathlib import Path

import numpy as np

from voltroom_simulator.base.arrays import BoolArray, FloatArray, IntArray
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.readers.tables import preamble, zones
from voltroom_simulator.readers.tables.dates import TimeOptions, date_in, day_numbers
from voltroom_simulator.readers.tables.delimited import Row
from voltroom_simulator.readers.tables.layout import Column
from voltroom_simulator.readers.tables.rows import row_blocks
from voltroom_simulator.readers.tables.scan import (
    MAX_RECORDS,
    Chooser,
    Scan,
    refuse_size,
    scan_table,
)
from voltroom_simulator.readers.tables.slots import is_regular, record_interval_ms, slot_count
from voltroom_simulator.readers.tables.stamps import ABSENT
from voltroom_simulator.readers.tables.text import count_lines
from voltroom_simulator.readers.tables.zones import DAY_MS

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
