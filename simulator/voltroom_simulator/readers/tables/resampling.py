"""Resampling: putting records on an even grid, and taking their means over any steps.

A slot is one interval of the grid. It holds NaN if it has no record. The tolerances for a logger's
jitter are judgements: looser ones would put uneven records in the wrong slots.
"""

import numpy as np
from numpy.typing import ArrayLike

from voltroom_simulator.base.arrays import BoolArray, FloatArray, IntArray

_COMMON_MS = 1000 * np.array([1, 2, 3, 5, 6, 10, 15, 20, 30, 60, 120, 300, 600, 900, 1800, 3600])


def record_interval_ms(times_ms: IntArray) -> int:
    """Return the median spacing of rising times, rounded to a common interval within 3 %."""
    spacings = np.diff(times_ms)
    middle = (len(spacings) - 1) // 2
    return _rounded_ms(np.partition(spacings, middle)[middle : middle + 1]).item()


def _rounded_ms(spacings_ms: IntArray | FloatArray) -> IntArray:
    nearest = _COMMON_MS[np.abs(_COMMON_MS - spacings_ms[:, None]).argmin(axis=1)]
    rounded = np.where(spacings_ms > 1000, np.round(spacings_ms, -3), np.rint(spacings_ms))
    is_common = np.abs(nearest - spacings_ms) <= 0.03 * nearest
    return np.where(is_common, nearest, rounded).astype(np.int64)


def own_intervals_ms(times_ms: IntArray, stamps_end: bool) -> IntArray | None:
    """Return each record's interval if the logger's changed, or else None.

    Four equal spacings in a row establish an interval. A longer spacing beside them is a gap.
    """
    spacings = np.diff(times_ms)
    if len(spacings) < 8 or spacings.max() < 1.25 * spacings.min():
        return None
    if stamps_end:
        own_ms = own_intervals_ms(-times_ms[::-1], False)
        return None if own_ms is None else own_ms[::-1]
    starts = np.append(0, np.flatnonzero(10 * np.abs(np.diff(spacings)) > spacings[1:]) + 1)
    counts = np.diff(starts, append=len(spacings))
    means_ms = np.add.reduceat(spacings, starts) / counts
    is_steady = (counts >= 4) & (means_ms <= 3 * 3_600_000)
    steady_ms = means_ms[is_steady]
    if counts[is_steady].sum() < 0.8 * len(spacings) or steady_ms.max() < 1.25 * steady_ms.min():
        return None
    in_force_ms = _rounded_ms(steady_ms)[np.maximum(np.cumsum(is_steady) - 1, 0)]
    runs_ms = np.where(is_steady, in_force_ms, np.minimum(in_force_ms, means_ms.astype(np.int64)))
    return np.append(np.repeat(runs_ms, counts), in_force_ms[-1])


def durations_ms(times_ms: IntArray, stamps_end: bool) -> IntArray | int:
    """Return the time over which each record's energy was counted."""
    if (own_ms := own_intervals_ms(times_ms, stamps_end)) is not None:
        return own_ms
    interval_ms, spacings = record_interval_ms(times_ms), np.diff(times_ms)
    if _is_regular(spacings, interval_ms):
        return interval_ms
    is_gap = spacings > max(1000 * default_max_gap_s(0.0), 3 * interval_ms)
    spacings = np.where(is_gap, interval_ms, spacings)
    return np.insert(spacings, 0 if stamps_end else len(spacings), interval_ms)


def _is_regular(spacings_ms: IntArray, interval_ms: int) -> bool:
    steps = spacings_ms / interval_ms
    whole = np.rint(steps)
    return bool(((np.abs(steps - whole) < 0.2) & (whole >= 1)).sum() >= 0.98 * len(steps))


class EvenGrid:
    """Equal slots that span some records, counted from the first record.

    The records are regular if 98 % of their spacings are within 0.2 of a whole number of slots.
    Otherwise the slots last a minute at most, and each value holds until the next. Where the
    records have intervals of their own that differ, each holds for its own.
    """

    def __init__(
        self,
        times_ms: IntArray,
        file_interval_ms: int,
        is_on_change: bool,
        own_ms: IntArray | None = None,
    ) -> None:
        self._times_ms = times_ms
        self._own_ms = own_ms if own_ms is not None and np.ptp(own_ms) else None
        if own_ms is not None:
            usual, counts = np.unique(own_ms, return_counts=True)
            usual = usual[counts >= min(3, counts.max())]
            common_ms = int(np.gcd.reduce(usual))
            self.interval_ms = (
                common_ms if 4 * common_ms >= usual[0] else min(usual.item(0), 60_000)
            )
        else:
            is_long = len(times_ms) > 12
            self.interval_ms = record_interval_ms(times_ms) if is_long else file_interval_ms
        skips_repeats = is_on_change and self.slot_count > len(times_ms)
        self.is_regular = _is_regular(np.diff(times_ms), self.interval_ms) and not skips_repeats
        if not self.is_regular:
            self.interval_ms = min(self.interval_ms, 60_000)

    @property
    def slot_count(self) -> int:
        last_ms = self.interval_ms if self._own_ms is None else self._own_ms.item(-1)
        return round((int(self._times_ms[-1] - self._times_ms[0]) + last_ms) / self.interval_ms)

    @property
    def edges_ms(self) -> IntArray:
        return self._times_ms.item(0) + np.arange(self.slot_count + 1) * self.interval_ms

    def means(self, values: FloatArray, longest_hold_s: float) -> FloatArray:
        """Return each slot's mean. An irregular record holds over no longer a gap than given."""
        known = np.isfinite(values)
        if not known.any():
            return np.full(self.slot_count, np.nan)
        starts_ms = self._times_ms[known]
        if self._own_ms is not None:
            return self.spread(starts_ms, self._own_ms[known], values[known])
        if not self.is_regular:
            holds_ms = np.diff(starts_ms, append=starts_ms[-1] + self.interval_ms)
            holds_ms[holds_ms > 1000 * longest_hold_s] = self.interval_ms
            return self.spread(starts_ms, holds_ms, values[known])
        slots = np.rint((starts_ms - self._times_ms[0]) / self.interval_ms).astype(np.int64)
        records = np.bincount(slots, minlength=self.slot_count)
        totals = np.bincount(slots, values[known], minlength=self.slot_count)
        return divide_or_nan(totals, records, records > 0)

    def spread(
        self, starts_ms: IntArray, holds_ms: IntArray | int, values: FloatArray
    ) -> FloatArray:
        """Return each slot's mean when every value holds for a time, which conserves energy."""
        holds_ms = np.minimum(holds_ms, np.diff(starts_ms, append=starts_ms[-1] + np.max(holds_ms)))
        knots_ms = np.column_stack([starts_ms, starts_ms + holds_ms]).ravel() - self._times_ms[0]
        edges_ms = self.edges_ms - self._times_ms[0]

        def per_slot(amounts: ArrayLike) -> FloatArray:
            totals = np.append(0.0, np.cumsum(amounts)).repeat(2)[1:-1]
            return np.diff(np.interp(edges_ms, knots_ms, totals))

        covered_ms = per_slot(holds_ms)
        return divide_or_nan(per_slot(values * holds_ms), covered_ms, covered_ms > 0.5)


def divide_or_nan(numerator: ArrayLike, denominator: ArrayLike, usable: BoolArray) -> FloatArray:
    """Divide where `usable`, and give NaN elsewhere."""
    quotient = np.full(len(usable), np.nan)
    np.divide(numerator, denominator, out=quotient, where=usable)
    return quotient


def default_max_gap_s(interval_s: float) -> float:
    """Return the longest gap that is interpolated: by judgement, 15 minutes or two records."""
    return max(900.0, 2 * interval_s)


def format_duration(duration_s: float) -> str:
    if duration_s >= 3600:
        return f"{duration_s / 3600:.4g} h"
    return f"{duration_s / 60:.4g} min" if duration_s >= 60 else f"{duration_s:.4g} s"


def true_runs(mask: BoolArray) -> list[list[int]]:
    """Return the start and stop of each run of true values."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2).tolist()


def interpolated(values: FloatArray) -> FloatArray:
    """Fill NaN by linear interpolation, and beyond the ends with the nearest value."""
    known = np.flatnonzero(~np.isnan(values))
    return np.interp(np.arange(len(values)), known, values[known])


class Interpolant:
    """Evenly spaced records [n, columns] as a function of time, which conserves their energy.

    Each record is the mean m over its interval, and time 0 starts the first. The function is
    constant in each interval, or if `smooth` a parabola from the edge value a to b:

      y(u) = m + (a − m)(1 − u)(1 − 3u) + (b − m) u (3u − 2),  for u from 0 to 1

    Beyond the ends it holds the nearest record, unless it loops. It is never negative unless
    `signed`.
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
        """Return the means over `count` steps, [count, columns].

        With one column of records, `offset_s` may be an array, and each offset gives a column.
        """
        times_s = np.arange(count + 1)[:, None] * step_s + offset_s
        position = times_s / self._interval_s
        # Rounding must not move a step's edge into the record before.
        nearest = np.rint(position)
        position = np.where(np.abs(position - nearest) < 1e-9, nearest, position)
        total, columns = self._records.shape
        column = np.arange(columns)
        whole = np.floor(position).astype(np.int64)
        cycles, index = np.divmod(whole, total) if self._loop else (0 * whole, whole)
        index = np.clip(index, 0, total - 1)
        fraction = position - (index + cycles * total)
        if total == 1 or (step_s == self._interval_s and (position == whole).all()):
            return self._records[index[:-1], column]
        # Whole records and parts are differenced apart, so a late short step loses no digits.
        area = np.diff(self._sums[index, column], axis=0) + np.diff(cycles, axis=0) * self._sums[-1]
        area += np.diff(self._area_within(index, column, fraction), axis=0)
        return np.maximum(area * (self._interval_s / step_s), self._floor)

    def ramped(self, offset_s: float, step_s: float, count: int) -> FloatArray:
        """Like `means`, but a record that outlasts a step runs linearly into the next."""
        if self._edges is not None or step_s >= self._interval_s or len(self._records) == 1:
            return self.means(offset_s, step_s, count)
        middles_s = (np.arange(count)[:, None] + 0.5) * step_s + offset_s
        position = middles_s / self._interval_s - 0.5
        total, columns = self._records.shape
        whole = np.floor(position).astype(np.int64)
        before, after = (
            self._records[each % total if self._loop else each.clip(0, total - 1), range(columns)]
            for each in (whole, whole + 1)
        )
        return np.asarray(before + (position - whole) * (after - before))

    def _area_within(self, index: IntArray, column: IntArray, fraction: FloatArray) -> FloatArray:
        mean = self._records[index, column]
        if self._edges is None:
            return mean * fraction
        left, right = self._edges[index, column] - mean, self._edges[index + 1, column] - mean
        u = np.clip(fraction, 0.0, 1.0)
        return mean * fraction + u * (1 - u) * (left * (1 - u) - right * u)


def _edge_values(records: FloatArray, loop: bool, signed: bool) -> FloatArray:
    """Estimate the value between intervals k and k+1 to fourth order.

    (7 (m[k] + m[k+1]) − m[k−1] − m[k+2]) / 12
    """
    ends = ((2, 2), (0, 0))
    if loop:
        padded = np.pad(records, ends, "wrap")
    else:
        padded = np.pad(records, ends, "reflect", reflect_type="odd")
    before, after = padded[1:-2], padded[2:-1]
    edges: FloatArray = (7 * (before + after) - padded[:-3] - padded[3:]) / 12
    if signed:
        return edges
    if not loop:
        before, after = np.vstack([records[:1], records]), np.vstack([records, records[-1:]])
    # A parabola stays non-negative if neither of its ends exceeds three times its mean.
    return np.clip(edges, 0.0, 3 * np.minimum(before, after))
