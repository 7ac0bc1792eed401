"""A summary of how a load or output file is read, for a person to check before a run."""

from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np

from voltroom_simulator.base.arrays import FloatArray, IntArray
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.base.table_settings import ProfileSettings
from voltroom_simulator.network.feeder import Feeder
from voltroom_simulator.readers.load import scaling
from voltroom_simulator.readers.load.columns import Quantity
from voltroom_simulator.readers.load.power import PowerRecord, as_sunlit, read_power
from voltroom_simulator.readers.tables import resampling
from voltroom_simulator.readers.tables.resampling import Interpolant
from voltroom_simulator.readers.tables.zones import DAY_MS, date_of, day_number, instant

_MAX_GAPS = 100
"""A judgement that keeps the summary readable. The longest gaps are kept."""


def profile_report(
    settings: ProfileSettings, what: Quantity | None, feeder: Feeder, plot_points: int
) -> tuple[dict[str, Any], FloatArray]:
    """Return the summary for JSON, and the chosen day as `plot_points` means.

    Columns for several buses are added up if they are in kW, and else averaged.
    """
    record = read_power(settings, what, feeder=None if what == "output" else feeder)
    if record.quantity == "output":
        record = as_sunlit(record)
    series, in_kw = record.series, record.is_in_kw(0)
    if series.doubt and in_kw:
        raise InputError(series.doubt)
    values = record.active.sum(axis=1) if in_kw else record.active.mean(axis=1)
    day_of_slot = np.maximum.accumulate(series.local_ms // DAY_MS)
    days = [date_of(number) for number in np.unique(day_of_slot[~np.isnan(values)])]
    if not days:
        raise InputError(f"{series.file_name} has no time at which every column has a value.")
    day = settings.day or _first_full_day(record, values, day_of_slot)
    if day not in days and len(values) * series.interval_ms <= DAY_MS + 3_600_000:
        series.notes.append("The profile is one day long, and plays on any date.")
        day = _first_full_day(record, values, day_of_slot)
    if day not in days:
        raise InputError(
            f"{series.file_name} has no records on {day}. It runs from {days[0]} to {days[-1]}. "
            "Choose one with --day."
        )
    slots = slice(*np.searchsorted(day_of_slot, day_number(day) + np.arange(2)).tolist())
    step_s, zone = series.interval_ms / 1000, series.zone_at(slots.start)
    start = instant(series.start_ms[slots.start], zone)
    shown, gaps = _filled(record, values, slots, start)
    figures = {"peak_factor": shown.max(), "mean_factor": shown.mean()}
    if in_kw:
        figures = {"peak_kw": shown.max(), "energy_kwh": shown.sum() * step_s / 3600}
    reactive = [c.name for channel in record.channels for c in channel.lagging + channel.leading]
    _note_the_size(record, settings, feeder)
    report = {
        "file": series.file_name,
        "quantity": record.quantity,
        "day": day.isoformat(),
        **{key: float(f"{value:.9g}") for key, value in figures.items()},
        "column": ", ".join(channel.name for channel in record.channels),
        "unit": record.units[0] or "factor",
        "cumulative": record.is_cumulative,
        "reactive_column": ", ".join(reactive) if np.isfinite(record.reactive).any() else None,
        "zone": str(zone),
        "stamps": record.stamps,
        "step_s": step_s,
        "start": start.isoformat(),
        "end": _after(start, len(shown) * step_s).isoformat(),
        "days": len(days),
        "first_day": days[0].isoformat(),
        "last_day": days[-1].isoformat(),
        "gaps": gaps,
        "notes": list(dict.fromkeys(series.notes)),
    }
    curve = Interpolant(shown[:, None], step_s, signed=True)
    return report, curve.means(0.0, len(shown) * step_s / plot_points, plot_points)[:, 0]


def _after(start: datetime, seconds: float) -> datetime:
    return (start.astimezone(UTC) + timedelta(seconds=seconds)).astimezone(start.tzinfo)


def _first_full_day(record: PowerRecord, values: FloatArray, day_of_slot: IntArray) -> date:
    """Return the first day that is not all zero, and has about as many records as the fullest."""
    offsets = day_of_slot - day_of_slot[0]
    known = np.bincount(offsets, ~np.isnan(values))
    is_alive = np.bincount(offsets, np.abs(np.nan_to_num(values))) > 0
    whole = min(known.max(), DAY_MS / record.series.interval_ms)
    scores = (known >= 0.99 * whole) * 1 + (known >= 0.5 * whole) * is_alive * 2
    return date_of(day_of_slot[0] + scores.argmax())


def _filled(
    record: PowerRecord, values: FloatArray, slots: slice, start: datetime
) -> tuple[FloatArray, list[dict[str, Any]]]:
    """Return a day's values with short gaps interpolated and long ones zero, and list the gaps."""
    step_s, shown = record.series.interval_ms / 1000, resampling.interpolated(values)[slots]
    gaps: list[dict[str, Any]] = []
    for first, stop in resampling.true_runs(np.isnan(values)):
        if first < slots.stop and stop > slots.start:
            kind = "short" if (stop - first) * step_s <= record.max_gap_s else "long"
            since = _after(start, (first - slots.start) * step_s).isoformat()
            gaps.append({"start": since, "duration_s": (stop - first) * step_s, "kind": kind})
            if kind == "long":
                shown[max(first - slots.start, 0) : stop - slots.start] = 0.0
    for kind, text in (
        ("short", "Filled {} short gap(s) with a straight line."),
        ("long", "Counted {} long gap(s) as zero. A run refuses them, unless max_gap_s is set."),
    ):
        if count := sum(gap["kind"] == kind for gap in gaps):
            record.series.notes.append(text.format(count))
    longest = sorted(gaps, key=lambda gap: gap["duration_s"])[-_MAX_GAPS:]
    return shown, [gap for gap in gaps if gap in longest]


def _note_the_size(record: PowerRecord, settings: ProfileSettings, feeder: Feeder) -> None:
    """Add what a run on this feeder would say of a load's size, or of values with no unit."""
    notes = record.series.notes
    if record.quantity == "output":
        if record.units[0] is None:
            notes.append("No unit is given: the values are shown as factors. --unit sets it.")
        return
    target = scaling.LOAD._replace(nominal=f"load of the feeder {feeder.name}")
    for n, channel in enumerate(record.channels):
        nominal_kw = feeder.load_kw[channel.buses or slice(None)].sum()
        try:
            scaling.factor_per_unit(record, n, settings, target, nominal_kw)
        except InputError as error:
            notes.append(f"A run would refuse it as it is. {error}")
