"""A `Grid` on Voltroom's own balanced power flow, with every machine at its steady state."""

import numpy as np

from voltroom_simulator.base.arrays import BoolArray, ComplexArray, FloatArray, compiled
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.devices.grid import Measurements, no_solution
from voltroom_simulator.devices.load.demand import by_bus, load_at
from voltroom_simulator.model.model import Model
from voltroom_simulator.network.equipment import Positions
from voltroom_simulator.network.switching import at_positions, live_parts, with_ties_closed
from voltroom_simulator.solvers.branch_end import BalancedBranchEnd
from voltroom_simulator.solvers.powerflow.solver import PowerFlow
from voltroom_simulator.solvers.powerflow.sweep import magnitude


class BalancedGrid:
    """`flow` is the network at its present positions, and `voltage` its last solution.

    In both, a de-energised bus is tied to the source with nothing on it, so that every bus keeps
    its place. `injected_kva` is what the terminals gave in that solution, by bus.
    `terminal_powers` is the P and Q that `solve` was last given.
    """

    tolerance_pu = 1e-9
    """Ten times the power flow's own, which the terminal voltages can therefore reach."""
    engine_controls = None

    def __init__(self, model: Model, source_pu: float) -> None:
        self.feeder, self._model, self.terminal_bus = model.feeder, model, model.terminal_bus
        self.load_kva, self.source_pu = model.feeder.load_kva, source_pu
        self._bus_count = len(model.feeder.bus_ids)
        self._is_constant_power = not model.zip_weights[:, 1:].any()
        self.voltage = np.full(self._bus_count, source_pu, np.complex128)
        self.injected_kva = np.zeros(self._bus_count, np.complex128)
        self.terminal_powers = (np.zeros(len(self.terminal_bus)),) * 2
        self.machine_kva = np.zeros(len(model.machines), np.complex128)
        self.running = np.ones(len(model.machines), np.bool_)
        self.measured = no_solution(self.load_kva)
        self.positions = model.feeder.normal_positions
        self._follow_switches()
        self._build_flow()
        _refuse_hunting(model, self.flow)

    def move_to(self, positions: Positions) -> None:
        before, self.positions, output_kw = self.positions, positions, self.flow.output_kw
        if positions.switch != before.switch:
            self._follow_switches()
        self._build_flow()
        self.run_machines(output_kw, self.running)

    def run_machines(self, output_kw: FloatArray, running: BoolArray) -> None:
        self.running = running
        self.flow.operate(output_kw, running)

    def connect_machine(self, m: int) -> bool:
        return True

    def rotor_states(self) -> tuple[FloatArray, ComplexArray | None]:
        return self.flow.slip_or_q, None

    def begin(self, step_s: float) -> None:
        pass

    def solve(self, p_kw: FloatArray, q_kvar: FloatArray) -> FloatArray:
        injected_kva = self._energised(by_bus(self.terminal_bus, self._bus_count, p_kw, q_kvar))
        self._solve(injected_kva)
        self.injected_kva, self.terminal_powers = injected_kva, (p_kw, q_kvar)
        return np.abs(self._energised(self.voltage)[self.terminal_bus])

    def correction_pu(self, dp_dv: FloatArray, dq_dv: FloatArray, gap_pu: FloatArray) -> FloatArray:
        buses = self.terminal_bus, self._bus_count
        extra_kva = by_bus(*buses, dp_dv * gap_pu, dq_dv * gap_pu)
        change_pu = self.flow.response(self.voltage, extra_kva, by_bus(*buses, dp_dv, dq_dv))
        return np.asarray(gap_pu + change_pu[self.terminal_bus])

    def voltages_pu(self) -> FloatArray:
        return np.abs(self._energised(self.voltage))

    def commit(self, solved: bool) -> None:
        if not solved:
            self.measured = no_solution(self.load_kva)
            return
        source = self.feeder.source
        v_pu, angle_deg = np.empty(self._bus_count), np.empty(self._bus_count)
        _fill_polar(self._energised(self.voltage), v_pu, angle_deg)
        load_kva = self._demand_kva(v_pu)
        self._sent_kva, loss_kva, head_kva = self.flow.flows(self.voltage)
        head_kva += load_kva.item(source) - self.injected_kva.item(source)
        head_kva += self._source_shunt_kva * self.source_pu**2 - self._source_fixed_kva
        if len(self.running):
            head_kva -= complex(self.machine_kva[self.flow.machines.bus == source].sum())
        self.measured = Measurements(v_pu, angle_deg, load_kva, loss_kva, head_kva)

    def branch_flows(self) -> tuple[ComplexArray, FloatArray]:
        sent_kva = np.zeros(len(self.live_branches), np.complex128)
        sent_kva[self._live] = self._sent_kva[: len(self._live)]
        if not self._has_ratings:
            return sent_kva, self._pct_per_kva  # all NaN
        return sent_kva, np.abs(sent_kva / self.voltage[self._sending_bus]) * self._pct_per_kva

    def branch_end(self, from_bus: str, to_bus: str, wanted_by: str) -> BalancedBranchEnd:
        ends = from_bus, to_bus, wanted_by
        return BalancedBranchEnd(self.feeder, *ends, lambda: (self.flow.feeder, self.voltage))

    def _solve(self, injected_kva: ComplexArray) -> None:
        load_kva = self._energised(self.load_kva)
        self.voltage = self.flow.solve(load_kva, injected_kva, self.source_pu, self.voltage)
        if len(self.running):
            self.machine_kva = self.flow.machine_kva(self.voltage)

    def _demand_kva(self, v_pu: FloatArray) -> ComplexArray:
        load_kva = self._energised(self.load_kva)
        return load_kva if self._is_constant_power else load_at(v_pu, load_kva, self.flow.weights)

    def _energised(self, values: ComplexArray) -> ComplexArray:
        return values if self.is_whole else values * self.energised

    def _follow_switches(self) -> None:
        self.energised, self.live_branches = live_parts(self.feeder, self.positions.switch)
        self.is_whole = bool(self.energised.all())

    def _build_flow(self) -> None:
        feeder, source = at_positions(self.feeder, self.positions), self.feeder.source
        self.flow = PowerFlow(feeder, self._model.zip_weights, machines=self._model.machines)
        # The rated current is that of the rating at 1 pu. Of a transformer's two sides, the one
        # with the lower per-unit voltage has the higher per-unit current.
        whole, live = with_ties_closed(self.feeder), np.flatnonzero(self.live_branches)
        self._live, self._sending_bus = live, whole.from_bus
        self._pct_per_kva = np.where(whole.rating_kva < np.inf, 100 / whole.rating_kva, np.nan)
        self._pct_per_kva[live] /= np.minimum(feeder.ratio[: len(live)], 1.0)
        self._has_ratings = not np.isnan(self._pct_per_kva).all()
        self._source_shunt_kva = complex(feeder.shunt_kw[source], -feeder.shunt_kvar[source])
        self._source_fixed_kva = complex(feeder.fixed_kw[source], feeder.fixed_kvar[source])


def _refuse_hunting(model: Model, flow: PowerFlow) -> None:
    """A device whose one move crosses its whole deadband could never come to rest."""
    feeder, (low_pu, high_pu) = model.feeder, model.band_pu
    for regulator in feeder.regulators:
        if high_pu - low_pu < regulator.step_pu:
            raise InputError(
                f"band_pu is narrower than a tap step of regulator {regulator.name} "
                f"({regulator.step_pu:g} pu). Widen it."
            )
    for capacitor in feeder.switched_capacitors:
        bus = feeder.bus_index(capacitor.bus, "capacitor")
        extra_kva, no_slope = np.zeros((2, len(feeder.bus_ids)), np.complex128)
        extra_kva[bus] = 1j * capacitor.kvar
        rise_pu = flow.response(np.ones_like(extra_kva), extra_kva, no_slope)[bus]
        if rise_pu >= capacitor.rest_band_pu[1] - capacitor.rest_band_pu[0]:
            raise InputError(
                f"the capacitor at bus {capacitor.bus} moves its voltage by {rise_pu:.3f} pu, "
                "more than from on_below_pu to off_above_pu, so it would hunt. Widen them."
            )


@compiled
def _fill_polar(voltage: ComplexArray, v_pu: FloatArray, angle_deg: FloatArray) -> None:
    for bus, each in enumerate(voltage):
        v_pu[bus], angle_deg[bus] = magnitude(each), np.degrees(np.arctan2(each.imag, each.real))
