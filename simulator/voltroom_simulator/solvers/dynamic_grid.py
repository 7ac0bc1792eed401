"""A balanced grid whose machines and loads take time to move: each step is run in sub-steps."""

import math
from typing import NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import BoolArray, ComplexArray, FloatArray, complex_of
from voltroom_simulator.base.errors import InputError, NoSolutionError
from voltroom_simulator.devices.load.demand import load_at, zip_coefficients
from voltroom_simulator.devices.machine.arrays import INDUCTION, OFF
from voltroom_simulator.devices.machine.rotors import electrical, rotors_of
from voltroom_simulator.model.machine_settings import DynamicsSettings
from voltroom_simulator.model.model import Model
from voltroom_simulator.network.feeder import BASE_KVA
from voltroom_simulator.solvers.balanced_grid import BalancedGrid
from voltroom_simulator.solvers.dynamics import System, integrate
from voltroom_simulator.solvers.powerflow.elimination import admittance_matrix

_SHORTEST_SUBSTEP_S = 1e-4
"""A judgement: a rotor that needs less has its impedances on the wrong base, and is refused."""

_RADIANS_PER_SUBSTEP = 1.5
"""Of the fastest motion. It is about half of the 2.8 up to which the method is stable."""


class _Instant(NamedTuple):
    states: ComplexArray  # as in `dynamics`
    voltage: ComplexArray
    running: BoolArray


class DynamicGrid(BalancedGrid):
    """Every `solve` runs the step afresh from its start, and `commit` keeps the last of them.

    State 0 is at rest. So is the first state after a collapse, which lasts until there is one.
    """

    tolerance_pu = 1e-7
    """Looser than in a steady state, since the integration stops once nothing moves by 1e-9."""

    def __init__(
        self, model: Model, source_pu: float, settings: DynamicsSettings, frequency_hz: float
    ) -> None:
        super().__init__(model, source_pu)
        self._settings, self._radians_per_s = settings, 2 * math.pi * frequency_hz
        self._trip_slip = settings.trip_overspeed_pct / 100
        self._rotors, self._bus = rotors_of(model.machines), self.flow.machines.bus
        self._is_induction = self.flow.machines.mode == INDUCTION
        self._substep_s = self._stable_substep_s()
        self._start: _Instant | None = None

    def rotor_states(self) -> tuple[FloatArray, ComplexArray | None]:
        _, flux, shaft = self._split(self._end.states)
        return np.where(self._is_induction, shaft.real, self.machine_kva.imag / BASE_KVA), flux

    def begin(self, step_s: float) -> None:
        self._step_s = step_s
        if step_s == math.inf:
            self._start = None
        if self._start:
            self._split(self._start.states)[0][~self.energised] = 0

    def connect_machine(self, m: int) -> bool:
        if not self._start:
            return False
        before, output_kw = self.running, self.flow.output_kw
        self.run_machines(output_kw, before | (np.arange(len(before)) == m))
        try:
            self.flow.solve(self._energised(self.load_kva), self.injected_kva, self.source_pu)
        except NoSolutionError:
            self.run_machines(output_kw, before)
            return False
        its_own = slice(self._bus_count + m, None, len(before))
        self._start.states[its_own] = self._at_rest()[its_own]
        return True

    def commit(self, solved: bool) -> None:
        super().commit(solved)
        self._start = self._end if solved else None
        if solved:
            self.run_machines(self.flow.output_kw, self._end.running)

    def _solve(self, injected_kva: ComplexArray) -> None:
        if self._start:
            self._end, self.machine_kva = self._run_step(self._start, injected_kva, self._step_s)
            self.voltage = self._end.voltage
        else:
            super()._solve(injected_kva)
            self._end = _Instant(self._at_rest(), self.voltage, self.running)
            # This refuses a voltage that is too low, and compiles the loop before a step is due.
            self._run_step(self._end, injected_kva, self._substep_s)

    def _demand_kva(self, v_pu: FloatArray) -> ComplexArray:
        return BASE_KVA * v_pu**2 * self._split(self._end.states)[0]

    def _split(self, states: ComplexArray) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
        """Views of the loads, the fluxes and the shafts."""
        buses, shafts = self._bus_count, self._bus_count + len(self._bus)
        return states[:buses], states[buses:shafts], states[shafts:]

    def _run_step(
        self, start: _Instant, injected_kva: ComplexArray, step_s: float
    ) -> tuple[_Instant, ComplexArray]:
        """Where it ends, and what each machine then gives."""
        flow, settings = self.flow, self._settings
        machines = flow.machines._replace(mode=flow.machines.mode.copy())
        system = System(
            flow.admittances.plan,
            self._admittance,
            machines,
            self._rotors,
            zip_coefficients(self._energised(self.load_kva) / BASE_KVA, self.flow.weights),
            (injected_kva + flow.feeder.fixed_kva) / BASE_KVA,
            flow.output_kw / BASE_KVA,
            self._supply_z_pu,
            float(self.source_pu),
            self._radians_per_s,
            settings.load_recovery_s,
            self._trip_slip,
            settings.collapse_pu * self.source_pu,
        )
        states, voltage = start.states.copy(), start.voltage.copy()
        power_pu = np.empty(len(self._bus), np.complex128)
        substeps = math.ceil(step_s / self._substep_s - 1e-9)
        if not integrate(system, float(step_s), substeps, states, voltage, power_pu):
            raise NoSolutionError("the voltage has collapsed")
        return _Instant(states, voltage, machines.mode != OFF), BASE_KVA * power_pu

    def _at_rest(self) -> ComplexArray:
        """The states at which the present voltages and the last steady slips do not move."""
        v_pu, slip_or_q = np.abs(self.voltage), self.flow.slip_or_q
        load_kva = load_at(v_pu, self._energised(self.load_kva), self.flow.weights)
        terminal, slip = self.voltage[self._bus], slip_or_q * self._is_induction
        flux = np.where(self._is_induction, self._rotors.flux_at_rest(terminal, slip), slip_or_q)
        shaft = slip.astype(np.complex128)
        for m in np.flatnonzero(self._is_induction).tolist():
            power, _, torque = electrical(self._rotors, m, terminal[m], flux[m])
            shaft[m] += 1j * (torque - power.real)
        return np.concatenate([load_kva / (BASE_KVA * v_pu**2), flux, shaft])

    def _stable_substep_s(self) -> float:
        rates = self._rotors.fastest_rate(self._radians_per_s, self._trip_slip) * self._is_induction
        if (fastest := rates.max(initial=1.0)) * _SHORTEST_SUBSTEP_S > _RADIANS_PER_SUBSTEP:
            raise InputError(
                f'machine "{self._model.machines[rates.argmax()].id}": its rotor would move within '
                f"{1e6 / fastest:.2g} µs. Give its impedances in pu on its own rating."
            )
        return min(self._settings.substep_s, _RADIANS_PER_SUBSTEP / float(fastest))

    def _build_flow(self) -> None:
        super()._build_flow()
        feeder = self.flow.feeder
        shunts_pu = complex_of(feeder.shunt_kw, feeder.shunt_kvar) / BASE_KVA
        z_pu = complex_of(feeder.r_pu, feeder.x_pu)[:, None]
        self._admittance = admittance_matrix(feeder, self.flow.admittances.plan, z_pu)
        self._admittance.diagonal[:, 0] += shunts_pu
        self._supply_z_pu = feeder.distance_pu()[self.flow.machines.bus]
