"""A recorded profile of a feeder's load or a machine's output, as factors on the nominal power."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.base.read_once import read_once
from voltroom_simulator.network.feeder import Feeder
from voltroom_simulator.readers.load.columns import (
    Quantity,
    as_factors,
    bus_columns,
    may_be_real_power,
    only_column,
)
from voltroom_simulator.readers.tables import slots
from voltroom_simulator.readers.tables.curve import Curve
from voltroom_simulator.readers.tables.dates import TimeOptions
from voltroom_simulator.readers.tables.layout import Column
from voltroom_simulator.readers.tables.scan import refuse_size
from voltroom_simulator.readers.tables.series import Series, read_series
from voltroom_simulator.readers.tables.zones import DAY_MS, instant, offsets_at


@dataclass(frozen=True, eq=False)
class RecordedLoad:
    notes: tuple[str, ...]
    _curve: Curve
    _lead_s: float  # from the curve's time 0 to the run's start
    _buses: list[int] | None  # those that have a column, unless one column is the whole feeder
    _columns: list[int]  # of each of them
    _bus_count: int

    def factors(self, offset_s: float, step_s: float, count: int) -> FloatArray:
        """Means over `count` steps: [count, 1] for the whole feeder, or [count, buses]."""
        means = self._curve.means(self._lead_s + offset_s, step_s, count)
        if self._buses is None:
            return means
        by_bus = np.ones((count, self._bus_count))
        by_bus[:, self._buses] = means[:, self._columns]
        return by_bus


@read_once
def read_load_profile(
    path: Path, feeder: Feeder, start: datetime, duration_s: float, what: Quantity = "load"
) -> RecordedLoad:
    """Stamps with no zone are in that of `start`. Each record holds over its interval."""
    bus_of: dict[Column, list[int]] = {}

    def choose(columns: list[Column]) -> list[Column]:
        real = list(filter(may_be_real_power, columns))
        if what == "load":
            bus_of.update(bus_columns(path.name, real, feeder))
        return list(bus_of) or [only_column(path.name, real, what)]

    options = TimeOptions(day=start.date(), assumed_zone=start.tzinfo, has_flags=False)
    series = read_series(path, options, choose)
    interval_ms, regular = series.grid_for(slice(None))
    max_gap_s = slots.longest_short_gap_s(series.interval_ms / 1000)
    refuse_size(path.name, slots.slot_count(series.start_ms, interval_ms), len(series.values))

    def on_grid(column: Column) -> FloatArray:
        values = as_factors(series, column, feeder, bus_of.get(column), what)
        if regular:
            return slots.on_grid(series.start_ms, values, interval_ms)
        return slots.held_on_grid(series.start_ms, values, interval_ms, 1000 * max(max_gap_s, 3600))

    factors = np.column_stack([on_grid(column) for column in series.values])
    factors, lead_s, loop = _placed(series, factors, interval_ms, start, duration_s, what)
    first = 0 if loop else max(0, int(lead_s * 1000 // interval_ms))
    stop = len(factors) if loop else math.ceil((lead_s + duration_s) * 1000 / interval_ms)
    stop = max(stop, first + 1)
    for place, column in enumerate(series.values):
        missing = np.isnan(factors[:, place])
        gaps = [(a, b) for a, b in slots.runs(missing) if a < stop and b > first]
        _account_for_gaps(series, column, gaps, interval_ms, max_gap_s)
    filled = np.column_stack([slots.interpolated(values)[first:stop] for values in factors.T])
    if loop:
        filled = _to_whole_days(series, filled, interval_ms)
    buses = [bus for group in bus_of.values() for bus in group]
    if buses and (others := np.count_nonzero(np.delete(feeder.load_kw, buses))):
        series.notes.append(f"{others} loaded bus(es) have no column, and keep their nominal load.")
    return RecordedLoad(
        tuple(f"{path.name}: {note}" for note in list(dict.fromkeys(series.notes))[:20]),
        Curve(filled, interval_ms / 1000, loop=loop, signed=True),
        lead_s - first * interval_ms / 1000,
        buses or None,
        [place for place, group in enumerate(bus_of.values()) for _ in group],
        len(feeder.bus_ids),
    )


def _placed(
    series: Series,
    factors: FloatArray,
    interval_ms: int,
    start: datetime,
    duration_s: float,
    what: Quantity,
) -> tuple[FloatArray, float, bool]:
    """The records to play, how far into them the run starts, and whether they repeat."""
    start_ms, span_ms = round(start.timestamp() * 1000), len(factors) * interval_ms
    lead_s = (start_ms - int(series.start_ms[0])) / 1000
    starts_inside = 0 <= lead_s * 1000 < span_ms
    if starts_inside and (lead_s + duration_s) * 1000 <= span_ms + interval_ms:
        if not series.has_dates:
            series.notes.append(f"There is no date: the {what} plays by time of day.")
        return factors, lead_s, False
    zone = start.tzinfo or UTC
    if span_ms <= DAY_MS + max(interval_ms, 3_600_000):
        # UTC is seldom the customers' own clock; any other zone in the file is.
        first_ms = series.start_ms[:1]
        local_ms = series.local_ms if series.offset_ms[0] else first_ms + offsets_at(first_ms, zone)
        clock_ms = round(start.replace(tzinfo=UTC).timestamp() * 1000)
        why = "The profile is one day long" if series.has_dates else "There is no date"
        series.notes.append(f"{why}: the {what} plays by time of day.")
        return factors[: DAY_MS // interval_ms], (clock_ms - int(local_ms[0])) % DAY_MS / 1000, True
    if starts_inside and math.isinf(duration_s):
        series.notes.append("The profile's whole days repeat for as long as the run lasts.")
        return factors[: span_ms // DAY_MS * DAY_MS // interval_ms], lead_s, True
    first, last = (instant(int(series.start_ms[0]) + ms, zone) for ms in (0, span_ms))
    raise InputError(
        f"{series.file_name} runs from {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}, which does "
        f"not cover the run from {start:%Y-%m-%d %H:%M}. Choose a day in it with --day, or cut it "
        "to one day, which plays on any date."
    )


def _account_for_gaps(
    series: Series, column: Column, gaps: list[tuple[int, int]], interval_ms: int, max_gap_s: float
) -> None:
    if not gaps:
        return
    first, stop = max(gaps, key=lambda gap: gap[1] - gap[0])
    duration_s = (stop - first) * interval_ms / 1000
    since = instant(int(series.start_ms[0]) + first * interval_ms, series.zone_at(0))
    longest = f"{slots.spoken(duration_s)} from {since:%Y-%m-%d %H:%M}"
    if duration_s > max_gap_s:
        raise InputError(
            f'{series.file_name}: "{column.name}" has a gap of {longest}. Fill it in, or choose '
            "another day with --day."
        )
    series.notes.append(
        f'Filled {len(gaps)} short gap(s) in "{column.name}"; the longest is {longest}.'
    )


def _to_whole_days(series: Series, factors: FloatArray, interval_ms: int) -> FloatArray:
    """Hours without records take the nearest record's value."""
    extra = DAY_MS // interval_ms - len(factors)
    if extra <= 0:
        return factors
    refuse_size(series.file_name, len(factors) + extra, factors.shape[1])
    series.notes.append(
        f"For the {slots.spoken(extra * interval_ms / 1000)} of the day without records, the "
        "nearest one holds."
    )
    return np.vstack(
        [factors, np.repeat(factors[[-1, 0]], [extra - extra // 2, extra // 2], axis=0)]
    )
