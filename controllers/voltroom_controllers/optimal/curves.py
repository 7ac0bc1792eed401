"""Turning an optimum into curves, so that each inverter answers a cloud by itself."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from voltroom_controllers.optimal.planning import Plan
from voltroom_controllers.optimal.zones import Zones
from voltroom_simulator.arrays import BoolArray, FloatArray
from voltroom_simulator.hunting import HUNTS_AT, loop_gain, reaction
from voltroom_simulator.inverters.ratings import Ratings
from voltroom_simulator.model import Model
from voltroom_simulator.scenario.controller import ControllerSettings

# What real inverters accept, with a little left for a register's rounding.
STEEPEST_Q_PER_PU = 21.5  # of the rating
NARROWEST_P_PU = 0.0105
_LEAST_SPACING_PU = 0.0002
_Q_RESPONSE_DELAYS, _P_RESPONSE_DELAYS = 7.0, 15.0  # response times, in inverter delays
_MOST_GAIN = 0.85 * HUNTS_AT
# Q(U) has reached this share of the rating, either way, this far inside the band.
_GUARD_SHARE, _GUARD_PU = 0.45, 0.002
_FLOOR_SHARE = 0.6  # absorbing more would cost more real power than P(U) does


@dataclass(frozen=True)
class Curves:
    """Points are [plant, point]."""

    optimum_kvar: FloatArray
    q_v_pu: FloatArray
    q_kvar: FloatArray
    p_v_pu: FloatArray
    p_kw: FloatArray
    q_response_s: float
    p_response_s: float

    def keeping(self, older: "Curves", plants: BoolArray) -> "Curves":
        """These curves, but the older ones for some plants."""
        kept = {}
        for name in ("optimum_kvar", "q_v_pu", "q_kvar", "p_v_pu", "p_kw"):
            kept[name] = getattr(self, name).copy()
            kept[name][plants] = getattr(older, name)[plants]
        return replace(self, **kept)

    def commands(self, ratings: Ratings) -> dict[str, Any]:
        """The `pv` table of a setpoints message."""
        tables = (self.optimum_kvar, self.q_v_pu, self.q_kvar, self.p_v_pu, self.p_kw)
        rows = zip(ratings.ids, ratings.controlled, *(t.tolist() for t in tables), strict=True)
        return {
            plant_id: {
                "q_kvar": optimum_kvar,
                "priority": "q",
                "volt_var": {"v_pu": q_v_pu, "q_kvar": q_kvar, "response_s": self.q_response_s},
                "volt_watt": {"v_pu": p_v_pu, "p_kw": p_kw, "response_s": self.p_response_s},
            }
            for plant_id, controlled, optimum_kvar, q_v_pu, q_kvar, p_v_pu, p_kw in rows
            if controlled
        }


class CurveMaker:
    def __init__(self, model: Model, zones: Zones, settings: ControllerSettings) -> None:
        self._zones, self._ratings = zones, zones.plants
        self._band_pu, self._settings = model.band_pu, settings
        # A slower response allows a steeper curve, and costs nothing while it fits in a step.
        slowness = max(settings.inverter_delay_s, min(model.step_s / 20, 4.0))
        self._q_response_s = max(_Q_RESPONSE_DELAYS * slowness, 1.0)
        self._p_response_s = max(_P_RESPONSE_DELAYS * slowness, 1.0)

    def through(
        self, plan: Plan, shaded_pu: FloatArray, available_kw: FloatArray, brightest_kw: FloatArray
    ) -> Curves:
        """`shaded_pu` is the plan's voltages if the sun stays as it is now."""
        ratings, count = self._ratings, len(plan.free)
        p_kw, q_kvar, dv = plan.p_kw, plan.q_kvar, plan.task.outlook.dv
        v_pu = plan.solution.v_pu[self._zones.buses]
        floor_kvar = np.minimum(
            -_FLOOR_SHARE * ratings.rated_kva, q_kvar - 0.05 * ratings.rated_kva
        )
        floor_kvar = np.maximum(floor_kvar, -ratings.q_max_kvar)
        q_slope, p_slope = self._stable_slopes(dv, floor_kvar)

        # The stretch through the optimum runs between these two.
        room_kvar = ratings.q_room_kvar(brightest_kw)
        if self._settings.objective == "energy":
            most_kvar = least_kvar = np.clip(plan.least_loss_q_kvar, -room_kvar, room_kvar)
        else:
            most_kvar = ratings.q_room_kvar(available_kw)
            least_kvar = -room_kvar
        most_kvar, least_kvar = np.maximum(most_kvar, q_kvar), np.minimum(least_kvar, q_kvar)

        # The guards stand where a plant's terminal would be as the worst bus meets a limit.
        low_pu = self._terminal_limit_pu(dv, shaded_pu, side=0)
        high_pu = self._terminal_limit_pu(dv, plan.solution.v_pu, side=1)
        left_pu = v_pu - (most_kvar - q_kvar) / q_slope
        right_pu = v_pu + (q_kvar - least_kvar) / q_slope
        top_kvar = np.maximum(ratings.q_room_kvar(available_kw), most_kvar)
        floor_kvar = np.minimum(floor_kvar, least_kvar)
        low_width_pu = np.maximum((top_kvar - most_kvar) / q_slope, _LEAST_SPACING_PU)
        high_width_pu = np.maximum((least_kvar - floor_kvar) / q_slope, _LEAST_SPACING_PU)
        right_pu = np.maximum(right_pu, left_pu + _LEAST_SPACING_PU)
        low_knee_pu = low_pu + _GUARD_PU + np.maximum(self._guard_kvar() - most_kvar, 0.0) / q_slope
        low_knee_pu = np.minimum(low_knee_pu, left_pu - _LEAST_SPACING_PU)
        high_knee_pu = high_pu - _GUARD_PU - (least_kvar + self._guard_kvar()) / q_slope
        high_knee_pu = np.maximum(high_knee_pu, right_pu + _LEAST_SPACING_PU)
        q_v_pu = [low_knee_pu - low_width_pu, low_knee_pu, left_pu, right_pu, high_knee_pu]
        q_v_pu.append(high_knee_pu + high_width_pu)

        # P(U) passes through the planned P: at the planned voltage if it bites, else at the limit.
        # A full branch does not show in the voltage, so behind one the planned P is a ceiling.
        unlimited_kw = np.minimum(plan.offered_kw, ratings.rest_of_circle(q_kvar))
        bites = p_kw < unlimited_kw - 1e-4 * ratings.rated_kw
        capped = bites & self._behind_a_full_branch(plan)
        top_kw = np.where(capped, p_kw, ratings.rated_kw)
        through_pu = np.where(bites & ~capped, v_pu, np.maximum(v_pu, high_pu))
        knee_pu = through_pu - (top_kw - p_kw) / p_slope
        p_v_pu = [knee_pu, knee_pu + ratings.rated_kw / p_slope]
        return Curves(
            q_kvar,
            np.array(q_v_pu).T,
            np.array([top_kvar, most_kvar, most_kvar, least_kvar, least_kvar, floor_kvar]).T,
            np.array(p_v_pu).T,
            np.array([top_kw, np.zeros(count)]).T,
            self._q_response_s,
            self._p_response_s,
        )

    def _behind_a_full_branch(self, plan: Plan) -> BoolArray:
        if not len(full := plan.solution.full_branches):
            return np.zeros(len(plan.free), np.bool_)
        return plan.task.outlook.carries[full].any(axis=0)[self._zones.of]

    def _guard_kvar(self) -> FloatArray:
        return np.minimum(_GUARD_SHARE * self._ratings.rated_kva, self._ratings.q_max_kvar)

    def _terminal_limit_pu(self, dv: FloatArray, v_pu: FloatArray, side: int) -> FloatArray:
        """Each plant's voltage at which its own P takes the worst bus to a side of the band."""
        buses, limit_pu, outward = self._zones.buses, self._band_pu[side], 2 * side - 1
        worst, zone = int(np.argmax(outward * v_pu)), self._zones.of
        own = np.maximum(np.abs(dv[buses, zone]), 1e-15)
        coupling = np.clip(dv[worst, zone] / own, 1e-3, 1.0)
        room_pu = np.minimum(
            outward * (limit_pu - v_pu[buses]), outward * (limit_pu - v_pu[worst]) / coupling
        )
        return v_pu[buses] + outward * room_pu

    def _stable_slopes(
        self, dv: FloatArray, floor_kvar: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The steepest Q(U) and P(U), per pu, that keep well short of hunting."""
        ratings, delay_s, count = self._ratings, self._settings.inverter_delay_s, self._zones.count
        dv, total = self._zones.largest(np.abs(dv[self._zones.buses])), self._zones.total
        dv_dp, dv_dq = dv[:, :count], dv[:, count:]
        q_reaction = reaction(delay_s, self._q_response_s)
        allowed = _MOST_GAIN - q_reaction
        q_slope = STEEPEST_Q_PER_PU * ratings.rated_kva
        p_slope = ratings.rated_kw / NARROWEST_P_PU
        # On its circle a plant gives up P as it absorbs, which adds to the loop.
        p_at_floor_kw = np.sqrt(np.maximum(ratings.rated_kva**2 - floor_kvar**2, 1e-9))
        yielding = np.minimum(-floor_kvar / p_at_floor_kw, 3.0) * (p_at_floor_kw < ratings.rated_kw)
        q_loop = dv_dq * total(q_reaction * q_slope)
        on_circle = loop_gain(q_loop + dv_dp * total(q_reaction * q_slope * yielding))
        q_gain = loop_gain(q_loop)
        q_share = allowed / max(allowed, on_circle, 1.5 * q_gain)  # leaves a third to P(U)
        p_gain = loop_gain(dv_dp * total(reaction(delay_s, self._p_response_s) * p_slope))
        left = allowed - q_share * q_gain
        return q_share * q_slope, left / max(left, p_gain) * p_slope
