"""Evenly spaced records as a function of time, whose mean over any interval can be asked for."""

import numpy as np

from voltroom_simulator.base.arrays import FloatArray, IntArray


class Curve:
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
