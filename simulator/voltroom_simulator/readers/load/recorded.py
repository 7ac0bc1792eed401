"""A recorded profile of a feeder's load or a machine's output, as factors on the nominal power."""

import math
import re
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

import numpy as np

from voltroom_simulator.base.arrays import FloatArray, IntArray
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.base.read_once import read_once
from voltroom_simulator.network.feeder import Feeder
from voltroom_simulator.readers.tables import resampling
from voltroom_simulator.readers.tables.headings import (
    Column,
    as_id,
    quoted_names,
    without_brackets,
    words,
)
from voltroom_simulator.readers.tables.resampling import Interpolant
from voltroom_simulator.readers.tables.series import Series, read_series, refuse_size
from voltroom_simulator.readers.tables.timestamps import TimeOptions
from voltroom_simulator.readers.tables.zones import DAY_MS, instant, offsets_at

Quantity = Literal["load", "output"]


@dataclass(frozen=True, eq=False)
class RecordedLoad:
    """A recorded profile, aligned with the start of a run."""

    notes: tuple[str, ...]
    _interpolant: Interpolant
    _start_offset_s: float  # from the interpolant's time 0 to the run's start
    _columns: IntArray  # of each bus, or −1 if it has none; one entry stands for the whole feeder

    def factors(self, offset_s: float, step_s: float, count: int) -> FloatArray:
        """Return the means over `count` steps: [count, 1] for the feeder, or [count, buses]."""
        means = self._interpolant.means(self._start_offset_s + offset_s, step_s, count)
        return np.where(self._columns >= 0, means.take(self._columns, axis=1), 1.0)


@read_once
def read_load_profile(
    path: Path, feeder: Feeder, start: datetime, duration_s: float, what: Quantity = "load"
) -> RecordedLoad:
    """Read a profile for a run that begins at `start`.

    Each record holds over its interval. Timestamps with no zone are in the zone of `start`.
    """
    bus_of: dict[Column, list[int]] = {}

    def choose(columns: list[Column]) -> list[Column]:
        real = [c for c in columns if not re.search(_NOT_REAL_POWER, words(c.heading))]
        if what == "load":
            bus_of.update(bus_columns(path.name, real, feeder))
        return list(bus_of) or [only_column(path.name, real, what)]

    options = TimeOptions(day=start.date(), assumed_zone=start.tzinfo, suggests_flags=False)
    series = read_series(path, options, choose)
    grid = series.grid_for(slice(None), len(series.values))
    interval_ms = grid.interval_ms
    max_gap_s = resampling.default_max_gap_s(series.interval_ms / 1000)
    recorded = (as_factors(series, c, feeder, bus_of.get(c), what) for c in series.values)
    factors = np.column_stack([grid.means(values, max(max_gap_s, 3600)) for values in recorded])
    factors, start_s, loop = _align(series, factors, interval_ms, start, duration_s, what)
    first = 0 if loop else max(0, int(start_s * 1000 // interval_ms))
    stop = len(factors) if loop else math.ceil((start_s + duration_s) * 1000 / interval_ms)
    stop = max(stop, first + 1)
    for column, missing in zip(series.values, np.isnan(factors.T), strict=True):
        if gaps := [(a, b) for a, b in resampling.true_runs(missing) if a < stop and b > first]:
            _check_gaps(series, column, gaps, interval_ms, max_gap_s)
    filled = np.column_stack([resampling.interpolated(values)[first:stop] for values in factors.T])
    if loop:
        filled = _to_whole_days(series, filled, interval_ms)
    columns = np.full(len(feeder.bus_ids), -1) if bus_of else np.array([0])
    for index, buses in enumerate(bus_of.values()):
        columns[buses] = index
    if bus_of and (others := np.count_nonzero(feeder.load_kw[columns < 0])):
        series.notes.append(f"{others} loaded bus(es) have no column, and keep their nominal load.")
    return RecordedLoad(
        tuple(f"{path.name}: {note}" for note in list(dict.fromkeys(series.notes))[:20]),
        Interpolant(filled, interval_ms / 1000, loop=loop, signed=True),
        start_s - first * interval_ms / 1000,
        columns,
    )


def _align(
    series: Series,
    factors: FloatArray,
    interval_ms: int,
    start: datetime,
    duration_s: float,
    what: Quantity,
) -> tuple[FloatArray, float, bool]:
    """Return the records to play, how far into them the run starts, and whether they repeat."""
    start_ms, span_ms = round(start.timestamp() * 1000), len(factors) * interval_ms
    start_s = (start_ms - int(series.start_ms[0])) / 1000
    starts_inside = 0 <= start_s * 1000 < span_ms
    if starts_inside and (start_s + duration_s) * 1000 <= span_ms + interval_ms:
        if not series.has_dates:
            series.notes.append(f"There is no date: the {what} plays by time of day.")
        return factors, start_s, False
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
        return factors[: span_ms // DAY_MS * DAY_MS // interval_ms], start_s, True
    first, last = (instant(series.start_ms[0] + ms, zone) for ms in (0, span_ms))
    raise InputError(
        f"{series.file_name} runs from {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}, which does "
        f"not cover the run from {start:%Y-%m-%d %H:%M}. Choose a day in it with --day, or cut it "
        "to one day, which plays on any date."
    )


def _check_gaps(
    series: Series, column: Column, gaps: list[tuple[int, int]], interval_ms: int, max_gap_s: float
) -> None:
    """Refuse a long gap, and note the short ones that will be interpolated."""
    first, stop = max(gaps, key=lambda gap: gap[1] - gap[0])
    duration_s = (stop - first) * interval_ms / 1000
    since = instant(series.start_ms[0] + first * interval_ms, series.zone_at(0))
    longest = f"{resampling.format_duration(duration_s)} from {since:%Y-%m-%d %H:%M}"
    if duration_s > max_gap_s:
        raise InputError(
            f'{series.file_name}: "{column.name}" has a gap of {longest}. Fill it in, or choose '
            "another day with --day."
        )
    series.notes.append(
        f'Filled {len(gaps)} short gap(s) in "{column.name}"; the longest is {longest}.'
    )


def _to_whole_days(series: Series, factors: FloatArray, interval_ms: int) -> FloatArray:
    """Pad a profile to a whole day with the nearest record's value."""
    extra = DAY_MS // interval_ms - len(factors)
    if extra <= 0:
        return factors
    refuse_size(series.file_name, len(factors) + extra, factors.shape[1])
    missing = resampling.format_duration(extra * interval_ms / 1000)
    series.notes.append(f"For the {missing} of the day without records, the nearest one holds.")
    padding = np.repeat(factors[[-1, 0]], [extra - extra // 2, extra // 2], axis=0)
    return np.vstack([factors, padding])


_KW_PER_UNIT = {"kw": 1.0, "mw": 1e3, "w": 1e-3, "kwh": 1.0, "mwh": 1e3, "wh": 1e-3}
_FACTOR = r"factor|pu|p u|per unit|scale|multiplier|mult"
_UNIT = rf"\b({_FACTOR}|{'|'.join(_KW_PER_UNIT)})\b"
_FILLER = rf"(?i)(?<![a-z])(bus|node|load|demand|p|{_FACTOR}|{'|'.join(_KW_PER_UNIT)})(?![a-z])"
_NOT_REAL_POWER = r"\b(q|[km]?varh?|[km]va|reactive|power factor|pf|pv|solar|temp\w*|volt\w*)\b"
_OTHER_UNIT = r"(?i)(?<![a-z])(gwh?|gigawatts?|amps?|amperes?)(?![a-z])|[(\[](k?a)[)\]]"
_SPELT_OUT = {"kilowatts?|kwe": "kw", "megawatts?|mwe": "mw", "watts?": "w"}
_MIN_READINGS = 24  # fewer may well rise throughout, as on a morning
_MISSING_CODES = (-999, -999.9, -7999, -9999, -9999.9)
_MAX_FACTOR = 20.0
"""A load above this multiple of the nominal one is judged to be in the wrong unit."""

_NOMINAL = {"load": "nominal load", "output": "machine's rating"}
_COLUMNS_WANTED = {
    "load": "load_kw or load_mw for the whole feeder, or one for each bus, named like bus_17_kw",
    "output": "output_kw or output_mw, for one unit",
}


def bus_columns(file_name: str, columns: list[Column], feeder: Feeder) -> dict[Column, list[int]]:
    """Match headings such as `17` and `bus_17_kw` to buses. An unbalanced bus is all its nodes."""
    ids = {bus_id: [bus] for bus, bus_id in enumerate(feeder.bus_ids)}
    for node in np.flatnonzero(feeder.phase).tolist():
        ids.setdefault(feeder.bus_names[node], []).append(node)
    found: dict[int, Column] = {}
    groups = {}
    for column in columns:
        bare = as_id(without_brackets(column.name))
        rest = re.sub(_FILLER, "", bare).strip(" _-.:")
        without_unit = re.sub(r"(?i)[ _][km]?wh?$", "", bare)
        names = (column.name, bare, without_unit, rest)
        spelling = names if feeder.is_balanced else map(str.lower, names)
        bus_id = next((name for name in spelling if name in ids), None)
        if bus_id is None and not (rest.isdigit() or re.match(r"(bus|node) ", words(bare))):
            continue
        where = f'{file_name}, column "{column.name}"'
        groups[column] = ids[bus_id] if bus_id else [feeder.bus_index(rest, where)]
        for bus in groups[column]:
            if found.setdefault(bus, column) is not column:
                raise InputError(
                    f'{file_name}: columns "{found[bus].name}" and "{column.name}" are for the '
                    "same bus. Remove one."
                )
    return groups


def only_column(file_name: str, columns: list[Column], what: Quantity) -> Column:
    """Return the one column that holds the quantity, or raise `InputError`."""
    pattern = rf"\b({what}|demand|power)\b|{_UNIT}"
    likely = [column for column in columns if re.search(pattern, _with_symbols(column.heading))]
    likely = likely or columns
    if len(likely) != 1:
        listed = quoted_names(likely) or f"no column of {what}"
        raise InputError(
            f"{file_name} has {listed}. Give one column named factor, {_COLUMNS_WANTED[what]}."
        )
    return likely[0]


def as_factors(
    series: Series, column: Column, feeder: Feeder, buses: list[int] | None, what: Quantity
) -> FloatArray:
    """Return a column as factors on the nominal power: kW / nominal kW, or kWh / (h × kW)."""
    where = f'{series.file_name}, column "{column.name}"'
    values = series.values_or_nan(column, _MISSING_CODES)
    if np.isnan(values).all():
        raise InputError(f"{where}: there are no numbers in it. Fill it in, or remove it.")
    unit = _unit(series, column, what)
    if unit in _KW_PER_UNIT:
        if unit.endswith("h") and _only_rises(values):
            raise InputError(
                f"{where}: it only ever rises, as a meter's running total does. Give each "
                "interval's energy, or the power in kW."
            )
        nominal_kw = feeder.load_kw[buses or slice(None)].sum()
        if nominal_kw == 0 and np.nanmax(np.abs(values)) > 0:
            raise InputError(f"{where}: the feeder has no load there to scale. Give it one.")
        hours = series.interval_ms / 3.6e6 if unit.endswith("h") else 1.0
        values = values * (_KW_PER_UNIT[unit] / hours / (nominal_kw or 1.0))
    elif unit == "%":
        values = values / 100
    if (largest := np.nanmax(np.abs(values))) > _MAX_FACTOR:
        raise InputError(
            f"{where}: the {what} reaches {largest:,.0f} times the {_NOMINAL[what]}. "
            "Put the right unit in the heading: factor, kW or MW."
        )
    return values


def _only_rises(values: FloatArray) -> bool:
    """Tell whether the values look like a meter's running total."""
    changes = np.diff(values[~np.isnan(values)])
    return bool(len(changes) + 1 >= _MIN_READINGS and changes.min() >= 0 and np.median(changes) > 0)


def _with_symbols(heading: str) -> str:
    """Return a heading's words with units as symbols, such as `kwh` for `kilowatt-hours`."""
    text = words(heading)
    for spelling, symbol in _SPELT_OUT.items():
        text = re.sub(rf"\b({spelling}) hours?\b", f"{symbol}h", text)
        text = re.sub(rf"\b({spelling})\b", symbol, text)
    return text


def _unit(series: Series, column: Column, what: Quantity) -> str:
    """Find the unit in the heading, or else with a note in the file's title or name."""
    stated = re.search(_UNIT, _with_symbols(column.heading))
    if stated and stated[1] in _KW_PER_UNIT:
        return stated[1]
    if "%" in column.heading:
        return "%"
    if stated:
        return "factor"
    if other := re.search(_OTHER_UNIT, column.heading):
        raise InputError(
            f'{series.file_name}, column "{column.name}": {other[1] or other[2]} is not a unit '
            f"that a profile can have. Give the {what} in kW or MW, or as a factor."
        )
    if titled := re.search(_UNIT, _with_symbols(" ".join([*series.statements, series.file_name]))):
        series.notes.append(f"The unit, {titled[1]}, is taken from the file's title or name.")
        return titled[1]
    series.notes.append(
        f"No unit is given: the values are taken as factors on the {_NOMINAL[what]}."
    )
    return "factor"
