"""The estimate of the feeder's present state."""

import math
from contextlib import suppress

import numpy as np

from voltroom_controllers.network_copy import NetworkCopy, measured_voltages
from voltroom_controllers.optimal.linear_model import (
    LinearModel,
    from_jacobian,
)
from voltroom_controllers.optimal.unbalanced import PublishedSensitivities
from voltroom_controllers.optimal.zones import Zones
from voltroom_simulator.base.arrays import (
    BoolArray,
    ComplexArray,
    FloatArray,
    IntArray,
    compiled,
    complex_of,
    has_missing,
)
from voltroom_simulator.base.errors import NoSolutionError
from voltroom_simulator.devices.load.demand import by_bus, load_at
from voltroom_simulator.model.model import Model
from voltroom_simulator.model.state import State
from voltroom_simulator.solvers.powerflow.solver import PowerFlow

_SMOOTHING = 0.25
"""The newest step's weight in the model's error. A judgement: more follows a change sooner, but
passes more noise. This weight passes √(w / (2 − w)) = 38 % of it.
"""

_NOISE_SMOOTHING = 0.05
"""The same for the noise's variance. A judgement: about 20 steps give a steady margin."""

_SOURCE_STEP_PU = 0.008
"""A larger change at the source is not noise. A judgement. It is four standard deviations of a
sensor with 0.002 pu of noise.
"""

_LOAD_ITERATIONS = 3
_LOAD_STEP_LENGTHS = 1.0, 0.5, 0.25, 0.1, 0.0
"""Iterations of the load estimate in a step, and the step lengths that each tries in turn. A
judgement: few are needed, since each step starts from the last estimate.
"""


class Estimator:
    """A linear model of the feeder, corrected by measurements that may be noisy or missing.

    It solves its own power flow for the powers that the plants report. The difference from the
    measured voltages is the model's error, which is smoothed and added to every prediction:

        error ← error + w (V_measured − V_model − error)      pu

    Loads that are not measured are scaled until the feeder head carries what it was measured to.
    A state that arrives late is still consistent in itself, so a delay cannot make this oscillate.
    """

    def __init__(self, model: Model, zones: Zones, terminals_only: bool) -> None:
        self._model, self._zones, self._terminals_only = model, zones, terminals_only
        self._buses = model.plants.bus
        self._network = NetworkCopy(model)
        self._published = PublishedSensitivities(model, zones) if model.linearised else None
        self._load_kva = model.feeder.load_kva
        self._error_pu: FloatArray | None = None
        self._source_pu: float | None = None
        self._variance = 0.0
        self.present_pu = np.ones(len(self._load_kva))  # the voltages, as far as they are known
        self._last_linear: LinearModel | None = None
        self._last_flow: PowerFlow | None = None
        # [plant, dispatch]: the terminals' sensitivities on the network with no load and no PV.
        self.no_load_dv = np.zeros((len(self._buses), 2 * zones.count))

    @property
    def noise_pu(self) -> float:
        """The recent RMS difference between the terminals' measurements and the corrected model."""
        return float(self._variance**0.5)

    def linear_model(
        self, state: State, present: FloatArray, frozen: BoolArray, planned: FloatArray
    ) -> LinearModel:
        """The model near the `planned` dispatch. Terminals that are `frozen` do not correct it."""
        if self._published:
            return self._from_published(self._published, state, present, planned)
        flow = self._network.flow(state)
        if flow is not self._last_flow:
            self._last_flow = flow
            with suppress(NoSolutionError):
                self.no_load_dv = self._no_load_sensitivities(flow)
        measured_pu = float(state.v_pu[flow.feeder.source])
        if math.isnan(measured_pu):
            measured_pu = self._source_pu or flow.feeder.source_pu
        source_pu = self._source_pu = _smoothed(self._source_pu or measured_pu, measured_pu)
        try:
            now = self._present_voltages(flow, state, present, source_pu)
        except NoSolutionError:
            if self._terminals_only or np.isnan(state.v_pu + state.angle_deg).any():
                raise
            # A wrong model can collapse where the feeder has not: linearise at the measurements.
            now = measured_voltages(state)
        point = wanted = self._zones.total_dispatch(planned)
        try:
            voltage = flow.solve(self._load_kva, self._by_bus(planned), source_pu, now)
        except NoSolutionError:
            voltage, point = now, self._zones.total_dispatch(present)
        linear = from_jacobian(flow, voltage, self._load_kva, self._zones, point)
        if point is not wanted:
            linear = linear.moved_to(wanted)

        now_pu = np.abs(now)
        error_pu = state.v_pu - now_pu
        if self._terminals_only or np.count_nonzero(frozen):
            error_pu[:] = np.nan
        if has_missing(error_pu):
            at_terminals_pu = state.terminal_v_pu - now_pu[self._buses]
            trusted = ~frozen & ~np.isnan(at_terminals_pu)
            between_pu = _interpolate_error(linear, self._zones, trusted, at_terminals_pu)
            error_pu = np.where(np.isnan(error_pu), between_pu, error_pu)
        if self._error_pu is None:
            self._error_pu = error_pu
        innovation = _correct(error_pu, self._buses, now_pu, self._error_pu, linear.v_pu)
        self.present_pu = now_pu
        self._variance += _NOISE_SMOOTHING * (innovation - self._variance)
        return linear

    def _no_load_sensitivities(self, flow: PowerFlow) -> FloatArray:
        zero_kva = np.zeros(len(self._load_kva), np.complex128)
        solved = flow.sensitivities(
            flow.solve(zero_kva, zero_kva), zero_kva, self._zones.injections_pu
        )
        return np.ascontiguousarray(solved[2 * self._buses + 1])

    def _present_voltages(
        self, flow: PowerFlow, state: State, present: FloatArray, source_pu: float
    ) -> ComplexArray:
        """The power flow of the present dispatch, with measured or estimated loads."""
        generation_kva = self._by_bus(present)
        measured_kva = self._network.nominal_load_kva(state)
        if not (self._terminals_only or has_missing(measured_kva.view(np.float64))):
            self._load_kva = measured_kva
            return flow.solve(self._load_kva, generation_kva, source_pu)
        feeder, is_unknown = flow.feeder, np.isnan(measured_kva) | self._terminals_only
        self._load_kva = np.where(is_unknown, self._load_kva, measured_kva)
        shape = [is_unknown * (np.abs(load) + 1e-9) for load in (feeder.load_kw, feeder.load_kvar)]
        voltage = self._move_loads(
            flow, 0 * self._load_kva, self._load_kva, generation_kva, source_pu
        )
        for _ in range(0 if math.isnan(state.head_kw + state.head_kvar) else _LOAD_ITERATIONS):
            v_mag = np.abs(voltage)
            demand_kva = load_at(v_mag, self._load_kva, flow.weights).sum() + flow.flows(voltage)[1]
            demand_kva -= 1j * (feeder.shunt_kvar @ v_mag**2 + feeder.fixed_kvar.sum())
            demand_kva -= self._network.machines_kva(voltage)
            residual_kva = (
                complex(state.head_kw, state.head_kvar) + generation_kva.sum() - demand_kva
            )
            change_kva = complex_of(
                residual_kva.real * shape[0] / shape[0].sum(),
                residual_kva.imag * shape[1] / shape[1].sum(),
            )
            voltage = self._move_loads(flow, self._load_kva, change_kva, generation_kva, source_pu)
        return voltage

    def _move_loads(
        self,
        flow: PowerFlow,
        from_kva: ComplexArray,
        change_kva: ComplexArray,
        generation_kva: ComplexArray,
        source_pu: float,
    ) -> ComplexArray:
        """Change the estimated loads as far as the power flow still has a solution."""
        for share in _LOAD_STEP_LENGTHS:
            with suppress(NoSolutionError):
                voltage = flow.solve(
                    load_kva := from_kva + share * change_kva, generation_kva, source_pu
                )
                self._load_kva = load_kva
                return voltage
        raise NoSolutionError("no estimate of the loads fits the measurements")

    def _from_published(
        self,
        published: PublishedSensitivities,
        state: State,
        present: FloatArray,
        planned: FloatArray,
    ) -> LinearModel:
        dispatch, v_pu = self._zones.total_dispatch(present), state.v_pu
        if has_missing(v_pu):
            last = self._last_linear
            v_pu = _filled(v_pu, last.voltages_at(dispatch) if last else self.present_pu)
        self.present_pu = v_pu
        linear = self._last_linear = published.at(dispatch, v_pu)
        linear = linear.moved_to(self._zones.total_dispatch(planned))
        linear.loadings = published.loadings(state, dispatch, linear.dispatch)
        return linear

    def _by_bus(self, dispatch: FloatArray) -> ComplexArray:
        return _generation_kva(dispatch, self._buses, len(self._load_kva))


@compiled
def _generation_kva(dispatch: FloatArray, buses: IntArray, count: int) -> ComplexArray:
    """The plants' dispatch as complex power by bus."""
    return by_bus(buses, count, dispatch[: len(buses)], dispatch[len(buses) :])


@compiled
def _correct(
    error_pu: FloatArray,
    buses: IntArray,
    now_pu: FloatArray,
    smoothed_pu: FloatArray,
    predicted_pu: FloatArray,
) -> float:
    """Update the smoothed error, and add it to `now_pu` and `predicted_pu`, all in place.

    Returns the mean squared innovation at `buses`.
    """
    innovation = 0.0
    for bus in buses:
        innovation += (error_pu[bus] - smoothed_pu[bus]) ** 2
    for bus in range(len(now_pu)):
        smoothed_pu[bus] += _SMOOTHING * (error_pu[bus] - smoothed_pu[bus])
        predicted_pu[bus] += smoothed_pu[bus]
        now_pu[bus] += smoothed_pu[bus]
    return innovation / len(buses)


def _filled(measured_pu: FloatArray, predicted_pu: FloatArray) -> FloatArray:
    """Missing voltages are the predicted ones, moved by the mean error of the others."""
    is_missing = np.isnan(measured_pu)
    error_pu = 0.0 if is_missing.all() else np.nanmean(measured_pu - predicted_pu)
    return np.where(is_missing, predicted_pu + error_pu, measured_pu)


def _smoothed(old: float, new: float) -> float:
    """A moving average of the source's voltage that follows a real step at once."""
    return new if abs(new - old) > _SOURCE_STEP_PU else old + _SMOOTHING * (new - old)


def _interpolate_error(
    linear: LinearModel, zones: Zones, trusted: BoolArray, at_terminals_pu: FloatArray
) -> FloatArray:
    """The error at every bus: that of the small injections which would explain the terminals'."""
    observed = np.unique(zones.of[trusted])
    dv_dp = linear.dv[:, observed]
    mean_of_zone = (zones.of == observed[:, None]) * zones.share(trusted.astype(np.float64))
    sensitivity = mean_of_zone @ dv_dp[zones.buses]
    if not sensitivity.any():
        return np.zeros(len(dv_dp))
    ridge = 1e-3 * np.abs(sensitivity).max() * np.eye(len(sensitivity))
    return dv_dp @ np.linalg.solve(
        sensitivity + ridge, mean_of_zone @ np.nan_to_num(at_terminals_pu)
    )
