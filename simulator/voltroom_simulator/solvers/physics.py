"""One step's physics: from its weather and load to the state at its end."""

import math

import numpy as np

from voltroom_simulator.base.arrays import ComplexArray
from voltroom_simulator.base.errors import NoSolutionError
from voltroom_simulator.devices.inverter.fleet import Fleet
from voltroom_simulator.devices.inverter.response import P_KW, Q_KVAR
from voltroom_simulator.model.events import Event
from voltroom_simulator.model.state import State
from voltroom_simulator.scenario.input_profiles import Inputs
from voltroom_simulator.solvers.grid import Grid
from voltroom_simulator.solvers.settling import Settled, settle

_MOST_STARTING_MOVES = 200  # for tap changers to come to rest in state 0
_SAG_BELOW_PU = 0.88


class Stepper:
    """What protection does on the way is added to `events`."""

    def __init__(self, grid: Grid, fleet: Fleet, events: list[Event]) -> None:
        self._grid, self._fleet, self._events = grid, fleet, events
        self._sag_below_pu = min(_SAG_BELOW_PU, grid.source_pu)
        self._guess_v_pu = np.full(len(fleet.ratings.ids), grid.source_pu)
        self.settled = False  # whether the last step's curves and power flow came to agree

    def solve(self, step: int, step_s: float, inputs: Inputs, frequency_hz: float) -> State:
        """The grid's load has been set to the inputs' already."""
        grid, fleet = self._grid, self._fleet
        available_kw = fleet.begin(inputs.available_kw, frequency_hz, step_s)
        try:
            output, terminal_v_pu, self.settled = self._settle(step_s, frequency_hz)
        except NoSolutionError:
            solved, self.settled, measured = False, False, grid.unsolved()
            p_kw = q_kvar = terminal_v_pu = np.full_like(available_kw, np.nan)
        else:
            solved, measured = True, grid.measure()
            fleet.last, self._guess_v_pu = output, terminal_v_pu
            p_kw, q_kvar = output[P_KW], output[Q_KVAR]
        return State(
            step=step,
            time=inputs.time,
            solved=solved,
            v_pu=measured.v_pu,
            angle_deg=measured.angle_deg,
            load_kw=measured.load_kva.real.copy(),
            load_kvar=measured.load_kva.imag.copy(),
            p_kw=p_kw,
            q_kvar=q_kvar,
            available_kw=available_kw,
            terminal_v_pu=terminal_v_pu,
            irradiance_w_m2=inputs.irradiance_w_m2,
            temp_air_c=inputs.temp_air_c,
            loss_kw=measured.loss_kva.real,
            loss_kvar=measured.loss_kva.imag,
            head_kw=measured.head_kva.real,
            head_kvar=measured.head_kva.imag,
            positions=grid.positions,
            frequency_hz=frequency_hz,
            status=fleet.status,
            commander=fleet.commander,
        )

    def _settle(self, step_s: float, frequency_hz: float) -> Settled:
        asked_kva = self._grid.load_kva
        found = self._settle_once(asked_kva, None)
        for _ in range(_MOST_STARTING_MOVES if step_s == math.inf else 0):
            if not self._grid.regulate(math.inf):
                break
            found = self._settle_once(asked_kva, found)
        changes = self._fleet.judge(found.terminal_v_pu, frequency_hz)
        if changes is None:
            return found
        self._events += changes
        return self._settle_once(asked_kva, found)

    def _settle_once(self, asked_kva: ComplexArray, before: Settled | None) -> Settled:
        grid, guess_v_pu = self._grid, before.terminal_v_pu if before else self._guess_v_pu
        try:
            return settle(grid, self._fleet, guess_v_pu)
        except NoSolutionError:
            if grid.source_pu >= self._sag_below_pu:
                raise
        # No real load keeps its power through a deep sag: it becomes an impedance.
        grid.load_kva = asked_kva * grid.source_pu**2
        return settle(grid, self._fleet, guess_v_pu)
