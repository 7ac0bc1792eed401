"""Gaps in a record of sunlight or of a PV plant's output: nights, short gaps and long ones."""

from typing import Literal, NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.readers.tables import resampling

_DAY_S = 86_400.0
_HOUR_S = 3600.0


class Gap(NamedTuple):
    """A run of missing records. A short one is interpolated, and a long one is refused."""

    offset_s: float
    duration_s: float
    kind: Literal["night", "short", "long"]


def fill_gaps(
    w_m2: FloatArray, interval_s: float, noon_s: float, max_gap_s: float
) -> tuple[FloatArray, list[Gap]]:
    """Interpolate short gaps, set nights and long gaps to 0, and return the gaps too.

    `noon_s` is the time from the first slot to any noon. Many loggers record nothing at night, so a
    gap far from noon with dim records beside it is night. Those thresholds are judgements, meant
    never to take a daytime outage for night.
    """
    missing = np.isnan(w_m2)
    if missing.all():
        return np.zeros(len(w_m2)), [Gap(0.0, len(w_m2) * interval_s, "long")]
    filled, gaps = resampling.interpolated(w_m2), []
    for start, stop in resampling.true_runs(missing):
        offset_s, duration_s = start * interval_s, (stop - start) * interval_s
        adjacent_w_m2 = max(w_m2[n] for n in (start - 1, stop) if 0 <= n < len(w_m2))
        after_noon_s = (offset_s - noon_s) % _DAY_S
        from_noon_s = min(after_noon_s, _DAY_S - after_noon_s - duration_s)
        # An hour's mean can be bright although the hour after it is dark.
        dim_w_m2 = 20 + 100 * interval_s / _HOUR_S
        at_an_end = start == 0 or stop == len(w_m2)
        is_night = (from_noon_s > 2 * _HOUR_S and adjacent_w_m2 <= dim_w_m2) or (
            from_noon_s > 4.5 * _HOUR_S and adjacent_w_m2 <= 3.5 * dim_w_m2
        )
        if is_night and (at_an_end or duration_s > resampling.default_max_gap_s(interval_s)):
            gaps.append(Gap(offset_s, duration_s, "night"))
        else:
            gaps.append(Gap(offset_s, duration_s, "short" if duration_s <= max_gap_s else "long"))
        if gaps[-1].kind != "short":
            filled[start:stop] = 0.0
    return filled, gaps
