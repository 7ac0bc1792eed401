"""The power flow of one feeder: by the sweep where that applies, and else by Newton's method."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from voltroom_simulator.base.arrays import (
    BoolArray,
    ComplexArray,
    FloatArray,
    IntArray,
    compiled,
    complex_of,
    unnamed,
)
from voltroom_simulator.base.errors import NoSolutionError
from voltroom_simulator.devices.load.demand import load_slope, zip_coefficients, zip_weights
from voltroom_simulator.devices.machine.arrays import (
    HOLDS_VOLTAGE,
    INDUCTION,
    OFF,
    machine_arrays,
    output_kw_of,
)
from voltroom_simulator.devices.machine.induction import induction_dq_dv_kvar, output_at_slip
from voltroom_simulator.model.machine_settings import MachineSettings
from voltroom_simulator.network.feeder import BASE_KVA, Feeder
from voltroom_simulator.solvers.powerflow.elimination import Matrix
from voltroom_simulator.solvers.powerflow.newton import (
    FIXED_SCALE,
    MAX_ITERATIONS,
    VOLTAGE_CONTROL_GAIN,
    Admittances,
    Equations,
    admittances_of,
    newton,
    polar_jacobian,
    solve_linearised,
)
from voltroom_simulator.solvers.powerflow.sweep import (
    linear_response,
    radial_network,
    sweep,
)


class PowerFlow:
    """Prepares a feeder once, then solves it for any load and generation (kW + j kvar by bus).

    `weights` are the loads' ZIP weights, and `tolerance_pu` is the sweep's. The `machines` are not
    part of the generation that `solve` is given: they run as `operate` sets them.
    """

    def __init__(
        self,
        feeder: Feeder,
        weights: FloatArray | None = None,
        tolerance_pu: float = 1e-10,
        machines: Sequence[MachineSettings] = (),
    ) -> None:
        self.feeder = feeder
        self.weights = zip_weights() if weights is None else weights
        self.tolerance_pu = tolerance_pu
        self.radial = radial_network(feeder) if feeder.is_radial else None
        series_pu, ends = 1 / complex_of(feeder.r_pu, feeder.x_pu), (feeder.from_bus, feeder.to_bus)
        self._branches = *ends, feeder.ratio, series_pu, feeder.shunt_kw, feeder.source
        self._zeros = np.zeros(len(feeder.bus_ids), np.complex128)
        self.set_machines(machines)

    @cached_property
    def admittances(self) -> Admittances:
        """The network in the form that Newton's method takes."""
        return admittances_of(self.feeder)

    def set_machines(self, machines: Sequence[MachineSettings]) -> None:
        """Replace the machines. Each gives the output in its settings if its bus is energised."""
        self.machines = machine_arrays(self.feeder, machines)
        if machines:
            is_supplied = ~np.isin(self.machines.bus, self.feeder.de_energised)
            self.machines = self.machines.with_only(is_supplied)
        self._supplied = self.machines
        self.output_kw = output_kw_of(machines)
        self.slip_or_q = np.zeros(len(machines))
        """In the last solution: an induction machine's slip, or a synchronous machine's Q in pu."""
        self.sweep_network = unnamed(self.radial) if self.radial and not machines else None

    def operate(self, output_kw: FloatArray, running: BoolArray) -> None:
        """Set each machine's real power, and whether it is connected."""
        self.output_kw, self.machines = output_kw, self._supplied.with_only(running)

    def solve(
        self,
        load_kva: ComplexArray,
        generation_kva: ComplexArray,
        source_pu: float = 1.0,
        start: ComplexArray | None = None,
    ) -> ComplexArray:
        """Complex bus voltages in pu. `load_kva` is at 1 pu. Raises `NoSolutionError`."""
        if network := self.sweep_network:
            voltage = self._initial_voltage(source_pu, start)
            if sweep(network, self.weights, load_kva, generation_kva, self.tolerance_pu, voltage):
                return voltage
        equations = self.equations(-generation_kva, self._zeros)
        equations.demand_pu[:] += zip_coefficients(load_kva / BASE_KVA, self.weights)
        for guess in (None,) if start is None else (start, None):
            voltage = self._initial_voltage(source_pu, guess)
            slip_or_q = np.zeros(len(self.output_kw)) if guess is None else self.slip_or_q.copy()
            if newton(equations, voltage, slip_or_q, 0.0, FIXED_SCALE, MAX_ITERATIONS)[1]:
                self.slip_or_q = slip_or_q
                return voltage
        cause = ", or a machine pulls out" if INDUCTION in self.machines.mode else ""
        raise NoSolutionError(f"the feeder cannot carry this load and generation{cause}")

    def equations(self, demand_kva: ComplexArray, growth_pu: ComplexArray) -> Equations:
        """Newton's problem for a constant-power demand, with the feeder's shunts and machines."""
        demand_pu = self._shunt_coefficients_pu.copy()
        demand_pu[:, 0] += demand_kva * (1 / BASE_KVA)
        return Equations(
            self._unnamed_admittances, self.machines, self.output_kw, demand_pu, growth_pu
        )

    def response(
        self, voltage: ComplexArray, extra_kva: ComplexArray, slope_kva_per_pu: ComplexArray
    ) -> FloatArray:
        """Roughly how |V| changes if each bus injects `extra + slope × Δ|V|` more."""
        if network := self.sweep_network:
            return linear_response(network, voltage, extra_kva, slope_kva_per_pu)
        injections_pu = (extra_kva / BASE_KVA).view(np.float64)
        return self._solve_linearised(voltage, -slope_kva_per_pu, injections_pu)[1::2]

    def sensitivities(
        self, voltage: ComplexArray, load_kva: ComplexArray, injections_pu: FloatArray
    ) -> FloatArray:
        """The linearised change of the solution `voltage` for each column of `injections_pu`.

        Rows 2i and 2i + 1 are bus i's P and Q in the injections, and its angle and |V| in the
        result.
        """
        slope_kva = self._zeros
        if self._has_voltage_dependent_loads:
            slope_kva = load_slope(np.abs(voltage), load_kva, self.weights)
        return self._solve_linearised(voltage, slope_kva, np.array(injections_pu, float, order="C"))

    def jacobian(self, voltage: ComplexArray) -> Matrix:
        """∂(P, Q)/∂(angle, |V|) in per unit, with loads of constant power."""
        return polar_jacobian(self.admittances, voltage, self._machine_slope_kva(voltage))

    def flows(self, voltage: ComplexArray) -> tuple[ComplexArray, complex, complex]:
        """Power into each branch at its `from` end, the losses, and the source's branch power."""
        sent_kva = np.empty(len(self.feeder.from_bus), complex)
        return sent_kva, *_fill_flows(*self._branches, voltage, sent_kva)

    def machine_kva(self, voltage: ComplexArray) -> ComplexArray:
        """What each machine and its capacitor inject in the last solution, which is `voltage`."""
        machines, q_kvar = self.machines, BASE_KVA * self.slip_or_q
        for m in np.flatnonzero(machines.mode == INDUCTION):
            at_1_pu = BASE_KVA * output_at_slip(machines.admittance_terms[m], self.slip_or_q[m])[0]
            squared = abs(voltage[machines.bus[m]]) ** 2
            q_kvar[m] = squared * (at_1_pu.imag + machines.capacitor_kvar[m])
        return np.where(machines.mode == OFF, 0j, complex_of(self.output_kw, q_kvar))

    @cached_property
    def _unnamed_admittances(self) -> Admittances:
        return unnamed(self.admittances._replace(plan=unnamed(self.admittances.plan)))

    @cached_property
    def _has_voltage_dependent_loads(self) -> bool:
        return bool(self.weights[:, 1:].any())

    @cached_property
    def _shunt_coefficients_pu(self) -> ComplexArray:
        fixed_pu = -self.feeder.fixed_kva / BASE_KVA
        return np.array([fixed_pu, self._zeros, self.admittances.shunt_pu]).T.copy()

    def _initial_voltage(self, source_pu: float, start: ComplexArray | None) -> ComplexArray:
        if start is None:
            voltage = self._zeros.copy()
            voltage.fill(source_pu)
        else:
            voltage = start.copy()
            voltage[self.feeder.source] = source_pu
        return voltage

    def _solve_linearised(
        self, voltage: ComplexArray, slope_kva: ComplexArray, values: FloatArray
    ) -> FloatArray:
        if len(self.output_kw):
            slope_kva = slope_kva + self._machine_slope_kva(voltage)
        by_bus = values.reshape(len(voltage), 2, -1)
        if not solve_linearised(self._unnamed_admittances, voltage, slope_kva, by_bus):
            raise NoSolutionError("the feeder is at its point of collapse")
        return values

    def _machine_slope_kva(self, voltage: ComplexArray) -> ComplexArray:
        """∂S/∂|V| of what the machines draw at constant P, by bus."""
        machines, dq_dv_kvar = self.machines, np.zeros(len(voltage))
        for m, bus in enumerate(machines.bus.tolist()):
            if machines.mode[m] == INDUCTION:
                terms, v_pu = machines.admittance_terms[m], abs(voltage[bus])
                dq_dv_kvar[bus] += induction_dq_dv_kvar(terms, self.output_kw[m], v_pu)
                dq_dv_kvar[bus] += 2 * v_pu * machines.capacitor_kvar[m]
            elif machines.mode[m] == HOLDS_VOLTAGE:
                is_free = BASE_KVA * abs(self.slip_or_q[m]) < machines.q_max_kvar[m] * (1 - 1e-6)
                gain = VOLTAGE_CONTROL_GAIN * abs(self.admittances.self_pu[bus])
                dq_dv_kvar[bus] -= is_free * gain * BASE_KVA
        return complex_of(np.zeros(len(voltage)), -dq_dv_kvar)


def voltage_sensitivities(
    flow: PowerFlow, voltage: ComplexArray, load_kva: ComplexArray, buses: IntArray
) -> tuple[FloatArray, FloatArray]:
    """∂|V|/∂P in pu per kW and ∂|V|/∂Q in pu per kvar, [bus, k], for an injection at `buses[k]`.

    They are columns of the inverse Jacobian, which are solved for without inverting it.
    """
    columns = np.arange(len(buses))
    injections = np.zeros((2 * len(voltage), 2 * len(buses)))
    injections[2 * buses, columns] = injections[2 * buses + 1, len(buses) + columns] = 1 / BASE_KVA
    dv = flow.sensitivities(voltage, load_kva, injections)[1::2]
    return dv[:, : len(buses)], dv[:, len(buses) :]


@compiled
def _fill_flows(
    from_bus: IntArray,
    to_bus: IntArray,
    ratio: FloatArray,
    series_pu: ComplexArray,
    shunt_kw: FloatArray,
    source: int,
    voltage: ComplexArray,
    sent_kva: ComplexArray,
) -> tuple[complex, complex]:
    loss_kva = head_kva = 0j
    for k in range(len(series_pu)):
        near, far = ratio[k] * voltage[from_bus[k]], voltage[to_bus[k]]
        current = ((near - far) * series_pu[k]).conjugate() * BASE_KVA
        sent_kva[k] = near * current
        loss_kva += (near - far) * current
        if from_bus[k] == source:
            head_kva += near * current
        elif to_bus[k] == source:
            head_kva -= far * current
    for i in range(len(voltage)):
        loss_kva += shunt_kw[i] * (voltage[i].real ** 2 + voltage[i].imag ** 2)
    return loss_kva, head_kva
