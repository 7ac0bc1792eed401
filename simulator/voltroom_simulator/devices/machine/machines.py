"""Rotating generators as a kind of device: their output, their trips and their measurements."""

from typing import Any, Protocol

import numpy as np

from voltroom_simulator.base.arrays import BoolArray, ComplexArray, FloatArray
from voltroom_simulator.devices.device import Device, Setup, StepInputs
from voltroom_simulator.devices.grid import Grid
from voltroom_simulator.devices.machine.arrays import INDUCTION, machine_arrays, output_kw_of
from voltroom_simulator.devices.machine.rotors import electrical, rotors_of
from voltroom_simulator.model.events import Event, Latch, listed
from voltroom_simulator.network.feeder import BASE_KVA


class SolvesMachines(Grid, Protocol):
    """A grid that has the machines' slips and reactive powers among its own unknowns."""

    voltage: ComplexArray
    running: BoolArray  # after `commit`, without those that ran away or stalled in the step
    machine_kva: ComplexArray  # in the last solution, each with its capacitor's

    def run_machines(self, output_kw: FloatArray, running: BoolArray) -> None: ...

    def connect_machine(self, m: int) -> bool:
        """Connect it at its running speed, if the feeder has a steady state with it."""

    def rotor_states(self) -> tuple[FloatArray, ComplexArray | None]:
        """Each slip, or a synchronous machine's Q in pu; and the fluxes, unless they are steady."""


class Machines(Device):
    """With dynamics, a machine trips when it runs away or stalls, and reconnects after a wait."""

    kind = "machine"

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._grid: SolvesMachines = setup.grid  # type: ignore[assignment]
        self._settings, self._dynamics = setup.model.machines, setup.scenario.dynamics
        arrays = machine_arrays(setup.model.feeder, self._settings)
        self._bus, self._is_induction = arrays.bus, arrays.mode == INDUCTION
        self._rotors = rotors_of(self._settings)
        self._own_kw = output_kw_of(self._settings)
        self._ordered_kw: dict[int, float] = {}
        self._in_service = np.ones(len(self.ids), np.bool_)
        self._running = self._in_service.copy()
        self._wait_s = np.zeros(len(self.ids))  # until a tripped machine may connect again
        self._tripped = Latch("machine_tripped", "No machine is tripped any more.")
        self._trips = 0

    def order(self, m: int, output_kw: float | None, on: bool | None) -> str:
        """Returns what was done, in a sentence. With neither, it returns to its own output."""
        done = []
        if on is not None:
            self._in_service[m] = on
            done.append("switched on" if on else "switched off")
        if output_kw is not None:
            self._ordered_kw[m] = self._settings[m].units * output_kw
            done.append(f"set to {self._ordered_kw[m]:g} kW")
        if not done:
            self._ordered_kw.pop(m, None)
        return f"Machine {self.ids[m]} is {' and '.join(done) or 'back to its own output'}."

    def begin(self, inputs: StepInputs) -> list[Event]:
        grid, events = self._grid, []
        self._own_kw[list(inputs.machine_kw)] = list(inputs.machine_kw.values())
        self.output_kw = self._own_kw.copy()
        self.output_kw[list(self._ordered_kw)] = list(self._ordered_kw.values())
        self._available = available = self._in_service & grid.energised[self._bus]
        grid.run_machines(
            self.output_kw, self._running & available if self._dynamics else available
        )
        for m in np.flatnonzero(available & ~grid.running & (self._wait_s < 1e-9)).tolist():
            if grid.connect_machine(m):
                message = f"Machine {self.ids[m]} is connected."
                events.append(Event("machine_connected", "info", message, {"machine": self.ids[m]}))
        self._running, self._wait_s = grid.running, np.maximum(self._wait_s - inputs.step_s, 0.0)
        return events

    def commit(self, injection: FloatArray, v_pu: FloatArray, solved: bool) -> list[Event]:
        before, self._running, self._solved = self._running, self._grid.running, solved
        events = [self._trip(m) for m in np.flatnonzero(before & ~self._running).tolist()]
        tripped = [self.ids[m] for m in np.flatnonzero(self._available & ~self._running)]
        if self._tripped.changes(bool(tripped)):
            self.alarms = self._tripped.active
            events.append(self._tripped.event(f"Tripped: machine {listed(tripped)}."))
        return events

    def measure(self) -> dict[str, dict[str, Any]]:
        grid, running, unknown = self._grid, self._running, np.full(len(self.ids), np.nan)
        values = dict.fromkeys(("p_kw", "q_kvar", "speed_pu", "torque_pu"), unknown)
        if self._solved:
            slip_or_q, flux = grid.rotor_states()
            slip, terminal = slip_or_q * self._is_induction, grid.voltage[self._bus]
            flux = self._rotors.flux_at_rest(terminal, slip) if flux is None else flux
            torque_pu = self.output_kw / (BASE_KVA * self._rotors.rating_pu)
            for m in np.flatnonzero(self._is_induction).tolist():
                torque_pu[m] = electrical(self._rotors, m, terminal[m], flux[m])[2]
            values = {
                "p_kw": np.where(running, grid.machine_kva.real, 0.0),
                "q_kvar": np.where(running, grid.machine_kva.imag, 0.0),
                "speed_pu": np.where(running, 1 - slip, unknown),
                "torque_pu": np.where(running, torque_pu, 0.0),
            }
        status = np.where(running, "on", np.where(self._available, "tripped", "out")).tolist()
        v_pu = grid.measured.v_pu[self._bus]
        return {self.kind: {"id": list(self.ids), **values, "v_pu": v_pu, "status": status}}

    def summary(self) -> dict[str, Any]:
        return {"machine_trips": self._trips}

    def save(self) -> Any:
        return self._running, self._wait_s, self._trips

    def restore(self, saved: Any) -> None:
        self._running, self._wait_s = np.array(saved[0], np.bool_), np.array(saved[1], np.float64)
        self._trips = saved[2]

    def _trip(self, m: int) -> Event:
        self._wait_s[m], self._trips = self._dynamics.reconnect_s, self._trips + 1
        how = "ran away" if self._grid.rotor_states()[0][m] < 0 else "stalled"
        message = (
            f"Machine {self.ids[m]} {how}, and tripped "
            f"{self._dynamics.trip_overspeed_pct:g} % from synchronous speed."
        )
        return Event("machine_trip", "warning", message, {"machine": self.ids[m]})
