"""The fleet controller's step: estimate, optimise, and send curves through the optimum."""

import numpy as np

from voltroom_controllers.network_copy import without_de_energised_buses
from voltroom_controllers.optimal.clouds import CloudWatch
from voltroom_controllers.optimal.curves import CurveMaker
from voltroom_controllers.optimal.estimator import Estimator
from voltroom_controllers.optimal.explanation import explain
from voltroom_controllers.optimal.monitoring import Supervision
from voltroom_controllers.optimal.planning import Plan, Planner
from voltroom_controllers.optimal.qp_inputs import HIGH
from voltroom_controllers.optimal.zones import Zones
from voltroom_simulator.base.arrays import BoolArray, FloatArray, IntArray, compiled
from voltroom_simulator.model.curve_table import CurveTable
from voltroom_simulator.model.model import Model
from voltroom_simulator.model.setpoints import Setpoints, default_valid_s
from voltroom_simulator.model.state import State
from voltroom_simulator.scenario.controller import ControllerSettings

# The plan stays this far inside the band, and farther when clouds or noise are about.
MARGIN_PU = 1e-4
_MARGIN_PER_JUMP_PU = 0.003  # for a jump of a plant's whole rating
_NEAR_PU = 0.01
# What recent clouds carried past the plan is kept clear too, up to this for a whole rating's jump.
_OVERSHOOT_PER_JUMP_PU = 0.03
_OVERSHOOT_HALF_LIFE_S, _OVERSHOOT_LEARNING_S = 900.0, 10.0
_UNCUT_SHARE = 0.99999  # of the sun: at its circle's corner, rounding alone takes a little
# If states come seldom, setpoints last for this many such gaps, up to this many default lives.
_VALID_GAPS, _MOST_LIVES = 4, 10


class OptimalController:
    def __init__(self, model: Model, settings: ControllerSettings) -> None:
        self._model, self._settings = model, settings
        self._zones = Zones(model, settings.zones)
        self._estimator = Estimator(model, self._zones, settings.measurements == "terminals")
        self._clouds = CloudWatch(model.plants.rated_kw, model.step_s)
        self._supervision = Supervision(model.plants, model.step_s)
        self._planner = Planner(model, self._zones, settings)
        self._curve_maker = CurveMaker(model, self._zones, settings)
        self._has_work = bool(model.plants.controlled.any())
        self._last_step: int | None = None
        self._life_s = default_valid_s(model.step_s)
        self._upper_limit_is_nearer = True
        self._overshoot_pu = 0.0
        self._plan: Plan | None = None
        self._sent: CurveTable | None = None

    def decide(self, state: State) -> Setpoints:
        curves = self.compute(state)
        if not (isinstance(curves, CurveTable) and self._plan):
            return Setpoints()
        model, objective = self._model, self._settings.objective
        why = explain(model, self._zones, objective, self._plan, self._supervision)
        return curves.setpoints(model.plants, why)

    def compute(self, state: State) -> CurveTable | Setpoints:
        """The decision itself, with no message around it and no reasons."""
        if not self._has_work:
            return Setpoints()
        supervision, zones, before = self._supervision, self._zones, self._plan
        steps = 1 if self._last_step is None else max(state.step - self._last_step, 1)
        self._last_step = state.step
        supervision.observe(state, self._sent)
        state, free = without_de_energised_buses(state, self._model), supervision.free
        available_kw, present = self._present(state)
        brightest_kw = self._clouds.brightest_kw(available_kw, steps, supervision.absent)
        # Under a cloud the curves let go by themselves, so `energy` can plan for the sun's return
        # at little cost. `deviation` has a target to meet in the shade too.
        is_ready = self._settings.objective == "energy" and self._upper_limit_is_nearer
        offered_kw = brightest_kw if is_ready else available_kw

        last = (before.p_kw, before.q_kvar, before.offered_kw) if before else self._no_plan(state)
        start = _carried_on(*last, present, available_kw, offered_kw, free)
        outlook = self._estimator.outlook(state, present, ~supervision.frozen, start)
        if before and before.solution.slack[HIGH] < MARGIN_PU:
            self._learn_overshoot(steps * self._model.step_s)
        plan = self._plan = self._planner.plan(outlook, start, offered_kw, free, self._band_pu())
        shaded_pu, lowest_pu, highest_pu = _in_shade_and_sun(
            *(plan.solution.v_pu, outlook.dv, zones.of, plan.p_kw),
            *(available_kw, offered_kw, brightest_kw),
        )
        low_pu, high_pu = self._model.band_pu
        self._upper_limit_is_nearer = high_pu - highest_pu < max(lowest_pu - low_pu, _NEAR_PU)

        curves = self._curve_maker.through(
            plan, shaded_pu, available_kw, brightest_kw, self._estimator.idle_dv
        )
        if self._sent and np.count_nonzero(free) < len(free):
            # A plant that is planned around keeps its last curves, to come back to.
            curves = curves.keeping(self._sent, ~free)
        if (gaps_s := _VALID_GAPS * steps * self._model.step_s) > self._life_s:
            curves = curves._replace(valid_s=min(gaps_s, _MOST_LIVES * self._life_s))
        self._sent = curves
        return curves

    def _no_plan(self, state: State) -> tuple[FloatArray, FloatArray, FloatArray]:
        return state.p_kw, state.q_kvar, state.p_kw

    def _present(self, state: State) -> tuple[FloatArray, FloatArray]:
        """The sun and the dispatch now. A frozen plant is taken to have its neighbours' sun."""
        frozen, rated_kw = self._supervision.frozen, self._model.plants.rated_kw
        available_kw, p_kw, q_kvar = state.available_kw, state.p_kw, state.q_kvar
        if (plan := self._plan) and 0 < np.count_nonzero(frozen) < len(frozen):
            share = available_kw[~frozen].sum() / rated_kw[~frozen].sum()
            available_kw = np.where(frozen, share * rated_kw, available_kw)
            limit_kw = np.where(plan.p_kw < _UNCUT_SHARE * plan.offered_kw, plan.p_kw, np.inf)
            p_kw = np.where(frozen, np.minimum(available_kw, limit_kw), p_kw)
            q_kvar = np.where(frozen, plan.q_kvar, q_kvar)
        return available_kw, np.concatenate([p_kw, q_kvar])

    def _learn_overshoot(self, elapsed_s: float) -> None:
        """Shade can be worse than sun: a shaded plant lets go of Q that a sunny one relied on."""
        kept_pu = self._overshoot_pu * 0.5 ** (elapsed_s / _OVERSHOOT_HALF_LIFE_S)
        beyond_pu = self._estimator.highest_pu - (self._model.band_pu[1] - 3 * MARGIN_PU)
        learnt_pu = max(beyond_pu, 0.0) * min(elapsed_s / _OVERSHOOT_LEARNING_S, 1.0)
        most_pu = _OVERSHOOT_PER_JUMP_PU * self._clouds.jump_share
        self._overshoot_pu = min(kept_pu + learnt_pu, most_pu)

    def _band_pu(self) -> tuple[float, float]:
        low_pu, high_pu = self._model.band_pu
        margin_pu = MARGIN_PU + _MARGIN_PER_JUMP_PU * self._clouds.jump_share
        margin_pu += self._estimator.scatter_pu
        margin_pu = min(margin_pu, widest_pu := (high_pu - low_pu) / 8)
        return low_pu + margin_pu, high_pu - min(margin_pu + self._overshoot_pu, widest_pu)


@compiled
def _carried_on(
    planned_kw: FloatArray,
    planned_kvar: FloatArray,
    planned_sun_kw: FloatArray,
    present: FloatArray,
    available_kw: FloatArray,
    offered_kw: FloatArray,
    free: BoolArray,
) -> FloatArray:
    """The dispatch in the offered sun, if free plants keep the last plan and others their ways."""
    count = len(free)
    start = np.zeros(2 * count)
    for k in range(count):
        if free[k]:
            was_cut = planned_kw[k] < _UNCUT_SHARE * planned_sun_kw[k]
            start[k] = min(offered_kw[k], planned_kw[k]) if was_cut else offered_kw[k]
            start[count + k] = planned_kvar[k]
        else:
            start[k] = present[k] * offered_kw[k] / max(available_kw[k], 1e-9)
            start[count + k] = present[count + k]
    return start


@compiled
def _in_shade_and_sun(
    v_pu: FloatArray,
    dv: FloatArray,
    zone_of: IntArray,
    p_kw: FloatArray,
    available_kw: FloatArray,
    offered_kw: FloatArray,
    brightest_kw: FloatArray,
) -> tuple[FloatArray, float, float]:
    """A plan's voltages if the sun stays as it is, their lowest, and the highest if it clears."""
    zones = dv.shape[1] // 2
    less_kw, more_kw, shaded_pu = np.zeros(zones), np.zeros(zones), np.zeros(len(v_pu))
    for k in range(len(p_kw)):
        less_kw[zone_of[k]] += min(available_kw[k] - p_kw[k], 0.0)
        more_kw[zone_of[k]] += brightest_kw[k] - offered_kw[k]
    lowest_pu, highest_pu = np.inf, 0.0
    for bus in range(len(v_pu)):
        shaded = lit = v_pu[bus]
        for zone in range(zones):
            shaded, lit = (
                shaded + dv[bus, zone] * less_kw[zone],
                lit + dv[bus, zone] * more_kw[zone],
            )
        shaded_pu[bus], lowest_pu, highest_pu = shaded, min(lowest_pu, shaded), max(highest_pu, lit)
    return shaded_pu, lowest_pu, highest_pu
