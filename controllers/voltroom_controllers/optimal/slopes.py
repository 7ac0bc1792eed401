"""The steepest Q(U) and P(U) that real inverters accept, and that keep well short of hunting."""

import numpy as np

from voltroom_simulator.analysis.hunting import HUNTS_AT
from voltroom_simulator.base.arrays import FloatArray, IntArray, compiled
from voltroom_simulator.devices.inverter.response import rest_of_circle

# With a little left for a register's rounding.
STEEPEST_Q_PER_PU = 21.5  # of the rating
NARROWEST_P_PU = 0.0105
_MOST_GAIN = 0.85 * HUNTS_AT
_POWER_ITERATIONS = 8


@compiled
def stable_slopes(
    dv: FloatArray,
    buses: IntArray,
    zone_of: IntArray,
    rated_kw: FloatArray,
    rated_kva: FloatArray,
    floor_kvar: FloatArray,
    idle_dv: FloatArray,
    q_reaction: float,
    p_reaction: float,
) -> tuple[float, float]:
    """Of Q(U) and of P(U), in ratings per pu. `floor_kvar` is the most that each curve absorbs.

    The curves must be calm at the plan, and under a cloud too, where `idle_dv` may be the larger.
    """
    zones = dv.shape[1] // 2
    reach = np.zeros((zones, 2 * zones))  # the most that a zone's terminals move, by dispatch
    by_q, by_p, on_circle = np.zeros(2 * zones), np.zeros(2 * zones), np.zeros(2 * zones)
    for k in range(len(buses)):
        zone = zone_of[k]
        for column in range(2 * zones):
            moved = max(abs(dv[buses[k], column]), abs(idle_dv[k, column]))
            reach[zone, column] = max(reach[zone, column], moved)
        swing_kvar = q_reaction * STEEPEST_Q_PER_PU * rated_kva[k]
        by_q[zones + zone] += swing_kvar
        by_p[zone] += p_reaction * rated_kw[k] / NARROWEST_P_PU
        # On its circle a plant gives up P as it absorbs, which adds to the loop.
        on_circle[zones + zone] += swing_kvar
        p_at_floor_kw = max(rest_of_circle(rated_kva[k], floor_kvar[k]), 1e-6)
        if p_at_floor_kw < rated_kw[k]:
            on_circle[zone] += swing_kvar * min(-floor_kvar[k] / p_at_floor_kw, 3.0)
    allowed, q_gain = _MOST_GAIN - q_reaction, _loop_gain(reach, by_q)
    q_share = allowed / max(allowed, _loop_gain(reach, on_circle), 1.5 * q_gain)  # a third to P(U)
    left = allowed - q_share * q_gain
    return q_share * STEEPEST_Q_PER_PU, left / max(left, _loop_gain(reach, by_p)) / NARROWEST_P_PU


@compiled
def _loop_gain(reach: FloatArray, swing: FloatArray) -> float:
    """An upper bound on the loop's largest eigenvalue (Collatz and Wielandt's), and a close one."""
    zones, gain = len(reach), 0.0
    mode, moved = np.ones(zones), np.zeros(zones)
    for _ in range(_POWER_ITERATIONS + 1):
        gain = 0.0
        for i in range(zones):
            moved[i] = 1e-12
            for j in range(zones):
                loop = reach[i, j] * swing[j] + reach[i, zones + j] * swing[zones + j]
                moved[i] += loop * mode[j]
            gain = max(gain, (moved[i] - 1e-12) / mode[i])
        mode, moved = moved, mode
    return gain
