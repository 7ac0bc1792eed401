"""From measurements, which may be few, noisy or stuck, to an outlook.

The controller runs its own power flow of what the plants say they gave. Whatever the measured
voltages differ from it by is the model's error, and is added to every prediction. A state that
arrives late is still consistent in itself, so a delay cannot make this correction oscillate.
"""

from contextlib import suppress

import numpy as np

from voltroom_controllers.network_copy import NetworkCopy, measured_voltages
from voltroom_controllers.optimal.linear_model import LinearModel, PublishedOutlooks, from_jacobian
from voltroom_controllers.optimal.zones import Zones
from voltroom_simulator.base.arrays import (
    BoolArray,
    ComplexArray,
    FloatArray,
    IntArray,
    compiled,
    complex_of,
)
from voltroom_simulator.base.errors import NoSolutionError
from voltroom_simulator.devices.load.demand import by_bus, load_at
from voltroom_simulator.model.model import Model
from voltroom_simulator.model.state import State
from voltroom_simulator.solvers.powerflow.solver import PowerFlow

_SMOOTHING = 0.25  # the weight of the newest step in the model's error
_SCATTER_SMOOTHING = 0.05
_LOAD_ROUNDS = 3
_LOAD_STRIDES = 1.0, 0.5, 0.25, 0.1, 0.0


class Estimator:
    def __init__(self, model: Model, zones: Zones, terminals_only: bool) -> None:
        self._model, self._zones, self._terminals_only = model, zones, terminals_only
        self._buses = model.plants.bus
        self._network = NetworkCopy(model)
        given = model.linearised
        self._published = PublishedOutlooks(given, zones) if given else None
        self._load_kva = model.feeder.load_kva
        self._error_pu: FloatArray | None = None
        self._source_pu: float | None = None
        self._variance = 0.0
        self.highest_pu = 0.0  # of the present voltages, as far as they are known
        self._idle_flow: PowerFlow | None = None
        # [plant, dispatch]: the terminals' sensitivities on the network with no load and no sun.
        self.idle_dv = np.zeros((len(self._buses), 2 * zones.count))

    @property
    def scatter_pu(self) -> float:
        """How far the terminals' measurements stray from the corrected model, lately."""
        return float(self._variance**0.5)

    def outlook(
        self, state: State, present: FloatArray, trusted: BoolArray, planned: FloatArray
    ) -> LinearModel:
        """The outlook near the `planned` dispatch. Only `trusted` terminals correct it."""
        if self._published:
            return self._from_published(self._published, state, present, planned)
        flow = self._network.flow(state)
        if flow is not self._idle_flow:
            self._idle_flow = flow
            with suppress(NoSolutionError):
                self.idle_dv = self._idle_sensitivities(flow)
        measured_pu = float(state.v_pu[flow.feeder.source])
        source_pu = self._source_pu = _smoothed(self._source_pu or measured_pu, measured_pu)
        try:
            now = self._present_voltages(flow, state, present, source_pu)
        except NoSolutionError:
            if self._terminals_only:
                raise
            # A wrong model can collapse where the feeder has not: linearise at the measurements.
            now = measured_voltages(state)
        point = wanted = self._zones.total_dispatch(planned)
        try:
            voltage = flow.solve(self._load_kva, self._by_bus(planned), source_pu, now)
        except NoSolutionError:
            voltage, point = now, self._zones.total_dispatch(present)
        outlook = from_jacobian(flow, voltage, self._load_kva, self._zones, point)
        if point is not wanted:
            outlook = outlook.moved_to(wanted)

        now_pu = np.abs(now)
        if self._terminals_only or np.count_nonzero(trusted) < len(trusted):
            at_terminals_pu = state.terminal_v_pu - now_pu[self._buses]
            error_pu = _spread(outlook, self._zones, trusted, at_terminals_pu)
        else:
            error_pu = state.v_pu - now_pu
        if self._error_pu is None:
            self._error_pu = error_pu
        surprise, self.highest_pu = _learn(error_pu, self._buses, now_pu, self._error_pu)
        self._variance += _SCATTER_SMOOTHING * (surprise - self._variance)
        outlook.v_pu = outlook.v_pu + self._error_pu
        return outlook

    def _idle_sensitivities(self, flow: PowerFlow) -> FloatArray:
        nothing = np.zeros(len(self._load_kva), np.complex128)
        solved = flow.sensitivities(
            flow.solve(nothing, nothing), nothing, self._zones.injections_pu
        )
        return np.ascontiguousarray(solved[2 * self._buses + 1])

    def _present_voltages(
        self, flow: PowerFlow, state: State, present: FloatArray, source_pu: float
    ) -> ComplexArray:
        made_kva = self._by_bus(present)
        if not self._terminals_only:
            self._load_kva = self._network.nominal_load_kva(state)
            return flow.solve(self._load_kva, made_kva, source_pu)
        # Scale the model's loads until the feeder head carries what it was measured to.
        feeder = flow.feeder
        shape = [np.abs(load) + 1e-9 for load in (feeder.load_kw, feeder.load_kvar)]
        voltage = self._move_loads(flow, 0 * self._load_kva, self._load_kva, made_kva, source_pu)
        for _ in range(_LOAD_ROUNDS):
            size = np.abs(voltage)
            drawn_kva = load_at(size, self._load_kva, flow.weights).sum() + flow.flows(voltage)[1]
            drawn_kva -= 1j * (feeder.shunt_kvar @ size**2 + feeder.fixed_kvar.sum())
            drawn_kva -= self._network.machines_kva(voltage)
            missing_kva = complex(state.head_kw, state.head_kvar) + made_kva.sum() - drawn_kva
            change_kva = complex_of(
                missing_kva.real * shape[0] / shape[0].sum(),
                missing_kva.imag * shape[1] / shape[1].sum(),
            )
            voltage = self._move_loads(flow, self._load_kva, change_kva, made_kva, source_pu)
        return voltage

    def _move_loads(
        self,
        flow: PowerFlow,
        from_kva: ComplexArray,
        change_kva: ComplexArray,
        made_kva: ComplexArray,
        source_pu: float,
    ) -> ComplexArray:
        """As far as there is a solution: an estimate with none could never be corrected."""
        for share in _LOAD_STRIDES:
            with suppress(NoSolutionError):
                voltage = flow.solve(load_kva := from_kva + share * change_kva, made_kva, source_pu)
                self._load_kva = load_kva
                return voltage
        raise NoSolutionError("no estimate of the loads fits the measurements")

    def _from_published(
        self, published: PublishedOutlooks, state: State, present: FloatArray, planned: FloatArray
    ) -> LinearModel:
        self.highest_pu = float(state.v_pu.max())
        outlook = published.at(self._zones.total_dispatch(present), state.v_pu)
        return outlook.moved_to(self._zones.total_dispatch(planned))

    def _by_bus(self, dispatch: FloatArray) -> ComplexArray:
        count, plants = len(self._load_kva), len(self._buses)
        return by_bus(self._buses, count, dispatch[:plants], dispatch[plants:])


@compiled
def _learn(
    error_pu: FloatArray, buses: IntArray, now_pu: FloatArray, smoothed_pu: FloatArray
) -> tuple[float, float]:
    """Smooth the error in. Returns its mean squared news at `buses`, and the highest voltage."""
    surprise = highest_pu = 0.0
    for bus in buses:
        surprise += (error_pu[bus] - smoothed_pu[bus]) ** 2
    for bus in range(len(now_pu)):
        smoothed_pu[bus] += _SMOOTHING * (error_pu[bus] - smoothed_pu[bus])
        highest_pu = max(highest_pu, now_pu[bus] + smoothed_pu[bus])
    return surprise / len(buses), highest_pu


def _smoothed(old: float, new: float) -> float:
    """Averages noise away, and follows a real step at once."""
    return new if abs(new - old) > 0.008 else old + _SMOOTHING * (new - old)


def _spread(
    outlook: LinearModel, zones: Zones, trusted: BoolArray, at_terminals_pu: FloatArray
) -> FloatArray:
    """The error at every bus: that of the small injections which would explain the terminals'."""
    heard = np.unique(zones.of[trusted])
    dv_dp = outlook.dv[:, heard]
    mean_of_zone = (zones.of == heard[:, None]) * zones.share(trusted.astype(np.float64))
    seen = mean_of_zone @ dv_dp[zones.buses]
    if not seen.any():
        return np.zeros(len(dv_dp))
    ridge = 1e-3 * np.abs(seen).max() * np.eye(len(seen))
    return dv_dp @ np.linalg.solve(seen + ridge, mean_of_zone @ (trusted * at_terminals_pu))
