"""Machines in a run: their recorded or ordered output, and what the state says of them."""

import math
from datetime import datetime
from pathlib import Path
from typing import Any, cast

import numpy as np

from voltroom_simulator.analysis.totals import Summary
from voltroom_simulator.base.errors import InputError, suggestion
from voltroom_simulator.devices.machine.arrays import output_kw_of
from voltroom_simulator.model.events import Event, listed
from voltroom_simulator.model.latch import Latch
from voltroom_simulator.model.machine_settings import MachineSettings
from voltroom_simulator.model.model import Model
from voltroom_simulator.model.state import State
from voltroom_simulator.network.feeder import Feeder
from voltroom_simulator.scenario.input_profiles import InputProfiles
from voltroom_simulator.solvers.grid import Grid
from voltroom_simulator.solvers.machine_grid import MachineGrid


class Operation:
    """An observer, if it `is_needed`. `begin` must also be called, before each step is solved."""

    def __init__(self, model: Model, grid: Grid, conditions: InputProfiles) -> None:
        self.is_needed = isinstance(grid, MachineGrid)
        self._machines, self._grid = model.machines, cast(MachineGrid, grid)
        self._ids = [machine.id for machine in model.machines]
        self._own_kw = output_kw_of(model.machines)
        self._ordered_kw: dict[int, float] = {}
        self._records = {
            m: _Record(machine, machine.profile, conditions, model.step_s)
            for m, machine in enumerate(model.machines)
            if machine.profile
        }
        conditions.notes += [note for each in self._records.values() for note in each.notes]
        self._tripped = Latch("machine_tripped", "No machine is tripped any more.")
        self._trips = 0
        self._events: list[Event] = []

    @property
    def alarms(self) -> tuple[str, ...]:
        return self._tripped.active

    def index(self, machine_id: str) -> int:
        if machine_id not in self._ids:
            raise InputError(f'unknown machine "{machine_id}". {suggestion(machine_id, self._ids)}')
        return self._ids.index(machine_id)

    def order(self, machine_id: str, output_kw: float | None, on: bool | None) -> str:
        """What was done, in a sentence. With neither, it returns to its own output."""
        m = self.index(machine_id)
        done = []
        if on is not None:
            self._grid.in_service[m] = on
            done.append("switched on" if on else "switched off")
        if output_kw is not None:
            self._ordered_kw[m] = self._machines[m].units * output_kw
            done.append(f"set to {self._ordered_kw[m]:g} kW")
        if not done:
            self._ordered_kw.pop(m, None)
        return f"Machine {machine_id} is {' and '.join(done) or 'back to its own output'}."

    def begin(self, step: int, step_s: float) -> None:
        for m, record in list(self._records.items()):
            try:
                self._own_kw[m] = record.output_kw(step)
            except InputError as error:
                del self._records[m]
                self._events.append(Event("input_note", "warning", f"{error} Its output is held."))
        output_kw = self._own_kw.copy()
        output_kw[list(self._ordered_kw)] = list(self._ordered_kw.values())
        self._grid.output_kw = output_kw
        self._grid.begin(step_s)

    def observe(self, state: State) -> list[Event]:
        events, self._events = self._events + self._grid.finish(state.solved), []
        self._trips += sum(event.kind == "machine_trip" for event in events)
        if not self._machines:
            return events
        section = state.extras["machines"] = self._section(state)
        tripped = [
            i for i, now in zip(self._ids, section["status"], strict=True) if now == "tripped"
        ]
        if self._tripped.changes(bool(tripped)):
            events.append(self._tripped.event(f"Tripped: machine {listed(tripped)}."))
        return events

    def summary(self) -> Summary:
        return {"machine_trips": self._trips} if self._machines else {}

    def _section(self, state: State) -> dict[str, Any]:
        grid, unknown = self._grid, np.full(len(self._ids), np.nan)
        status = np.where(grid.running, "on", np.where(grid.available, "tripped", "out")).tolist()
        section = dict.fromkeys(("p_kw", "q_kvar", "speed_pu", "torque_pu"), unknown)
        if state.solved:
            made_kva, speed_pu, torque_pu = grid.shafts()
            section = {
                "p_kw": np.where(grid.running, made_kva.real, 0.0),
                "q_kvar": np.where(grid.running, made_kva.imag, 0.0),
                "speed_pu": np.where(grid.running, speed_pu, unknown),
                "torque_pu": np.where(grid.running, torque_pu, 0.0),
            }
        return {"id": self._ids, **section, "v_pu": state.v_pu[grid.bus], "status": status}


class _Record:
    """One unit's output. It is read as the profile of a feeder whose load is the unit's rating."""

    def __init__(
        self, machine: MachineSettings, path: Path, conditions: InputProfiles, step_s: float
    ) -> None:
        self._machine, self._path = machine, path
        self._conditions, self._step_s = conditions, step_s
        self._read(0, conditions.local_time(0))

    def output_kw(self, step: int) -> float:
        now = self._conditions.local_time(step)
        offset_s = (step - self._first_step) * self._step_s
        if abs(now.timestamp() - self._first_s - offset_s) > 1e-3:  # the clock has jumped
            self._read(step, now)
            offset_s = 0.0
        factor = self._record.factors(offset_s, self._step_s, 1)[0, 0]
        return float(factor * self._machine.units * self._machine.rated_kw)

    def _read(self, step: int, now: datetime) -> None:
        from voltroom_simulator.readers.load.recorded import read_load_profile

        machine, steps = self._machine, self._conditions.steps
        one, no_bus, none = np.ones(1), np.empty(0, np.int64), np.empty(0)
        rating = machine.rated_kw * one, 0 * one
        # A study remembers a reading by its feeder's buses, so this one is the machine's own.
        unit = Feeder(machine.id, (machine.id,), one, *rating, no_bus, no_bus, none, none)
        duration_s = (steps - step) * self._step_s if steps else math.inf
        try:
            self._record = read_load_profile(self._path, unit, now, duration_s, "output")
        except InputError as error:
            raise InputError(f'machine "{machine.id}": {error}') from None
        self._first_step, self._first_s = step, now.timestamp()
        self.notes = [f"Machine {machine.id}, {note}" for note in self._record.notes]
