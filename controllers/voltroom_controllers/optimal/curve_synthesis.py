"""Turning an optimum into Q(U) and P(U) curves, so that inverters respond between two messages."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesv

from voltroom_controllers.optimal.linear_model import LinearModel
from voltroom_controllers.optimal.qp import Plan
from voltroom_controllers.optimal.zones import Zones
from voltroom_simulator.analysis.hunting import HUNTS_AT, reaction
from voltroom_simulator.base.arrays import BoolArray, FloatArray, IntArray, compiled, unnamed
from voltroom_simulator.base.errors import NoSolutionError
from voltroom_simulator.devices.inverter.response import rest_of_circle
from voltroom_simulator.model.model import Model
from voltroom_simulator.scenario.controller import ControllerSettings

_Q_RESPONSE_DELAYS, _P_RESPONSE_DELAYS = 7.0, 15.0
"""Response times, in inverter delays. They make α about 0.28 for Q(U) and 0.14 for P(U).

A judgement: a slower curve may be steeper without hunting, but lags a cloud's edge for longer.
"""


_RANGE_PU = 0.1, 1.9
"""The voltages that a curve's points may have, a little inside the 0 to 2 pu of a setpoint."""

_LEAST_SPACING_PU = 0.0002
"""The least distance between points. A judgement: they must stay apart after rounding."""

_TIED_PU = 5e-5
"""Buses this close to the worst are tied with it. A judgement: well above rounding errors."""

_EDGE_Q_SHARE, _EDGE_INSET_PU = 0.45, 0.002
"""Q(U) reaches this share of the kVA, either way, this far inside the band.

A judgement, near IEEE 1547's 0.44. A larger inset holds the band better, and costs losses.
"""

_FLOOR_SHARE = 0.6
"""The share of its kVA that a plant absorbs at most. On the circle it leaves 0.8 for P.

A judgement: beyond it, absorbing costs more real power than P(U) does.
"""

_BELOW_OPTIMUM_SHARE = 0.05
"""The floor is at least this far beyond the optimum. A judgement: it leaves some Q in reserve."""

STEEPEST_Q_PER_PU = 21.5
_NARROWEST_P_PU = 0.0105
"""The steepest Q(U), in kVA per pu, and the narrowest P(U).

IEEE 1547's default Q of 0.44 over 0.02 pu is a slope of 22, and P(U) is at least 0.01 pu wide. Both
figures leave a little for a register's rounding.
"""

_MOST_GAIN = 0.85 * HUNTS_AT
"""A judgement: a margin of 15 % below hunting, for errors in the model."""

_POWER_ITERATIONS = 8
"""A judgement. Any number gives a safe bound, and more give steeper curves."""


class CurveTable(NamedTuple):
    """A Q(U) and a P(U) for every plant, through its optimum. Points are [plant, point]."""

    optimum_kvar: FloatArray
    q_v_pu: FloatArray
    q_kvar: FloatArray
    p_v_pu: FloatArray
    p_kw: FloatArray
    q_response_s: float
    p_response_s: float

    @property
    def points(self) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        return self.q_v_pu, self.q_kvar, self.p_v_pu, self.p_kw

    def keeping(self, older: "CurveTable", plants: BoolArray) -> "CurveTable":
        """These curves, but the older ones for some plants."""

        def mixed(new: FloatArray, old: FloatArray) -> FloatArray:
            return np.where(plants, old.T, new.T).T.copy()

        return self._replace(
            optimum_kvar=mixed(self.optimum_kvar, older.optimum_kvar),
            q_v_pu=mixed(self.q_v_pu, older.q_v_pu),
            q_kvar=mixed(self.q_kvar, older.q_kvar),
            p_v_pu=mixed(self.p_v_pu, older.p_v_pu),
            p_kw=mixed(self.p_kw, older.p_kw),
        )


class _Fleet(NamedTuple):
    """What the curves depend on that never changes. Arrays are by plant."""

    buses: IntArray
    zone_of: IntArray
    rated_kw: FloatArray
    rated_kva: FloatArray
    q_max_kvar: FloatArray
    q_share: FloatArray  # of its zone's Q
    low_pu: float
    high_pu: float
    q_reaction: float  # α of Q(U)
    p_reaction: float
    saves_losses: bool  # the objective is "energy"


class _Powers(NamedTuple):
    """Each plant's optimum, and the available powers that its curves must suit."""

    p_kw: FloatArray
    q_kvar: FloatArray
    least_loss_kvar: FloatArray  # by zone
    forecast_kw: FloatArray
    available_kw: FloatArray
    peak_kw: FloatArray


class CurveSynthesis:
    """Makes each plant's Q(U) and P(U) curves, which pass through its optimum.

    When a cloud lowers the voltage, Q(U) reduces the reactive power that the inverter absorbs. When
    the voltage returns, it absorbs again before the next message. The method is Voltroom's own.
    """

    def __init__(self, model: Model, zones: Zones, settings: ControllerSettings) -> None:
        saves_losses = settings.objective == "energy"
        # A slower response allows a steeper curve, and costs nothing while it fits in a step.
        delay_s = settings.inverter_delay_s
        time_unit_s = max(delay_s, min(model.step_s / 20, 4.0))
        delays = _Q_RESPONSE_DELAYS, _P_RESPONSE_DELAYS
        self._responses_s = [max(each * time_unit_s, 1.0) for each in delays]
        q_reaction, p_reaction = (reaction(delay_s, each_s) for each_s in self._responses_s)
        fleet = zones.buses, zones.of, *zones.plants, zones.shares[len(zones.of) :]
        self._fleet = _Fleet(*fleet, *model.band_pu, q_reaction, p_reaction, saves_losses)
        self._uncongested = np.zeros(len(zones.of), np.bool_)

    def through(
        self,
        plan: Plan,
        present_pu: FloatArray,
        available_kw: FloatArray,
        peak_kw: FloatArray,
        no_load_dv: FloatArray,
    ) -> CurveTable:
        """The curves through a plan. `present_pu` is its voltages at the present irradiance."""
        linear, fleet = plan.linear, self._fleet
        least_loss_kvar = self._least_loss_kvar(linear) if fleet.saves_losses else plan.q_kvar
        powers = _Powers(
            plan.p_kw, plan.q_kvar, least_loss_kvar, plan.forecast_kw, available_kw, peak_kw
        )
        congested = self._uncongested
        if linear.loadings:
            carries = linear.loadings.carries[plan.binding_branches][:, fleet.zone_of]
            congested = carries.sum(axis=0) > 0
        voltages = linear.dv, no_load_dv, plan.solution.v_pu, present_pu
        q_v_pu, q_kvar, p_v_pu, p_kw, is_in_range = _curve_points(
            unnamed(fleet), unnamed(powers), *voltages, congested
        )
        if not is_in_range:
            q_v_pu, q_kvar = _clip_to_range(q_v_pu, q_kvar)
            p_v_pu, p_kw = _clip_to_range(p_v_pu, p_kw)
        return CurveTable(plan.q_kvar, q_v_pu, q_kvar, p_v_pu, p_kw, *self._responses_s)

    def _least_loss_kvar(self, linear: LinearModel) -> FloatArray:
        """Each zone's Q for the least losses, with no limits: (H + ridge) Q = H Q₀ − g."""
        system = _least_loss_system(linear.loss_curvature, linear.loss_gradient, linear.dispatch)
        return dgesv(*system)[2]


@compiled
def _least_loss_system(
    curvature: FloatArray, gradient: FloatArray, dispatch: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Its matrix and right-hand side. A ridge of 1 % shares Q among plants on the same bus."""
    count = len(dispatch) // 2
    matrix, right = curvature[count:, count:].copy(), np.zeros(count)
    for i in range(count):
        right[i] = -gradient[count + i]
        for j in range(count):
            right[i] += matrix[i, j] * dispatch[count + j]
        matrix[i, i] = 1.01 * matrix[i, i] + 1e-15
    return matrix, right


def _clip_to_range(v_pu: FloatArray, values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Cut off the ends of curves that are too wide, as those of a plant far too large are."""
    lowest_pu, highest_pu = _RANGE_PU
    if not np.isfinite(v_pu).all():
        raise NoSolutionError("the feeder is too near collapse to draw curves for")
    apart_pu = _NARROWEST_P_PU * np.arange(v_pu.shape[1])
    cut_pu = np.clip(v_pu, lowest_pu + apart_pu, highest_pu - apart_pu[::-1])
    return cut_pu, np.array([np.interp(*each) for each in zip(cut_pu, v_pu, values, strict=True)])


@compiled
def _curve_points(
    fleet: _Fleet,
    powers: _Powers,
    dv: FloatArray,
    no_load_dv: FloatArray,
    planned_pu: FloatArray,
    present_pu: FloatArray,
    congested: BoolArray,
) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray, bool]:
    """Q(U)'s voltages and kvar, P(U)'s voltages and kW, and whether all voltages are in range.

    The arrays are [plant, point].
    """
    fleet, powers = _Fleet(*fleet), _Powers(*powers)
    buses, zone_of = fleet.buses, fleet.zone_of
    v_pu, floor_kvar = np.zeros(len(buses)), np.zeros(len(buses))
    for k, kva in enumerate(fleet.rated_kva):
        v_pu[k] = planned_pu[buses[k]]
        floor = min(-_FLOOR_SHARE * kva, powers.q_kvar[k] - _BELOW_OPTIMUM_SHARE * kva)
        floor_kvar[k] = max(floor, -fleet.q_max_kvar[k])
    q_slope, p_slope = _stable_slopes(fleet, dv, no_load_dv, floor_kvar)
    low_pu = _terminal_limits_pu(dv, buses, zone_of, present_pu, fleet.low_pu, -1.0)
    high_pu = _terminal_limits_pu(dv, buses, zone_of, planned_pu, fleet.high_pu, 1.0)
    q_xs, q_ys = _volt_var(fleet, powers, v_pu, low_pu, high_pu, floor_kvar, q_slope)
    p_xs, p_ys = _volt_watt(fleet, powers, v_pu, high_pu, congested, p_slope)
    return q_xs, q_ys, p_xs, p_ys, _is_in_range(q_xs) and _is_in_range(p_xs)


@compiled
def _is_in_range(v_pu: FloatArray) -> bool:
    count = 0
    for each in v_pu.flat:
        if _RANGE_PU[0] <= each <= _RANGE_PU[1]:
            count += 1
    return count == v_pu.size


@compiled
def _terminal_limits_pu(
    dv: FloatArray,
    buses: IntArray,
    zone_of: IntArray,
    v_pu: FloatArray,
    limit_pu: float,
    sign: float,
) -> FloatArray:
    """Each plant's terminal voltage when its own P takes the worst bus to a limit of the band.

    `sign` is 1 for the upper limit and −1 for the lower. An optimum often has several buses on the
    limit, and rounding must not choose among them, so the one that the plant moves most is taken.
    """
    least_gap_pu, closest_dv = np.inf, np.full(dv.shape[1] // 2, -np.inf)
    for each_pu in v_pu:
        least_gap_pu = min(least_gap_pu, sign * (limit_pu - each_pu))
    for bus in range(len(v_pu)):
        if sign * (limit_pu - v_pu[bus]) <= least_gap_pu + _TIED_PU:
            for zone in range(len(closest_dv)):
                closest_dv[zone] = max(closest_dv[zone], dv[bus, zone])
    limits_pu = np.zeros(len(buses))
    for k in range(len(buses)):
        own_pu, own = v_pu[buses[k]], max(abs(dv[buses[k], zone_of[k]]), 1e-15)
        coupling = min(max(closest_dv[zone_of[k]] / own, 1e-3), 1.0)
        margin_pu = min(sign * (limit_pu - own_pu), least_gap_pu / coupling)
        limits_pu[k] = own_pu + sign * margin_pu
    return limits_pu


@compiled
def _volt_var(
    fleet: _Fleet,
    powers: _Powers,
    v_pu: FloatArray,
    low_pu: FloatArray,
    high_pu: FloatArray,
    floor_kvar: FloatArray,
    slope_share: float,
) -> tuple[FloatArray, FloatArray]:
    """Six-point Q(U) curves, with three segments of slope −`slope_share` × kVA per pu.

    The middle one is Q = Q* − slope (V − V*), through the optimum. Under "energy" it ends at the
    least-loss Q. The outer two act as the voltage nears `low_pu` and `high_pu`.
    """
    xs, ys = np.zeros((len(v_pu), 6)), np.zeros((len(v_pu), 6))
    for k in range(len(v_pu)):
        kva, optimum, slope = fleet.rated_kva[k], powers.q_kvar[k], slope_share * fleet.rated_kva[k]
        capability_now = min(rest_of_circle(kva, powers.available_kw[k]), fleet.q_max_kvar[k])
        capability_at_peak = min(rest_of_circle(kva, powers.peak_kw[k]), fleet.q_max_kvar[k])
        most, least = capability_now, -capability_at_peak
        if fleet.saves_losses:
            least_loss_kvar = fleet.q_share[k] * powers.least_loss_kvar[fleet.zone_of[k]]
            most = least = min(max(least_loss_kvar, least), capability_at_peak)
        most, least = max(most, optimum), min(least, optimum)
        top, floor = max(capability_now, most), min(floor_kvar[k], least)
        edge_kvar = min(_EDGE_Q_SHARE * kva, fleet.q_max_kvar[k])
        x, y = xs[k], ys[k]
        x[2] = v_pu[k] - (most - optimum) / slope
        x[3] = max(v_pu[k] + (optimum - least) / slope, x[2] + _LEAST_SPACING_PU)
        x[1] = min(
            low_pu[k] + _EDGE_INSET_PU + max(edge_kvar - most, 0.0) / slope,
            x[2] - _LEAST_SPACING_PU,
        )
        x[4] = max(
            high_pu[k] - _EDGE_INSET_PU - (least + edge_kvar) / slope, x[3] + _LEAST_SPACING_PU
        )
        x[0] = x[1] - max((top - most) / slope, _LEAST_SPACING_PU)
        x[5] = x[4] + max((least - floor) / slope, _LEAST_SPACING_PU)
        y[0], y[1], y[2], y[3], y[4], y[5] = top, most, most, least, least, floor
    return xs, ys


@compiled
def _volt_watt(
    fleet: _Fleet,
    powers: _Powers,
    v_pu: FloatArray,
    high_pu: FloatArray,
    congested: BoolArray,
    slope_share: float,
) -> tuple[FloatArray, FloatArray]:
    """Two-point P(U) curves, with slope −`slope_share` × rated power per pu.

    Each passes through the planned P: at the planned voltage if the plan curtails, and otherwise at
    `high_pu`. An overload does not show in the voltage, so a `congested` plant is capped at that P.
    """
    xs, ys = np.zeros((len(v_pu), 2)), np.zeros((len(v_pu), 2))
    for k in range(len(v_pu)):
        unlimited_kw = min(
            powers.forecast_kw[k], rest_of_circle(fleet.rated_kva[k], powers.q_kvar[k])
        )
        is_binding = powers.p_kw[k] < unlimited_kw - 1e-4 * fleet.rated_kw[k]
        is_capped = is_binding and congested[k]
        through_pu = v_pu[k] if is_binding and not is_capped else max(v_pu[k], high_pu[k])
        ys[k, 0] = powers.p_kw[k] if is_capped else fleet.rated_kw[k]
        xs[k, 0] = through_pu - (ys[k, 0] - powers.p_kw[k]) / (slope_share * fleet.rated_kw[k])
        xs[k, 1] = xs[k, 0] + 1 / slope_share
    return xs, ys


@compiled
def _stable_slopes(
    fleet: _Fleet, dv: FloatArray, no_load_dv: FloatArray, floor_kvar: FloatArray
) -> tuple[float, float]:
    """The steepest slopes of Q(U) and P(U), in ratings per pu, that keep well short of hunting.

    They hold α + ρ(α |∂V/∂u| slope) under `_MOST_GAIN`, where ρ is the largest eigenvalue: see
    `analysis.hunting`. ∂V/∂u is the larger of that at the plan and that at no load, so that the
    bound holds under a cloud too. `floor_kvar` is the most that each curve absorbs.
    """
    zones = dv.shape[1] // 2
    sensitivity = np.zeros((zones, 2 * zones))  # the most that a zone's terminals move, by dispatch
    by_q, by_p, on_circle = np.zeros(2 * zones), np.zeros(2 * zones), np.zeros(2 * zones)
    for k in range(len(fleet.buses)):
        zone = fleet.zone_of[k]
        for column in range(2 * zones):
            moved = max(abs(dv[fleet.buses[k], column]), abs(no_load_dv[k, column]))
            sensitivity[zone, column] = max(sensitivity[zone, column], moved)
        slope_kvar = fleet.q_reaction * STEEPEST_Q_PER_PU * fleet.rated_kva[k]
        by_q[zones + zone] += slope_kvar
        by_p[zone] += fleet.p_reaction * fleet.rated_kw[k] / _NARROWEST_P_PU
        # On its circle a plant gives up P as it absorbs, which adds to the loop.
        on_circle[zones + zone] += slope_kvar
        p_at_floor_kw = max(rest_of_circle(fleet.rated_kva[k], floor_kvar[k]), 1e-6)
        if p_at_floor_kw < fleet.rated_kw[k]:
            on_circle[zone] += slope_kvar * min(-floor_kvar[k] / p_at_floor_kw, 3.0)
    allowed, q_gain = _MOST_GAIN - fleet.q_reaction, _loop_gain(sensitivity, by_q)
    # Q(U) leaves at least a third of the allowed gain to P(U).
    q_share = allowed / max(allowed, _loop_gain(sensitivity, on_circle), 1.5 * q_gain)
    left = allowed - q_share * q_gain
    p_share = left / max(left, _loop_gain(sensitivity, by_p))
    return q_share * STEEPEST_Q_PER_PU, p_share / _NARROWEST_P_PU


@compiled
def _loop_gain(sensitivity: FloatArray, slopes: FloatArray) -> float:
    """The Collatz-Wielandt upper bound on the loop's largest eigenvalue, by power iteration."""
    zones, gain = len(sensitivity), 0.0
    mode, moved = np.ones(zones), np.zeros(zones)
    for _ in range(_POWER_ITERATIONS + 1):
        gain = 0.0
        for i in range(zones):
            moved[i] = 1e-12
            for j in range(zones):
                loop = sensitivity[i, j] * slopes[j] + sensitivity[i, zones + j] * slopes[zones + j]
                moved[i] += loop * mode[j]
            gain = max(gain, (moved[i] - 1e-12) / mode[i])
        mode, moved = moved, mode
    return gain
