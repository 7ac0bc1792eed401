"""Turning an optimum into curves, so that each inverter answers a cloud by itself."""

import numpy as np

from voltroom_controllers.optimal.planning import Plan
from voltroom_controllers.optimal.slopes import NARROWEST_P_PU, stable_slopes
from voltroom_controllers.optimal.zones import Zones
from voltroom_simulator.arrays import BoolArray, FloatArray, IntArray, compiled
from voltroom_simulator.errors import NoSolutionError
from voltroom_simulator.hunting import reaction
from voltroom_simulator.inverters.curve_table import CurveTable
from voltroom_simulator.inverters.response import rest_of_circle
from voltroom_simulator.model import Model
from voltroom_simulator.scenario.controller import ControllerSettings

_LEAST_SPACING_PU = 0.0002
_SCALE_PU = 0.1, 1.9
_Q_RESPONSE_DELAYS, _P_RESPONSE_DELAYS = 7.0, 15.0  # response times, in inverter delays
# Q(U) has reached this share of the rating, either way, this far inside the band.
_GUARD_SHARE, _GUARD_PU = 0.45, 0.002
_FLOOR_SHARE = 0.6  # absorbing more would cost more real power than P(U) does


class CurveMaker:
    def __init__(self, model: Model, zones: Zones, settings: ControllerSettings) -> None:
        self._zones, self._band_pu = zones, model.band_pu
        self._is_for_energy = settings.objective == "energy"
        # A slower response allows a steeper curve, and costs nothing while it fits in a step.
        delay_s = settings.inverter_delay_s
        slowness = max(delay_s, min(model.step_s / 20, 4.0))
        delays = _Q_RESPONSE_DELAYS, _P_RESPONSE_DELAYS
        self._responses_s = [max(each * slowness, 1.0) for each in delays]
        self._reactions = [reaction(delay_s, response_s) for response_s in self._responses_s]
        plants = zones.plants
        self._floor_kvar = -_FLOOR_SHARE * plants.rated_kva
        self._below_kvar, self._lowest_kvar = 0.05 * plants.rated_kva, -plants.q_max_kvar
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
        zones, plants, outlook = self._zones, self._zones.plants, plan.task.outlook
        where, v_pu = (outlook.dv, zones.buses, zones.of), plan.solution.v_pu[zones.buses]
        floor_kvar = np.minimum(self._floor_kvar, plan.q_kvar - self._below_kvar)
        floor_kvar = np.maximum(floor_kvar, self._lowest_kvar)
        q_slope, p_slope = stable_slopes(*where, *plants[:2], floor_kvar, idle_dv, *self._reactions)
        # The guards stand where a plant's terminal would be as the worst bus meets a limit.
        low_pu = _terminal_limits_pu(*where, shaded_pu, self._band_pu[0], -1.0)
        high_pu = _terminal_limits_pu(*where, plan.solution.v_pu, self._band_pu[1], 1.0)
        rest_kvar = plan.q_kvar
        if self._is_for_energy:
            losses = outlook.loss_curvature, outlook.loss_gradient, outlook.dispatch
            rest_kvar = _least_loss_q_kvar(*losses)[zones.of] * self._q_shares
        q_curves = _volt_var(
            *(v_pu, low_pu, high_pu, plan.q_kvar, floor_kvar, rest_kvar, self._is_for_energy),
            *(available_kw, brightest_kw, plants.rated_kva, plants.q_max_kvar, q_slope),
        )
        p_curves = _volt_watt(
            *(v_pu, high_pu, plan.p_kw, plan.q_kvar, plan.offered_kw),
            *(self._behind_a_full_branch(plan), plants.rated_kw, plants.rated_kva, p_slope),
        )
        return CurveTable(
            plan.q_kvar, *_on_the_scale(*q_curves), *_on_the_scale(*p_curves), *self._responses_s
        )

    def _behind_a_full_branch(self, plan: Plan) -> BoolArray:
        if not (loadings := plan.task.outlook.loadings):
            return self._uncapped
        return loadings.carries[plan.full_branches][:, self._zones.of].sum(axis=0) > 0


@compiled
def _least_loss_q_kvar(
    loss_curvature: FloatArray, loss_gradient: FloatArray, dispatch: FloatArray
) -> FloatArray:
    """By zone, were there no limit to the voltage. Gauss-Jordan: a curvature needs no pivots."""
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
    for i in range(count):
        q_kvar[i] /= matrix[i, i]
    return q_kvar


def _on_the_scale(v_pu: FloatArray, values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """A plant far too large for its feeder gets curves so wide that their ends must be cut off."""
    lowest_pu, highest_pu = _SCALE_PU
    if v_pu.min() >= lowest_pu and v_pu.max() <= highest_pu:
        return v_pu, values
    if not np.isfinite(v_pu).all():
        raise NoSolutionError("the feeder is too near collapse to draw curves for")
    apart_pu = NARROWEST_P_PU * np.arange(v_pu.shape[1])
    cut_pu = np.clip(v_pu, lowest_pu + apart_pu, highest_pu - apart_pu[::-1])
    return cut_pu, np.array([np.interp(*each) for each in zip(cut_pu, v_pu, values, strict=True)])


@compiled
def _terminal_limits_pu(
    dv: FloatArray,
    buses: IntArray,
    zone_of: IntArray,
    v_pu: FloatArray,
    limit_pu: float,
    outward: float,
) -> FloatArray:
    """Each plant's voltage at which its own P takes the worst bus to a side of the band."""
    worst, limits_pu = 0, np.zeros(len(buses))
    for bus in range(len(v_pu)):
        if outward * v_pu[bus] > outward * v_pu[worst]:
            worst = bus
    for k in range(len(buses)):
        own_pu, own = v_pu[buses[k]], max(abs(dv[buses[k], zone_of[k]]), 1e-15)
        coupling = min(max(dv[worst, zone_of[k]] / own, 1e-3), 1.0)
        room_pu = min(outward * (limit_pu - own_pu), outward * (limit_pu - v_pu[worst]) / coupling)
        limits_pu[k] = own_pu + outward * room_pu
    return limits_pu


@compiled
def _volt_var(
    v_pu: FloatArray,
    low_pu: FloatArray,
    high_pu: FloatArray,
    q_kvar: FloatArray,
    floor_kvar: FloatArray,
    rest_kvar: FloatArray,
    rests: bool,
    available_kw: FloatArray,
    brightest_kw: FloatArray,
    rated_kva: FloatArray,
    q_max_kvar: FloatArray,
    slope_share: float,
) -> tuple[FloatArray, FloatArray]:
    """Three slopes: one through the optimum, and a guard for each side of the band.

    If it `rests`, the middle one only leads from the optimum to `rest_kvar`.
    """
    xs, ys = np.zeros((len(v_pu), 6)), np.zeros((len(v_pu), 6))
    for k in range(len(v_pu)):
        kva, optimum, slope = rated_kva[k], q_kvar[k], slope_share * rated_kva[k]
        room_now = min(rest_of_circle(kva, available_kw[k]), q_max_kvar[k])
        room_in_sun = min(rest_of_circle(kva, brightest_kw[k]), q_max_kvar[k])
        most, least = room_now, -room_in_sun
        if rests:
            most = least = min(max(rest_kvar[k], -room_in_sun), room_in_sun)
        most, least = max(most, optimum), min(least, optimum)
        top, floor = max(room_now, most), min(floor_kvar[k], least)
        guard = min(_GUARD_SHARE * kva, q_max_kvar[k])
        x, y = xs[k], ys[k]
        x[2] = v_pu[k] - (most - optimum) / slope
        x[3] = max(v_pu[k] + (optimum - least) / slope, x[2] + _LEAST_SPACING_PU)
        x[1] = min(low_pu[k] + _GUARD_PU + max(guard - most, 0.0) / slope, x[2] - _LEAST_SPACING_PU)
        x[4] = max(high_pu[k] - _GUARD_PU - (least + guard) / slope, x[3] + _LEAST_SPACING_PU)
        x[0] = x[1] - max((top - most) / slope, _LEAST_SPACING_PU)
        x[5] = x[4] + max((least - floor) / slope, _LEAST_SPACING_PU)
        y[0], y[1], y[2], y[3], y[4], y[5] = top, most, most, least, least, floor
    return xs, ys


@compiled
def _volt_watt(
    v_pu: FloatArray,
    high_pu: FloatArray,
    p_kw: FloatArray,
    q_kvar: FloatArray,
    offered_kw: FloatArray,
    behind_a_full_branch: BoolArray,
    rated_kw: FloatArray,
    rated_kva: FloatArray,
    slope_share: float,
) -> tuple[FloatArray, FloatArray]:
    """It passes through the planned P: at the planned voltage if it bites, else at the limit.

    A full branch does not show in the voltage, so behind one the planned P is a ceiling.
    """
    xs, ys = np.zeros((len(v_pu), 2)), np.zeros((len(v_pu), 2))
    for k in range(len(v_pu)):
        unlimited_kw = min(offered_kw[k], rest_of_circle(rated_kva[k], q_kvar[k]))
        bites = p_kw[k] < unlimited_kw - 1e-4 * rated_kw[k]
        is_capped = bites and behind_a_full_branch[k]
        through_pu = v_pu[k] if bites and not is_capped else max(v_pu[k], high_pu[k])
        ys[k, 0] = p_kw[k] if is_capped else rated_kw[k]
        xs[k, 0] = through_pu - (ys[k, 0] - p_kw[k]) / (slope_share * rated_kw[k])
        xs[k, 1] = xs[k, 0] + 1 / slope_share
    return xs, ys
