"""The fleet controller's step: estimate, optimise, and send curves through the optimum."""

import numpy as np

from voltroom_controllers.network_copy import without_dark_buses
from voltroom_controllers.optimal.clouds import CloudWatch
from voltroom_controllers.optimal.curves import CurveMaker, Curves
from voltroom_controllers.optimal.estimation import Estimator
from voltroom_controllers.optimal.planning import Planner
from voltroom_controllers.optimal.reasons import explain
from voltroom_controllers.optimal.supervision import Supervision
from voltroom_controllers.optimal.zones import Zones
from voltroom_simulator.arrays import FloatArray
from voltroom_simulator.inverters.commands import Setpoints
from voltroom_simulator.model import Model
from voltroom_simulator.scenario.controller import ControllerSettings
from voltroom_simulator.state import State

# The plan stays this far inside the band, and farther when clouds or noise are about.
MARGIN_PU = 1e-4
_MARGIN_PER_JUMP_PU = 0.003  # for a jump of a plant's whole rating
_NEAR_PU = 0.01


class OptimalController:
    def __init__(self, model: Model, settings: ControllerSettings) -> None:
        self._model, self._settings = model, settings
        self._zones = Zones(model, settings.zones)
        self._estimator = Estimator(model, self._zones, settings.measurements == "terminals")
        self._clouds = CloudWatch(model.plants.rated_kw, model.step_s)
        self._supervision = Supervision(model.plants, model.step_s)
        self._planner = Planner(model, self._zones, settings)
        self._curve_maker = CurveMaker(model, self._zones, settings)
        self._last_step = -1
        self._upper_limit_is_nearer = True
        self._sent: Curves | None = None
        self._p_limit_kw = np.full(len(model.plants.ids), np.inf)  # of the last plan
        self._q_kvar: FloatArray | None = None

    def decide(self, state: State) -> Setpoints:
        plants, supervision = self._model.plants, self._supervision
        if not plants.controlled.any():
            return Setpoints()
        supervision.observe(state, self._sent)
        state = without_dark_buses(state, self._model)
        free = plants.controlled & ~supervision.astray & ~supervision.absent
        available_kw, present = self._present(state)
        steps = max(state.step - self._last_step, 1)
        self._last_step = state.step
        brightest_kw = self._clouds.brightest_kw(available_kw, steps, supervision.absent)
        # Under a cloud the curves let go by themselves, so `energy` can plan for the sun's return
        # at little cost. `deviation` has a target to meet in the shade too.
        is_ready = self._settings.objective == "energy" and self._upper_limit_is_nearer
        offered_kw = brightest_kw if is_ready else available_kw

        count = len(free)
        p_kw, q_kvar = present[:count], present[count:]
        others_kw = p_kw * offered_kw / np.maximum(available_kw, 1e-9)
        planned = np.concatenate(
            [
                np.where(free, np.minimum(offered_kw, self._p_limit_kw), others_kw),
                q_kvar if self._q_kvar is None else np.where(free, self._q_kvar, q_kvar),
            ]
        )
        outlook = self._estimator.outlook(state, present, ~supervision.frozen, planned)
        plan = self._planner.plan(outlook, planned, offered_kw, free, self._band_pu())
        self._q_kvar = plan.q_kvar
        self._p_limit_kw = np.where(free & (plan.p_kw < offered_kw), plan.p_kw, np.inf)
        by_p, total = outlook.dv[:, : self._zones.count], self._zones.total
        lit_pu = plan.solution.v_pu + by_p @ total(brightest_kw - offered_kw)
        shaded_pu = plan.solution.v_pu + by_p @ total(np.minimum(available_kw - plan.p_kw, 0.0))
        low_pu, high_pu = self._model.band_pu
        room_below_pu = max(shaded_pu.min() - low_pu, _NEAR_PU)
        self._upper_limit_is_nearer = high_pu - lit_pu.max() < room_below_pu

        curves = self._curve_maker.through(plan, shaded_pu, available_kw, brightest_kw)
        if self._sent and not free.all():
            # A plant that is planned around keeps its last curves, to come back to.
            curves = curves.keeping(self._sent, ~free)
        self._sent = curves
        why = explain(self._model, self._zones, self._settings.objective, plan, supervision)
        return Setpoints.model_validate({"pv": curves.commands(plants), "why": why})

    def _present(self, state: State) -> tuple[FloatArray, FloatArray]:
        """The sun and the dispatch now. A frozen plant is taken to have its neighbours' sun."""
        frozen, rated_kw = self._supervision.frozen, self._model.plants.rated_kw
        available_kw, p_kw, q_kvar = state.available_kw, state.p_kw, state.q_kvar
        if frozen.any() and not frozen.all() and self._q_kvar is not None:
            share = available_kw[~frozen].sum() / rated_kw[~frozen].sum()
            available_kw = np.where(frozen, share * rated_kw, available_kw)
            p_kw = np.where(frozen, np.minimum(available_kw, self._p_limit_kw), p_kw)
            q_kvar = np.where(frozen, self._q_kvar, q_kvar)
        return available_kw, np.concatenate([p_kw, q_kvar])

    def _band_pu(self) -> tuple[float, float]:
        low_pu, high_pu = self._model.band_pu
        margin_pu = MARGIN_PU + _MARGIN_PER_JUMP_PU * self._clouds.jump_share
        margin_pu += self._estimator.scatter_pu
        margin_pu = min(margin_pu, (high_pu - low_pu) / 8)
        return low_pu + margin_pu, high_pu - margin_pu
