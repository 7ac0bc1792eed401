"""Turning an optimum into curves, so that each inverter answers a cloud by itself."""

import numpy as np

from voltroom_controllers.optimal.curve_synthesis import SCALE_PU, draw
from voltroom_controllers.optimal.planning import Plan
from voltroom_controllers.optimal.slopes import NARROWEST_P_PU
from voltroom_controllers.optimal.zones import Zones
from voltroom_simulator.analysis.hunting import reaction
from voltroom_simulator.base.arrays import BoolArray, FloatArray, IntArray, compiled
from voltroom_simulator.base.errors import NoSolutionError
from voltroom_simulator.model.curve_table import CurveTable
from voltroom_simulator.model.model import Model
from voltroom_simulator.scenario.controller import ControllerSettings

_Q_RESPONSE_DELAYS, _P_RESPONSE_DELAYS = 7.0, 15.0  # response times, in inverter delays


class CurveMaker:
    def __init__(self, model: Model, zones: Zones, settings: ControllerSettings) -> None:
        self._zones = zones
        self._is_for_energy = settings.objective == "energy"
        # A slower response allows a steeper curve, and costs nothing while it fits in a step.
        delay_s = settings.inverter_delay_s
        slowness = max(delay_s, min(model.step_s / 20, 4.0))
        delays = _Q_RESPONSE_DELAYS, _P_RESPONSE_DELAYS
        self._responses_s = [max(each * slowness, 1.0) for each in delays]
        q_reaction, p_reaction = (reaction(delay_s, each_s) for each_s in self._responses_s)
        fleet = zones.buses, zones.of, *zones.plants
        self._fixed = *fleet, *model.band_pu, q_reaction, p_reaction, self._is_for_energy
        self._q_shares = zones.shares[len(zones.of) :]
        self._uncapped = np.zeros(len(zones.of), np.bool_)

    def through(
        self,
        plan: Plan,
        shaded_pu: FloatArray,
        available_kw: FloatArray,
        brightest_kw: FloatArray,
        idle_dv: FloatArray,
    ) -> CurveTable:
        """`shaded_pu` is the plan's voltages if the sun stays as it is now."""
        zones, outlook = self._zones, plan.task.outlook
        rest_kvar = plan.q_kvar
        if self._is_for_energy:
            losses = outlook.loss_curvature, outlook.loss_gradient, outlook.dispatch
            rest_kvar = _least_loss_q_kvar(*losses, zones.of, self._q_shares)
        voltages = outlook.dv, idle_dv, plan.solution.v_pu, shaded_pu
        powers = plan.p_kw, plan.q_kvar, rest_kvar, plan.offered_kw, available_kw, brightest_kw
        given = *voltages, *powers, self._behind_a_full_branch(plan), *self._fixed
        q_v_pu, q_kvar, p_v_pu, p_kw, is_on_the_scale = draw(*given)
        if not is_on_the_scale:
            q_v_pu, q_kvar = _cut_to_the_scale(q_v_pu, q_kvar)
            p_v_pu, p_kw = _cut_to_the_scale(p_v_pu, p_kw)
        return CurveTable(plan.q_kvar, q_v_pu, q_kvar, p_v_pu, p_kw, *self._responses_s)

    def _behind_a_full_branch(self, plan: Plan) -> BoolArray:
        if not (loadings := plan.task.outlook.loadings):
            return self._uncapped
        return loadings.carries[plan.full_branches][:, self._zones.of].sum(axis=0) > 0


@compiled
def _least_loss_q_kvar(
    loss_curvature: FloatArray,
    loss_gradient: FloatArray,
    dispatch: FloatArray,
    zone_of: IntArray,
    shares: FloatArray,
) -> FloatArray:
    """By plant, were there no limit to the voltage. Gauss-Jordan: a curvature needs no pivots."""
    count = len(dispatch) // 2
    matrix, q_kvar = np.zeros((count, count)), np.zeros(count)
    for i in range(count):
        q_kvar[i] = -loss_gradient[count + i]
        for j in range(count):
            matrix[i, j] = loss_curvature[count + i, count + j]
            q_kvar[i] += matrix[i, j] * dispatch[count + j]
        matrix[i, i] = 1.01 * matrix[i, i] + 1e-15
    for i in range(count):
        for row in range(count):
            if row != i:
                factor = matrix[row, i] / matrix[i, i]
                q_kvar[row] -= factor * q_kvar[i]
                for j in range(i, count):
                    matrix[row, j] -= factor * matrix[i, j]
    by_plant_kvar = np.zeros(len(zone_of))
    for k, zone in enumerate(zone_of):
        by_plant_kvar[k] = shares[k] * q_kvar[zone] / matrix[zone, zone]
    return by_plant_kvar


def _cut_to_the_scale(v_pu: FloatArray, values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """A plant far too large for its feeder gets curves so wide that their ends must be cut off."""
    lowest_pu, highest_pu = SCALE_PU
    if not np.isfinite(v_pu).all():
        raise NoSolutionError("the feeder is too near collapse to draw curves for")
    apart_pu = NARROWEST_P_PU * np.arange(v_pu.shape[1])
    cut_pu = np.clip(v_pu, lowest_pu + apart_pu, highest_pu - apart_pu[::-1])
    return cut_pu, np.array([np.interp(*each) for each in zip(cut_pu, v_pu, values, strict=True)])
