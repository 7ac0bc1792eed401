"""Missing records: the night, a short gap that a line may cross, or a long one."""

from typing import Literal, NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.readers.tables.slots import interpolated, longest_short_gap_s, runs

_DAY_S = 86_400.0
_HOUR_S = 3600.0


class Gap(NamedTuple):
    offset_s: float
    duration_s: float
    kind: Literal["night", "short", "long"]


def fill_gaps(
    w_m2: FloatArray, interval_s: float, noon_s: float, max_gap_s: float
) -> tuple[FloatArray, list[Gap]]:
    """Nights and long gaps become 0. `noon_s` is the offset of any noon from the first slot."""
    missing = np.isnan(w_m2)
    if missing.all():
        return np.zeros(len(w_m2)), [Gap(0.0, len(w_m2) * interval_s, "long")]
    filled, gaps = interpolated(w_m2), []
    for start, stop in runs(missing):
        offset_s, duration_s = start * interval_s, (stop - start) * interval_s
        beside_w_m2 = max(w_m2[n] for n in (start - 1, stop) if 0 <= n < len(w_m2))
        after_noon_s = (offset_s - noon_s) % _DAY_S
        from_noon_s = min(after_noon_s, _DAY_S - after_noon_s - duration_s)
        is_short = duration_s <= max_gap_s
        # An hour's mean can be bright although the hour after it is dark.
        dim_w_m2 = 20 + 100 * interval_s / _HOUR_S
        at_an_end = start == 0 or stop == len(w_m2)
        is_night = (from_noon_s > 2 * _HOUR_S and beside_w_m2 <= dim_w_m2) or (
            from_noon_s > 4.5 * _HOUR_S and beside_w_m2 <= 3.5 * dim_w_m2
        )
        if is_night and (at_an_end or duration_s > longest_short_gap_s(interval_s)):
            gaps.append(Gap(offset_s, duration_s, "night"))
        else:
            gaps.append(Gap(offset_s, duration_s, "short" if is_short else "long"))
        if gaps[-1].kind != "short":
            filled[start:stop] = 0.0
    return filled, gaps
