"""A balanced grid whose machines and loads take time to move: each step is run in sub-steps."""

import math
from typing import NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import BoolArray, ComplexArray, FloatArray, complex_of
from voltroom_simulator.base.errors import InputError, NoSolutionError
from voltroom_simulator.devices.load.demand import by_bus, load_at, zip_coefficients
from voltroom_simulator.devices.machine.arrays import OFF
from voltroom_simulator.devices.machine.rotors import electrical
from voltroom_simulator.model.events import Event
from voltroom_simulator.model.machine_settings import DynamicsSettings
from voltroom_simulator.model.model import Model
from voltroom_simulator.network.feeder import BASE_KVA
from voltroom_simulator.solvers.dynamics import System, integrate
from voltroom_simulator.solvers.grid import Measurements
from voltroom_simulator.solvers.machine_grid import MachineGrid
from voltroom_simulator.solvers.powerflow.elimination import admittance_matrix

_SHORTEST_SUBSTEP_S = 1e-4
_RADIANS_PER_SUBSTEP = 1.5  # of the fastest motion. The method is stable up to 2.8.


class _Instant(NamedTuple):
    states: ComplexArray  # as in `dynamics`
    voltage: ComplexArray
    running: BoolArray


class DynamicGrid(MachineGrid):
    """Every `solve` runs the step afresh from its start, and `finish` keeps the last of them.

    State 0 is at rest. So is the first state after a collapse, which lasts until there is one.
    """

    tolerance_pu = 1e-7

    def __init__(
        self, model: Model, source_pu: float, settings: DynamicsSettings, frequency_hz: float
    ) -> None:
        super().__init__(model, source_pu)
        self._settings, self._radians_per_s = settings, 2 * math.pi * frequency_hz
        self._trip_slip = settings.trip_overspeed_pct / 100
        self._substep_s = self._stable_substep_s()
        self._start: _Instant | None = None
        self._wait_s = np.zeros(len(self.bus))  # until a tripped machine may connect again
        self._events: list[Event] = []

    @property
    def inner(self) -> FloatArray:
        slip = self._split(self._end.states)[2].real
        return np.where(self._is_induction, slip, self._made_kva.imag / BASE_KVA)

    def begin(self, step_s: float) -> None:
        self._step_s = step_s
        if step_s == math.inf:  # as when a run is resumed
            self._start = None
        self._run(self.running & self.available)
        if self._start:
            self._split(self._start.states)[0][~self.energised] = 0
            for m in np.flatnonzero(
                self.available & ~self.running & (self._wait_s < 1e-9)
            ).tolist():
                self._connect(m, self._start)
        self._wait_s -= step_s

    def finish(self, solved: bool) -> list[Event]:
        events, self._events = self._events, []
        self._start = self._end if solved else None
        if solved:
            events += [
                self._tripped(int(m)) for m in np.flatnonzero(self.running & ~self._end.running)
            ]
            self._run(self._end.running)
        return events

    def solve(self, p_kw: FloatArray, q_kvar: FloatArray) -> FloatArray:
        self._pv_kva = self._where_live(by_bus(self._plant_bus, self._bus_count, p_kw, q_kvar))
        if self._start:
            self._end, made_kva = self._run_step(self._start, self._step_s)
            self._voltage, self._generation_kva = self._end.voltage, self._pv_kva.copy()
            self._add_machines(made_kva)
        else:
            super().solve(p_kw, q_kvar)
            self._end = _Instant(self._at_rest(), self._voltage, self.running)
            # This refuses a voltage that is too low, and compiles the loop before a step is due.
            self._run_step(self._end, self._substep_s)
        return np.abs(self._where_live(self._voltage)[self._plant_bus])

    def measure(self) -> Measurements:
        asked, source = super().measure(), self.feeder.source
        load_kva = BASE_KVA * asked.v_pu**2 * self._split(self._end.states)[0]
        head_kva = asked.head_kva + complex(load_kva[source] - asked.load_kva[source])
        return asked._replace(load_kva=load_kva, head_kva=head_kva)

    def _fluxes(self, slip: FloatArray) -> ComplexArray:
        return self._split(self._end.states)[1]

    def _split(self, states: ComplexArray) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
        """Views of the loads, the fluxes and the shafts."""
        buses, shafts = self._bus_count, self._bus_count + len(self.bus)
        return states[:buses], states[buses:shafts], states[shafts:]

    def _run_step(self, start: _Instant, step_s: float) -> tuple[_Instant, ComplexArray]:
        """Where it ends, and what each machine then gives."""
        flow, settings = self._flow, self._settings
        system = System(
            flow.admittances.plan,
            self._admittance,
            zip_coefficients(self._where_live(self.load_kva) / BASE_KVA, self._weights),
            (self._pv_kva + flow.feeder.fixed_kva) / BASE_KVA,
            self.output_kw / BASE_KVA,
            self._supply_z_pu,
            float(self.source_pu),
            self._radians_per_s,
            settings.load_recovery_s,
        )
        bank = flow.machines._replace(mode=flow.machines.mode.copy())
        states, voltage = start.states.copy(), start.voltage.copy()
        made_pu = np.empty(len(self.bus), np.complex128)
        timing = float(step_s), math.ceil(step_s / self._substep_s - 1e-9)
        limits = self._trip_slip, settings.collapse_pu * self.source_pu
        if not integrate(system, bank, self._rotors, *timing, *limits, states, voltage, made_pu):
            raise NoSolutionError("the voltage has collapsed")
        return _Instant(states, voltage, bank.mode != OFF), BASE_KVA * made_pu

    def _at_rest(self) -> ComplexArray:
        """The states at which the present voltages and the last steady slips do not move."""
        v_pu, inner = np.abs(self._voltage), self._flow.slip_or_q
        load_kva = load_at(v_pu, self._where_live(self.load_kva), self._weights)
        terminal, slip = self._voltage[self.bus], inner * self._is_induction
        flux = np.where(self._is_induction, self._rotors.flux_at_rest(terminal, slip), inner)
        shaft = slip.astype(np.complex128)
        for m in np.flatnonzero(self._is_induction).tolist():
            power, _, torque = electrical(self._rotors, m, terminal[m], flux[m])
            shaft[m] += 1j * (torque - power.real)
        return np.concatenate([load_kva / (BASE_KVA * v_pu**2), flux, shaft])

    def _connect(self, m: int, start: _Instant) -> None:
        """At its running speed, and only if the feeder has a steady state with it."""
        before = self.running
        self._run(before | (np.arange(len(before)) == m))
        try:
            self._flow.solve(self._where_live(self.load_kva), self._pv_kva, self.source_pu)
        except NoSolutionError:
            self._run(before)
            return
        its_own = slice(self._bus_count + m, None, len(before))
        start.states[its_own] = self._at_rest()[its_own]
        name = self._machines[m].id
        message = f"Machine {name} is connected."
        self._events.append(Event("machine_connected", "info", message, {"machine": name}))

    def _tripped(self, m: int) -> Event:
        self._wait_s[m] = self._settings.reconnect_s
        name, pct = self._machines[m].id, self._settings.trip_overspeed_pct
        how = "ran away" if self.inner[m] < 0 else "stalled"
        message = f"Machine {name} {how}, and tripped {pct:g} % from synchronous speed."
        return Event("machine_trip", "warning", message, {"machine": name})

    def _stable_substep_s(self) -> float:
        rates = self._rotors.fastest_rate(self._radians_per_s, self._trip_slip) * self._is_induction
        if (fastest := rates.max(initial=1.0)) * _SHORTEST_SUBSTEP_S > _RADIANS_PER_SUBSTEP:
            raise InputError(
                f'machine "{self._machines[rates.argmax()].id}": its rotor would move within '
                f"{1e6 / fastest:.2g} µs. Give its impedances in pu on its own rating."
            )
        return min(self._settings.substep_s, _RADIANS_PER_SUBSTEP / float(fastest))

    def _follow_positions(self) -> None:
        super()._follow_positions()
        feeder = self._flow.feeder
        shunts_pu = complex_of(feeder.shunt_kw, feeder.shunt_kvar) / BASE_KVA
        z_pu = complex_of(feeder.r_pu, feeder.x_pu)[:, None]
        self._admittance = admittance_matrix(feeder, self._flow.admittances.plan, z_pu)
        self._admittance.diagonal[:, 0] += shunts_pu
        self._supply_z_pu = feeder.distance_pu()[self.bus]
