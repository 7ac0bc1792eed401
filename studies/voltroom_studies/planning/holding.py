"""Generators that hold their voltage within a reactive limit, in many samples at once."""

from typing import NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import FloatArray, IntArray, compiled

_SWEEPS = 100
_SETTLED_PU = 1e-9


class Holders(NamedTuple):
    """Each is [sample, holder]."""

    bus: IntArray
    v_pu: FloatArray
    q_max_kvar: FloatArray


@compiled
def move_toward_setpoints(
    dv_dq: FloatArray,
    place: IntArray,
    gap_pu: FloatArray,
    q_max_kvar: FloatArray,
    q_kvar: FloatArray,
) -> FloatArray:
    """Close the gaps on a linear model, by Gauss-Seidel. Returns how far each sample moved, in pu.

    `place` is each holder's row in `dv_dq`. `gap_pu` and `q_kvar` are changed in place.
    """
    moved_pu = np.zeros(len(place))
    for row in range(len(place)):
        at, gap, q = place[row], gap_pu[row], q_kvar[row]
        for _ in range(_SWEEPS):
            largest_pu = 0.0
            for k in range(len(at)):
                own, most = dv_dq[at[k], at[k]], q_max_kvar[row, k]
                change = min(max(q[k] + gap[k] / own, -most), most) - q[k]
                q[k] += change
                for other in range(len(at)):
                    gap[other] -= dv_dq[at[k], at[other]] * change
                largest_pu = max(largest_pu, abs(own * change))
            moved_pu[row] = max(moved_pu[row], largest_pu)
            if largest_pu < max(_SETTLED_PU, 1e-3 * moved_pu[row]):
                break
    return moved_pu
