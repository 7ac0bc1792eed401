"""The fleet controller's step: estimate, optimise, and send curves through the optimum."""

from functools import partial

import numpy as np

from voltroom_controllers.network_copy import without_de_energised_buses
from voltroom_controllers.optimal.curve_synthesis import CurveSynthesis, CurveTable
from voltroom_controllers.optimal.estimator import Estimator, PeakForecast
from voltroom_controllers.optimal.explanation import explain
from voltroom_controllers.optimal.monitoring import PlantMonitor
from voltroom_controllers.optimal.qp import HIGH, FleetOptimiser, Plan
from voltroom_controllers.optimal.zones import Zones
from voltroom_simulator.base.arrays import BoolArray, FloatArray, IntArray, compiled
from voltroom_simulator.model.commands import Commands, SetpointArrays, curve_rows
from voltroom_simulator.model.model import Model
from voltroom_simulator.model.setpoints import default_valid_s
from voltroom_simulator.model.state import State
from voltroom_simulator.scenario.controller import ControllerSettings

MARGIN_PU = 1e-4
"""The plan stays at least this far inside the band. A judgement: it covers small model errors."""

_MARGIN_PER_RAMP_PU = 0.003
"""More margin, for a recent ramp of a plant's whole rating. A judgement, which trades time out of
band at cloud edges against losses and curtailment.
"""

_NEAR_PU = 0.01
"""This near the upper limit, it counts as the nearer one even if the lower is. A judgement."""

_OVERSHOOT_PER_RAMP_PU = 0.03
_OVERSHOOT_HALF_LIFE_S, _OVERSHOOT_LEARNING_S = 900.0, 10.0
"""The most margin learnt from overshoots, for a ramp of a whole rating; then how fast it is
forgotten and learnt. Judgements, with the same trade as the margin for ramps.
"""

_UNCURTAILED_SHARE = 0.99999
"""Above this share of its available power a plant is not curtailed. It allows for rounding at the
corner of its circle, and matches the tolerance of `qp._within_circles`.
"""

_VALID_GAPS, _MOST_VALID_FACTOR = 4, 10
"""If states come seldom, setpoints last this many gaps, up to this many times the default.

A judgement: they outlast a few lost states, but still expire if the controller stops.
"""


class OptimalController:
    """The `optimal` controller, which relinearises and solves one QP for each state.

    It checks the plants (`PlantMonitor`), forecasts their power (`PeakForecast`), linearises the
    feeder (`Estimator`), solves the QP (`FleetOptimiser`), and makes curves (`CurveSynthesis`).
    """

    def __init__(self, model: Model, settings: ControllerSettings) -> None:
        self._model, self._settings = model, settings
        self._zones = Zones(model, settings.zones)
        self._estimator = Estimator(model, self._zones, settings.measurements == "terminals")
        self._forecast = PeakForecast(model.plants.rated_kw, model.step_s)
        self._monitor = PlantMonitor(model.plants, model.step_s)
        self._optimiser = FleetOptimiser(model, self._zones, settings)
        self._synthesis = CurveSynthesis(model, self._zones, settings)
        self._controlled = np.flatnonzero(model.plants.controlled)
        self._last_step: int | None = None
        self._default_valid_s = default_valid_s(model.step_s)
        self._upper_limit_is_nearer = True
        self._overshoot_pu = 0.0
        self._plan: Plan | None = None
        self._sent: CurveTable | None = None

    def decide(self, state: State) -> SetpointArrays:
        """Curves for every controlled plant. Make a message of it before the next decision."""
        if not len(self._controlled):
            return SetpointArrays()
        monitor, zones, before = self._monitor, self._zones, self._plan
        steps = 1 if self._last_step is None else max(state.step - self._last_step, 1)
        self._last_step = state.step
        monitor.observe(state, self._sent)
        state, controllable = without_de_energised_buses(state, self._model), monitor.controllable
        available_kw, present = self._present(state)
        peak_kw = self._forecast.update(available_kw, steps, monitor.unavailable)
        # Under a cloud the curves reduce Q by themselves, so `energy` can plan for the peak at
        # little cost. `deviation` has a target to meet under the cloud too.
        plans_for_peak = self._settings.objective == "energy" and self._upper_limit_is_nearer
        forecast_kw = peak_kw if plans_for_peak else available_kw

        last = (
            (before.p_kw, before.q_kvar, before.forecast_kw)
            if before
            else (state.p_kw, state.q_kvar, state.p_kw)
        )
        start = _starting_dispatch(*last, present, available_kw, forecast_kw, controllable)
        linear = self._estimator.linear_model(state, present, monitor.frozen, start)
        if before and before.solution.slack[HIGH] < MARGIN_PU:
            self._learn_overshoot(steps * self._model.step_s)
        plan = self._plan = self._optimiser.plan(
            linear, start, forecast_kw, controllable, self._band_pu()
        )
        present_pu, lowest_pu, highest_pu = _voltage_range(
            plan.solution.v_pu, linear.dv, zones.of, plan.p_kw, available_kw, forecast_kw, peak_kw
        )
        low_pu, high_pu = self._model.band_pu
        self._upper_limit_is_nearer = high_pu - highest_pu < max(lowest_pu - low_pu, _NEAR_PU)

        curves = self._synthesis.through(
            plan, present_pu, available_kw, peak_kw, self._estimator.no_load_dv
        )
        if self._sent and np.count_nonzero(controllable) < len(controllable):
            # A plant that is planned around keeps its last curves, to come back to.
            curves = curves.keeping(self._sent, ~controllable)
        self._sent, valid_s = curves, None
        if (gaps_s := _VALID_GAPS * steps * self._model.step_s) > self._default_valid_s:
            valid_s = min(gaps_s, _MOST_VALID_FACTOR * self._default_valid_s)
        responses_s = curves.q_response_s, curves.p_response_s
        rows = curve_rows(self._controlled, curves.optimum_kvar, curves.points, responses_s)
        commands = Commands(self._model.plants.ids, self._controlled, rows)
        why = partial(explain, self._model, zones, self._settings.objective, plan, monitor)
        return SetpointArrays({"pv": commands}, None, valid_s, why)

    def _present(self, state: State) -> tuple[FloatArray, FloatArray]:
        """The available power and the dispatch. A frozen plant gets the others' irradiance."""
        frozen, rated_kw = self._monitor.frozen, self._model.plants.rated_kw
        available_kw, p_kw, q_kvar = state.available_kw, state.p_kw, state.q_kvar
        if (plan := self._plan) and 0 < np.count_nonzero(frozen) < len(frozen):
            share = available_kw[~frozen].sum() / rated_kw[~frozen].sum()
            available_kw = np.where(frozen, share * rated_kw, available_kw)
            limit_kw = np.where(
                plan.p_kw < _UNCURTAILED_SHARE * plan.forecast_kw, plan.p_kw, np.inf
            )
            p_kw = np.where(frozen, np.minimum(available_kw, limit_kw), p_kw)
            q_kvar = np.where(frozen, plan.q_kvar, q_kvar)
        return available_kw, np.concatenate([p_kw, q_kvar])

    def _learn_overshoot(self, elapsed_s: float) -> None:
        """Widen the upper margin by what the voltage has recently passed the plan by.

        A cloud over one plant makes it absorb less, which can raise the voltage at another.
        """
        kept_pu = self._overshoot_pu * 0.5 ** (elapsed_s / _OVERSHOOT_HALF_LIFE_S)
        beyond_pu = self._estimator.highest_pu - (self._model.band_pu[1] - 3 * MARGIN_PU)
        learnt_pu = max(beyond_pu, 0.0) * min(elapsed_s / _OVERSHOOT_LEARNING_S, 1.0)
        most_pu = _OVERSHOOT_PER_RAMP_PU * self._forecast.ramp_share
        self._overshoot_pu = min(kept_pu + learnt_pu, most_pu)

    def _band_pu(self) -> tuple[float, float]:
        """The band to plan for. Each margin is at most an eighth of the real band's width."""
        low_pu, high_pu = self._model.band_pu
        margin_pu = MARGIN_PU + _MARGIN_PER_RAMP_PU * self._forecast.ramp_share
        margin_pu += self._estimator.noise_pu
        margin_pu = min(margin_pu, widest_pu := (high_pu - low_pu) / 8)
        return low_pu + margin_pu, high_pu - min(margin_pu + self._overshoot_pu, widest_pu)


@compiled
def _starting_dispatch(
    planned_kw: FloatArray,
    planned_kvar: FloatArray,
    last_forecast_kw: FloatArray,
    present: FloatArray,
    available_kw: FloatArray,
    forecast_kw: FloatArray,
    controllable: BoolArray,
) -> FloatArray:
    """The dispatch to linearise at, for the forecast power.

    Controllable plants keep the last plan. The others keep their Q and their share of the power.
    """
    count = len(controllable)
    start = np.zeros(2 * count)
    for k in range(count):
        if controllable[k]:
            was_curtailed = planned_kw[k] < _UNCURTAILED_SHARE * last_forecast_kw[k]
            start[k] = min(forecast_kw[k], planned_kw[k]) if was_curtailed else forecast_kw[k]
            start[count + k] = planned_kvar[k]
        else:
            start[k] = present[k] * forecast_kw[k] / max(available_kw[k], 1e-9)
            start[count + k] = present[count + k]
    return start


@compiled
def _voltage_range(
    v_pu: FloatArray,
    dv: FloatArray,
    zone_of: IntArray,
    p_kw: FloatArray,
    available_kw: FloatArray,
    forecast_kw: FloatArray,
    peak_kw: FloatArray,
) -> tuple[FloatArray, float, float]:
    """A plan's voltages at the present available power, their lowest, and the highest at peak."""
    zones = dv.shape[1] // 2
    less_kw, more_kw, present_pu = np.zeros(zones), np.zeros(zones), np.zeros(len(v_pu))
    for k in range(len(p_kw)):
        less_kw[zone_of[k]] += min(available_kw[k] - p_kw[k], 0.0)
        more_kw[zone_of[k]] += peak_kw[k] - forecast_kw[k]
    lowest_pu, highest_pu = np.inf, 0.0
    for bus in range(len(v_pu)):
        now = at_peak = v_pu[bus]
        for zone in range(zones):
            now += dv[bus, zone] * less_kw[zone]
            at_peak += dv[bus, zone] * more_kw[zone]
        present_pu[bus], lowest_pu, highest_pu = now, min(lowest_pu, now), max(highest_pu, at_peak)
    return present_pu, lowest_pu, highest_pu
