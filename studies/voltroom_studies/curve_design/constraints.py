"""What every designed curve keeps to: its plants' limits, and a margin against hunting."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from voltroom_controllers.local import designed_curves
from voltroom_simulator.analysis.hunting import HUNTS_AT, Loops, steepness
from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.model.commands import Commands
from voltroom_simulator.model.curve_limits import CurveLimits
from voltroom_simulator.model.model import Model
from voltroom_simulator.model.setpoints import UNITY_POWER_FACTOR
from voltroom_simulator.scenario.controller import FixedCurve, FixedCurves

_MOST_GAIN = 0.9 * HUNTS_AT
"""The test is linear, and on ieee33 was seen to put the limit up to a tenth too high."""

_SLOWER, _MOST_TRIES = 1.03, 150
"""Response times are lengthened in steps of 3 %, which reach 90 s from 1 s in this many."""


def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


def within(curve: FixedCurve, limits: CurveLimits | None) -> FixedCurve:
    """The curve of four and two points, with each setting moved to the nearest that is accepted."""
    if limits is None:
        return curve
    (v1, v2, v3, v4), (lowest_pu, highest_pu) = curve.v_pu, limits.v_ref_pu
    deadband_pu, gap_pu, reach_pu = limits.q_deadband_pu, limits.q_gap_pu, limits.q_reach_pu
    v3 = clip(v3, lowest_pu, highest_pu + deadband_pu)
    v2 = clip(v2, max(v3 - deadband_pu, lowest_pu) - deadband_pu, min(v3, highest_pu))
    v_ref_pu = clip((v2 + v3) / 2, lowest_pu, highest_pu)
    v1, v4 = clip(v1, v_ref_pu - reach_pu, v2 - gap_pu), clip(v4, v3 + gap_pu, v_ref_pu + reach_pu)
    kept = slice(-min(limits.q_points, 4), None)  # with fewer points, those for high voltages
    changes: dict[str, Any] = {
        "v_pu": tuple(round(each, 6) for each in (v1, v2, v3, v4))[kept],
        "q_share": curve.q_share[kept],
        "response_s": clip(curve.response_s, *limits.q_response_s),
    }
    if curve.p_v_pu:
        latest_pu = min(limits.p_start_pu[1], limits.p_end_pu - limits.p_gap_pu)
        start_pu = clip(curve.p_v_pu[0], limits.p_start_pu[0], latest_pu)
        end_pu = clip(curve.p_v_pu[1], start_pu + limits.p_gap_pu, limits.p_end_pu)
        changes["p_v_pu"] = round(start_pu, 6), round(end_pu, 6)
        changes["p_response_s"] = clip(curve.p_response_s, *limits.p_response_s)
    return curve.model_copy(update=changes)


def by_limits(model: Model, plants: Sequence[int]) -> Iterator[list[int]]:
    """The plants, in groups that have the same limits and so can share a curve."""
    limits = model.plants.curve_limits
    for each in dict.fromkeys(limits[k] for k in plants):
        yield [k for k in plants if limits[k] == each]


class Stabiliser:
    """Lengthens the response times of curves until they cannot hunt.

    A plant with no delay of its own is taken to have `assumed_delay_s`, as a real one would.
    """

    def __init__(self, model: Model, delays_s: FloatArray, assumed_delay_s: float) -> None:
        self.model = model
        self._loops = Loops(model, assumed_delay_s, np.where(delays_s, delays_s, assumed_delay_s))

    def stable(self, curves: FixedCurves) -> FixedCurves | None:
        """None if they would hunt even at the longest response times that their plants accept."""
        if self.gain(curves) < _MOST_GAIN:
            return curves
        hunts, settles = 0, _MOST_TRIES
        if self.gain(self.slowest(curves)) >= _MOST_GAIN:
            return None
        while settles - hunts > 1:
            middle = (hunts + settles) // 2
            is_stable = self.gain(self._slower(curves, middle)) < _MOST_GAIN
            hunts, settles = (hunts, middle) if is_stable else (middle, settles)
        return self._slower(curves, settles)

    def slowest(self, curves: FixedCurves) -> FixedCurves:
        return self._slower(curves, _MOST_TRIES)

    def _slower(self, curves: FixedCurves, times: int) -> FixedCurves:
        slower = []
        for curve in curves.curve:
            assert curve.plants
            limits = self.model.plants.curve_limits[self.model.index("pv", curve.plants[0])]
            limits = limits or CurveLimits()
            q_s = min(round(curve.response_s * _SLOWER**times, 1), limits.q_response_s[1])
            p_s = min(round(curve.p_response_s * _SLOWER**times, 1), limits.p_response_s[1])
            changes = {"response_s": q_s} | ({"p_response_s": p_s} if curve.p_v_pu else {})
            slower.append(curve.model_copy(update=changes))
        return FixedCurves(curve=tuple(slower))

    def gain(self, curves: FixedCurves) -> float:
        """The fleet's α + gain, as `Loops` defines it."""
        commands = designed_curves(self.model, curves).commands
        by_id = {each: commands.get(each, UNITY_POWER_FACTOR) for each in self.model.plants.ids}
        rows, plants = Commands.of(self.model, "pv", by_id).rows, self.model.plants
        slopes, responses_s = steepness(rows)
        if not slopes.any():
            return 0.0
        # At the kVA limit Q(U) moves P too, by |Q| / P for each kvar, and then P(U) does not act.
        q_kvar = np.maximum(-rows["q_curve_y"].min(axis=1), 0.0)
        p_kw = np.sqrt(np.maximum(plants.rated_kva**2 - q_kvar**2, 1e-6))
        at_limit = np.array([slopes[1] * q_kvar / p_kw * (p_kw < plants.rated_kw), slopes[1]])
        gain = self._loops.worst(slopes, responses_s).gain
        return (
            max(gain, self._loops.worst(at_limit, responses_s[[1, 1]]).gain)
            if q_kvar.any()
            else gain
        )
