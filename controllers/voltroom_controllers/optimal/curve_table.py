"""The commands that `optimal` sends, and how they are fitted to an inverter's `curve_limits`."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import BoolArray, FloatArray, IntArray
from voltroom_simulator.model.curve_limits import CurveLimits

_ROOM_PU = 0.0003
"""Curves stay this far inside an inverter's ranges, since registers round to 0.0001 pu."""

STEEPEST_Q_PER_PU = 21.5
"""The steepest Q(U), in kVA per pu. IEEE 1547's default Q of 0.44 over 0.02 pu is a slope of 22,
and this leaves a little for a register's rounding.
"""

Curve = tuple[list[float], list[float]]


class CurveTable(NamedTuple):
    """Every plant's Q(U), P(U) and plain power limit. Points are [plant, point].

    A Q(U) of fewer than six points repeats its last. A limit is infinite where there is none.
    """

    q_v_pu: FloatArray
    q_kvar: FloatArray
    p_v_pu: FloatArray
    p_kw: FloatArray
    q_points: IntArray
    responses_s: FloatArray  # [plant, Q or P]
    optimum_kvar: FloatArray  # for an inverter that takes a plain setpoint and no curve
    p_limit_kw: FloatArray
    optimum_pu: FloatArray  # the terminal's planned voltage

    def keeping(self, other: "CurveTable", plants: BoolArray) -> "CurveTable":
        """These curves, but the other ones for some plants."""
        pairs = zip(other, self, strict=True)
        return CurveTable(*(np.where(plants, new.T, old.T).T.copy() for new, old in pairs))

    def as_sensed(self, gain: FloatArray) -> "CurveTable":
        """The same curves for inverters whose sensors read `gain` times the true voltage."""
        q_v_pu, p_v_pu = gain[:, None] * self.q_v_pu, gain[:, None] * self.p_v_pu
        return self._replace(q_v_pu=q_v_pu, p_v_pu=p_v_pu, optimum_pu=gain * self.optimum_pu)

    def within(self, limits_by_plant: Mapping[int, CurveLimits]) -> "CurveTable":
        """Curves that the inverters accept. A power limit does what a P(U) may no longer do."""
        new = CurveTable._make(each.copy() for each in self)
        for k, limits in limits_by_plant.items():
            q_curve, v_pu = (self.q_v_pu[k].tolist(), self.q_kvar[k].tolist()), self.optimum_pu[k]
            if limits.volt_var_fault(*q_curve, self.responses_s[k, 0]):
                xs, ys = _accepted_volt_var(*q_curve, (v_pu, self.optimum_kvar[k]), limits)
                new.q_points[k], padding = len(xs), self.q_v_pu.shape[1] - len(xs)
                new.q_v_pu[k], new.q_kvar[k] = xs + xs[-1:] * padding, ys + ys[-1:] * padding
            p_curve = _accepted_volt_watt(self.p_v_pu[k].tolist(), self.p_kw[k, 0], limits)
            new.p_v_pu[k], new.p_kw[k] = p_curve
            planned_kw = np.interp(v_pu, self.p_v_pu[k], self.p_kw[k])
            if planned_kw < 0.999 * np.interp(v_pu, *p_curve):
                new.p_limit_kw[k] = min(planned_kw, self.p_limit_kw[k])
        return new


def _accepted_volt_var(
    v_pu: Sequence[float],
    q_kvar: Sequence[float],
    optimum: tuple[float, float],
    limits: CurveLimits,
) -> Curve:
    """A six-point Q(U) as the limits allow it: no steeper, and through the `optimum` (V, Q).

    The slope through the optimum is extended in place of the outer one on its side of the band.
    That leaves a rise below V2, a level middle, and a fall above V3.
    """
    (optimum_pu, optimum_kvar), (top, most, _, least, _, floor) = optimum, q_kvar
    slope = max((q_kvar[k] - q_kvar[k + 1]) / (v_pu[k + 1] - v_pu[k]) for k in (0, 2, 4)) or 1.0
    rise_matters = optimum_pu < sum(limits.v_ref_pu) / 2
    level = optimum_kvar if least < optimum_kvar < most else least if rise_matters else most
    gap_pu = limits.q_gap_pu + _ROOM_PU
    rise, fall = max(top, 0.0) - level, level - min(floor, 0.0)
    rise_slope, fall_slope = (max(min(slope, kvar / gap_pu), 1e-9) for kvar in (rise, fall))
    v2, v3, is_sloped = v_pu[1], v_pu[4], least < most
    if is_sloped and (rise_matters or level < most):
        v2 = optimum_pu + (optimum_kvar - level) / rise_slope
    if is_sloped and (not rise_matters or level > least):
        v3 = optimum_pu + (optimum_kvar - level) / fall_slope

    # The reference goes where the slope that matters more need not move.
    deadband_pu = max(limits.q_deadband_pu - _ROOM_PU, 0.0)
    v_ref_pu = (v2 + v3) / 2
    v_ref_pu = min(v_ref_pu, v2 + deadband_pu) if rise_matters else max(v_ref_pu, v3 - deadband_pu)
    v_ref_pu = _inside(v_ref_pu, *limits.v_ref_pu)
    reach_pu = max(limits.q_reach_pu - _ROOM_PU, gap_pu)
    deadband_pu = min(deadband_pu, reach_pu - gap_pu)
    v2 = min(max(v2, v_ref_pu - deadband_pu), v_ref_pu)
    v3 = max(min(v3, v_ref_pu + deadband_pu), v_ref_pu)
    v1 = max(v2 - max(rise / rise_slope, gap_pu), v_ref_pu - reach_pu)
    v4 = min(v3 + max(fall / fall_slope, gap_pu), v_ref_pu + reach_pu)
    top = max(level + min(rise, rise_slope * (v2 - v1)), 0.0)
    floor = min(level - min(fall, fall_slope * (v4 - v3)), 0.0)
    if limits.q_points >= 4:
        return [v1, v2, v3, v4], [top, level, level, floor]
    # Two points hold one slope, whose Q must pass through zero.
    if rise_matters:
        end_pu = min(v2 + max(level, 0.0) / rise_slope, v_ref_pu + reach_pu)
        return [v1, end_pu], [top, min(level, 0.0)]
    start_pu = max(v3 + min(level, 0.0) / fall_slope, v_ref_pu - reach_pu)
    return [start_pu, v4], [max(level, 0.0), floor]


def _accepted_volt_watt(v_pu: Sequence[float], rated_kw: float, limits: CurveLimits) -> Curve:
    """A P(U) from the rating to nothing, moved into the limits' ranges and made no steeper.

    Where it may not start as late as wanted, it is flatter, so that it curtails no more at its end.
    """
    start_pu = min(max(v_pu[0], limits.p_start_pu[0]), limits.p_start_pu[1])
    start_pu = min(start_pu, limits.p_end_pu - limits.p_gap_pu)
    width_pu = v_pu[1] - v_pu[0]
    end_pu = min(start_pu + max(width_pu, limits.p_gap_pu + _ROOM_PU), limits.p_end_pu)
    curtailed_share = (end_pu - max(start_pu, v_pu[0])) / width_pu
    return [start_pu, end_pu], [rated_kw, rated_kw * (1 - min(max(curtailed_share, 0.0), 1.0))]


def _inside(value: float, low: float, high: float) -> float:
    room = min(_ROOM_PU, (high - low) / 2)
    return min(max(value, low + room), high - room)
