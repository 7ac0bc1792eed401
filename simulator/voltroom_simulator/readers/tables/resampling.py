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


class Interpolant:
    """Records [n, columns], each the mean over its interval. Time 0 starts the first.

    A smooth curve is a parabola in each interval, continuous at the edges, with the record as its
    mean. Beyond the ends a curve holds the nearest record, unless it loops.
    """

    def __init__(
        self,
        records: FloatArray,
        interval_s: float,
        *,
        smooth: bool = False,
        loop: bool = False,
        signed: bool = False,
    ) -> None:
        self._records = records
        self._interval_s = interval_s
        self._loop = loop
        self._floor = -np.inf if signed else 0.0
        self._sums = np.zeros((len(records) + 1, records.shape[1]))
        np.cumsum(records, axis=0, out=self._sums[1:])
        self._edges = _edge_values(records, loop, signed) if smooth else None

    def means(self, offset_s: float | FloatArray, step_s: float, count: int) -> FloatArray:
        """[count, columns]. A one-column curve also takes many offsets, and gives a column each."""
        times_s = np.arange(count + 1)[:, None] * step_s + offset_s
        place = times_s / self._interval_s
        # Rounding must not move a step's edge into the record before.
        place = np.where(np.abs(place - np.rint(place)) < 1e-9, np.rint(place), place)
        total, columns = self._records.shape
        column = np.arange(columns)
        whole = np.floor(place).astype(np.int64)
        laps, index = np.divmod(whole, total) if self._loop else (0 * whole, whole)
        index = np.clip(index, 0, total - 1)
        part = place - (index + laps * total)
        if total == 1 or (step_s == self._interval_s and (place == whole).all()):
            return self._records[index[:-1], column]
        # Whole records and parts are differenced apart, so a late short step loses no digits.
        area = np.diff(self._sums[index, column], axis=0) + np.diff(laps, axis=0) * self._sums[-1]
        area += np.diff(self._area_within(index, column, part), axis=0)
        means: FloatArray = np.maximum(area * (self._interval_s / step_s), self._floor)
        return means

    def _area_within(self, index: IntArray, column: IntArray, part: FloatArray) -> FloatArray:
        mean = self._records[index, column]
        if self._edges is None:
            return mean * part
        left, right = self._edges[index, column] - mean, self._edges[index + 1, column] - mean
        u = np.clip(part, 0.0, 1.0)
        return mean * part + u * (1 - u) * (left * (1 - u) - right * u)


def _edge_values(records: FloatArray, loop: bool, signed: bool) -> FloatArray:
    """Fourth-order estimates of the value where two intervals meet."""
    ends = ((2, 2), (0, 0))
    padded = (
        np.pad(records, ends, "wrap")
        if loop
        else np.pad(records, ends, "reflect", reflect_type="odd")
    )
    before, after = padded[1:-2], padded[2:-1]
    edges: FloatArray = (7 * (before + after) - padded[:-3] - padded[3:]) / 12
    if signed:
        return edges
    if not loop:
        before, after = np.vstack([records[:1], records]), np.vstack([records, records[-1:]])
    # A parabola stays non-negative if neither of its ends exceeds three times its mean.
    return np.clip(edges, 0.0, 3 * np.minimum(before, after))
