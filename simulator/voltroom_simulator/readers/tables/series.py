"""Reading a table as a time series: UTC instants in order, with a value for each column.

The time zone, the order of the records and what a timestamp marks are resolved for the whole file.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, date, timedelta, tzinfo
from functools import cached_property
from pathlib import Path

import numpy as np

from voltroom_simulator.base.arrays import BoolArray, FloatArray, IntArray
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.base.table_settings import Frame
from voltroom_simulator.readers.tables import metadata, records, resampling, timestamps, zones
from voltroom_simulator.readers.tables.frames import frame_blocks, frame_zone
from voltroom_simulator.readers.tables.headings import (
    Column,
    normalised,
    quoted_names,
)
from voltroom_simulator.readers.tables.records import ColumnChooser, Records, refuse_size
from voltroom_simulator.readers.tables.resampling import EvenGrid, record_interval_ms
from voltroom_simulator.readers.tables.reshaping import NEM12_TITLE
from voltroom_simulator.readers.tables.rows import (
    Blocks,
    is_delimited_text,
    row_blocks,
)
from voltroom_simulator.readers.tables.text import count_lines
from voltroom_simulator.readers.tables.timestamps import ABSENT, Stamps, TimeOptions
from voltroom_simulator.readers.tables.zones import DAY_MS

MAX_BYTES = 4_000_000_000
"""A guard against a wrong file. It is a judgement: `MAX_RECORDS` lines of 100 characters."""
UNDATED_DAY = date(2024, 6, 21)
"""The date of records that have none and need none. It only labels the times."""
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
    lines: IntArray  # of each record in the file
    doubt: str  # the question to ask, if the values may be a thousand times too small

    @cached_property
    def own_intervals_ms(self) -> IntArray | None:
        """Each record's interval, where that changes within the file."""
        if self.is_on_change:
            return None
        return resampling.own_intervals_ms(self.stamp_ms, self.stamps == "end")

    @cached_property
    def start_ms(self) -> IntArray:
        """The UTC start of each record's interval."""
        if self.stamps in (None, "start"):
            return self.stamp_ms
        own_ms = self.own_intervals_ms
        return self.starts_of(self.stamp_ms, self.interval_ms if own_ms is None else own_ms)

    def starts_of(self, stamp_ms: IntArray, intervals_ms: IntArray | int) -> IntArray:
        before_ms = np.rint(intervals_ms * _FRACTION_BEFORE_STAMP[self.stamps or "start"])
        return stamp_ms - before_ms.astype(np.int64)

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
        own_ms = None if self.own_intervals_ms is None else self.own_intervals_ms[rows]
        grid = EvenGrid(self.start_ms[rows], self.interval_ms, self.is_on_change, own_ms)
        refuse_size(self.file_name, grid.slot_count, columns)
        return grid

    def on_grid(self, first_ms: int, interval_ms: int, count: int) -> "Series":
        """Return evenly spaced times in this series' zone, which start their intervals."""
        start_ms = first_ms + interval_ms * np.arange(count)
        if self.zone:
            offset_ms = zones.offsets_at(start_ms, self.zone)
        else:
            latest = np.searchsorted(self.start_ms, start_ms, "right") - 1
            offset_ms = (self.local_ms - self.start_ms)[np.maximum(latest, 0)]
        return replace(
            self,
            stamp_ms=start_ms,
            offset_ms=offset_ms,
            stamps="start",
            interval_ms=interval_ms,
            values={},
            is_on_change=False,
        )

    def zone_at(self, record: int) -> tzinfo:
        if self.zone:
            return self.zone
        return zones.fixed_zone((self.local_ms[record] - self.start_ms[record]) / 3.6e6)


def read_series(
    path: Path | Frame, options: TimeOptions, choose: ColumnChooser, blocks: Blocks | None = None
) -> Series:
    """Read the columns that `choose` selects. `blocks` replaces the file's own rows, if given."""
    if isinstance(path, Frame):
        blocks, options = (
            frame_blocks(path),
            options._replace(zone=options.zone or frame_zone(path)),
        )
    elif blocks is None:
        blocks = row_blocks(path, MAX_BYTES)
        if path.stat().st_size > 4 * records.MAX_RECORDS and is_delimited_text(path, MAX_BYTES):
            refuse_size(path.name, count_lines(path, MAX_BYTES))
    table = Records(path.name, blocks, choose, options)
    if len(table.lines) < 2:
        raise InputError(f"{path.name} has fewer than two records. Export a longer period.")
    _, clock_ms, offset_ms = table.stamps
    if not table.time.indices:
        clock_ms[:] = _counted_times_ms(table, options)
    _end_days_at_24(table.stamps)
    ends_at_24 = clock_ms.max() == DAY_MS and clock_ms.min() > 0
    # The names of columns can tell the publisher, and with it the zone and the stamps.
    stated = [*table.statements, normalised(f"columns: {quoted_names([*table.values])}")]
    days = _days(table, options)
    kept = days != ABSENT
    local_ms = np.where(kept, days, days.max()) * DAY_MS + clock_ms
    del days  # here and below, arrays of up to 40 million records are freed or reused
    file_zone, zone_is_known = _file_zone(table, stated, options)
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
    ends_at_midnight = first_ms in (interval_ms, stamp_ms[1] - stamp_ms[0]) and last_ms == 0
    stamps = (
        options.stamps
        or ("start" if table.time.is_range else None)
        or metadata.stated_stamps(table.time_heading, stated)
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
        lines=table.lines[rows],
        doubt=table.doubt,
    )


_UNTIMED_INTERVALS_S = {24: 3600, 8760: 3600, 8784: 3600, 17_520: 1800, 17_568: 1800}
_UNTIMED_INTERVALS_S |= {35_040: 900, 35_136: 900, 525_600: 60, 527_040: 60}
"""By the number of values, where that can only be one day or one year."""


def _counted_times_ms(table: Records, options: TimeOptions) -> IntArray:
    """Return the time of each record of a table that has none, from the first's.

    A line with no number is a missing value if only that makes the days whole.
    """
    count, by_line = len(table.lines), (table.lines - table.lines[0]).astype(np.int64)
    given_ms = round(1000 * (options.interval_s or 0))

    def is_whole(values: int) -> bool:
        return values * given_ms % DAY_MS == 0 if given_ms else values in _UNTIMED_INTERVALS_S

    numbers = np.arange(count)
    if is_whole(by_line.item(-1) + 1) and not is_whole(count):
        numbers, count = by_line, by_line.item(-1) + 1
    elif skipped := by_line.item(-1) + 1 - count:
        table.notes.append(f"Passed over {skipped:,} line(s) with no number, between the values.")
    setting = "--interval (the profile's key interval_s)"
    if given_ms:
        return numbers * given_ms
    if not is_whole(count):
        raise InputError(
            f"{table.file_name} has {count:,} values, and no times that can be read. Give their "
            f"interval with {setting}, or add a column with times such as 2024-06-21 12:00."
        )
    interval = resampling.format_duration(_UNTIMED_INTERVALS_S[count])
    table.notes.append(
        f"There are no times: the values are taken as {interval} each. {setting} sets it."
    )
    return numbers * (1000 * _UNTIMED_INTERVALS_S[count])


def _end_days_at_24(stamps: Stamps) -> None:
    """Read 00:00 as 24:00 where it follows the same date's evening in a table that is in order."""
    dates, clock_ms, _ = stamps
    midnights = np.flatnonzero(clock_ms[3:] == 0) + 3
    is_last = clock_ms[midnights - 1] >= 23 * 3_600_000
    is_last &= np.append(dates, ABSENT)[midnights + 1] != dates[midnights]
    for back in (1, 2):
        is_last &= dates[midnights - back] == dates[midnights]
        is_last &= clock_ms[midnights - back - 1] < clock_ms[midnights - back]
    if dates[0] and 2 * is_last.sum() > len(midnights):
        clock_ms[midnights[is_last]] = DAY_MS


def _days(table: Records, options: TimeOptions) -> IntArray:
    """Return each record's day number, from its date or else from the options or the title."""
    file_name, clock_ms = table.file_name, table.stamps.clock_ms
    if table.time.has_date:
        return timestamps.day_numbers(
            table.stamps.date, table.lines, table.time_heading, options, file_name, table.notes
        )
    titles = " ".join(line for line in table.statements if re.match(r"\W*(date|day)\W+\d", line))
    day = options.day or timestamps.date_in(titles) or timestamps.date_in(file_name)
    if options.is_profile and clock_ms.max() >= 364 * DAY_MS:
        day = date((day or UNDATED_DAY).year, 1, 1)
        table.notes.append("The records have no dates, and fill a year: they start on 1 January.")
    elif day is None and options.is_profile:
        day = UNDATED_DAY
    elif day is None:
        raise InputError(
            f"{file_name} has times of day but no date. Give one with --day YYYY-MM-DD "
            "(the scenario key day)."
        )
    elif options.day is None:
        table.notes.append(
            f"The records have no date: {day} is taken from the file's title or name."
        )
    changes_ms = np.diff(clock_ms, prepend=clock_ms[0])
    midnights = changes_ms < -DAY_MS / 3
    in_order = (changes_ms < 0).sum() == midnights.sum()
    return np.cumsum(midnights & in_order, dtype=np.int64) + zones.day_number(day)


def _file_zone(
    table: Records, lines: list[str], options: TimeOptions
) -> tuple[tzinfo | None, bool]:
    """Return the zone of timestamps with no offset, and whether it is known or only assumed."""
    stated = metadata.stated_zone(table.time_heading, lines)
    given = options.zone or options.assumed_zone
    if given and normalised(NEM12_TITLE) in lines:
        # It keeps eastern standard time, which matters only in a run on Australian clocks.
        hours = zones.start_of_day(UNDATED_DAY, given).utcoffset() or timedelta()
        stated = zones.fixed_zone(10) if 9.5 <= hours / timedelta(hours=1) <= 10 else None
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
    utc_ms: IntArray, kept: BoolArray, table: Records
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
    if differ.mean() > 0.2 and table.has_several_meters:
        table.notes.append(
            f"Up to {np.diff(run_starts, append=len(rows)).max():,} meters or inverters share each "
            "time, and their mean is used. To play one of them, keep only its rows in the file."
        )
    elif differ.any():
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
