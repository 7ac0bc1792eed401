"""Records at any times, put on an even grid of slots, with NaN where there is none."""

from collections.abc import Iterator

import numpy as np

from voltroom_simulator.base.arrays import BoolArray, FloatArray, IntArray

_USUAL_MS = 1000 * np.array([1, 2, 3, 5, 6, 10, 15, 20, 30, 60, 120, 300, 600, 900, 1800, 3600])


def record_interval_ms(times_ms: IntArray) -> int:
    """The usual spacing of rising times, without a logger's jitter."""
    spacings = np.diff(times_ms)
    middle = (len(spacings) - 1) // 2
    spacing = int(np.partition(spacings, middle)[middle])
    nearest = int(_USUAL_MS[np.abs(_USUAL_MS - spacing).argmin()])
    if abs(nearest - spacing) <= 0.03 * nearest:
        return nearest
    return round(spacing, -3) if spacing > 1000 else spacing


def is_regular(times_ms: IntArray, interval_ms: int) -> bool:
    """Whether the records keep to one grid, give or take jitter and missing ones."""
    steps = np.diff(times_ms) / interval_ms
    whole = np.rint(steps)
    fits = (np.abs(steps - whole) < 0.2) & (whole >= 1)
    return bool(fits.mean() >= 0.98) if len(steps) else True


def slot_count(times_ms: IntArray, interval_ms: int) -> int:
    return round(int(times_ms[-1] - times_ms[0]) / interval_ms) + 1


def on_grid(times_ms: IntArray, values: FloatArray, interval_ms: int) -> FloatArray:
    """Each record in its nearest slot, counted from the first."""
    count = slot_count(times_ms, interval_ms)
    slots = np.rint((times_ms - times_ms[0]) / interval_ms).astype(np.int64)
    known = np.isfinite(values)
    records = np.bincount(slots[known], minlength=count)
    totals = np.bincount(slots[known], values[known], minlength=count)
    return ratio(totals.astype(np.float64, copy=False), records, records > 0)


def held_on_grid(
    times_ms: IntArray, values: FloatArray, interval_ms: int, longest_hold_ms: float
) -> FloatArray:
    """Each slot's mean, when a value holds until the next one. This keeps the energy."""
    edges_ms = np.arange(slot_count(times_ms, interval_ms) + 1) * interval_ms
    known = np.isfinite(values)
    if not known.any():
        return np.full(len(edges_ms) - 1, np.nan)
    starts_ms = times_ms[known] - times_ms[0]
    holds_ms = np.diff(starts_ms, append=starts_ms[-1] + interval_ms)
    holds_ms = np.where(holds_ms > longest_hold_ms, np.minimum(holds_ms, interval_ms), holds_ms)
    knots_ms = np.column_stack([starts_ms, starts_ms + holds_ms]).ravel()

    def per_slot(amounts: FloatArray) -> FloatArray:
        totals = np.concatenate([[0.0], np.cumsum(amounts)]).repeat(2)[1:-1]
        at_edges: FloatArray = np.interp(edges_ms, knots_ms, totals)
        return np.diff(at_edges)

    covered_ms, area = per_slot(holds_ms.astype(np.float64)), per_slot(values[known] * holds_ms)
    return ratio(area, covered_ms, covered_ms > 0.5)


def ratio(top: FloatArray, bottom: FloatArray | IntArray, usable: BoolArray) -> FloatArray:
    """NaN where it is not usable."""
    quotient = np.full(len(top), np.nan)
    np.divide(top, bottom, out=quotient, where=usable)
    return quotient


def longest_short_gap_s(interval_s: float) -> float:
    return max(900.0, 2 * interval_s)


def spoken(duration_s: float) -> str:
    if duration_s >= 3600:
        return f"{duration_s / 3600:.4g} h"
    return f"{duration_s / 60:.4g} min" if duration_s >= 60 else f"{duration_s:.4g} s"


def runs(mask: BoolArray) -> Iterator[tuple[int, int]]:
    """The start and stop of each stretch of true values."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return zip(edges[::2], edges[1::2], strict=True)


def interpolated(values: FloatArray) -> FloatArray:
    """Straight lines across missing values, and the nearest value beyond the ends."""
    missing = np.isnan(values)
    filled = values.copy()
    if missing.any():
        filled[missing] = np.interp(
            np.flatnonzero(missing), np.flatnonzero(~missing), values[~missing]
        )
    return filled
