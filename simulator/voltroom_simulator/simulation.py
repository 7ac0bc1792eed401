"""A scenario, stepped. It knows no clock but its own: the caller decides when to advance."""

import math
from functools import partial

import numpy as np

from voltroom_simulator.alarms import Alarms
from voltroom_simulator.conditions import Conditions
from voltroom_simulator.errors import InputError, NoSolutionError
from voltroom_simulator.events import Event
from voltroom_simulator.inverters.commands import Setpoints
from voltroom_simulator.inverters.fleet import Fleet
from voltroom_simulator.inverters.response import P_KW, Q_KVAR
from voltroom_simulator.scenario.building import assemble
from voltroom_simulator.scenario.own_settings import own_settings
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.settling import settle
from voltroom_simulator.state import State
from voltroom_simulator.summary import Tally

_MOST_STARTING_MOVES = 200  # for tap changers to come to rest in state 0


class Simulation:
    """`state` starts as state 0, settled. Setpoints applied now act on the next step."""

    def __init__(self, scenario: Scenario) -> None:
        scenario, self.model, self._grid = assemble(scenario)
        self.scenario = scenario
        self.conditions = Conditions(scenario, self.model)
        self.tally = Tally(self.model)
        self._fleet = Fleet(self.model.plants, [own_settings(p, scenario) for p in scenario.pv])
        self._alarms = Alarms(self.model)
        self._events = [Event("input_note", "info", note) for note in self.conditions.notes]
        self._newest_answer = -1
        self._terminal_v_pu = np.full(len(scenario.pv), scenario.source_pu)
        self.state = self._solve(0, step_s=math.inf)

    @property
    def finished(self) -> bool:
        return self.state.step + 1 == self.conditions.steps

    @property
    def reported(self) -> State:
        """The newest state as a controller is told it."""
        return self.state

    def apply(self, setpoints: Setpoints) -> None:
        """Obey the setpoints, or raise `InputError` with the reason and change nothing."""
        step, step_s = setpoints.step, self.scenario.step_s
        if step is not None and step > self.state.step:
            raise InputError(f"step {step} has not happened yet; the newest is {self.state.step}.")
        if step is not None and step < self._newest_answer:
            raise InputError(
                f"stale: it answers step {step}, and step {self._newest_answer} is already applied."
            )
        valid_s = max(setpoints.valid_s or max(60.0, 5 * step_s), step_s)
        # The small allowance keeps rounding from taking away the last valid step.
        expires_s = (self.state.step + 1e-6) * step_s + valid_s
        self._events += self._fleet.command(setpoints.pv, expires_s)
        if step is not None:
            self._newest_answer = step

    def advance(self) -> State:
        step, step_s = self.state.step + 1, self.scenario.step_s
        self._events += self._fleet.expire(step * step_s)
        if self.state.solved:
            moves = self._grid.regulate(step_s)
            self.tally.count_operations(moves)
            self._events += moves
        self.state = self._solve(step, step_s)
        return self.state

    def take_events(self) -> list[Event]:
        """What has happened since the last call."""
        events, self._events = self._events, []
        return events

    def _solve(self, step: int, step_s: float) -> State:
        inputs = self.conditions.at(step)
        self._grid.load_kva = inputs.load_kva
        respond = partial(self._fleet.respond, inputs.available_kw, step_s)
        try:
            trial = settle(self._grid, respond, self._terminal_v_pu)
            for _ in range(_MOST_STARTING_MOVES if step == 0 else 0):
                if not self._grid.regulate(math.inf):
                    break
                trial = settle(self._grid, respond, trial.terminal_v_pu)
        except NoSolutionError:
            solved, settled, measured = False, False, self._grid.unsolved()
            p_kw = q_kvar = terminal_v_pu = np.full_like(inputs.available_kw, np.nan)
        else:
            solved, settled, measured = True, trial.settled, self._grid.measure()
            self._fleet.last, self._terminal_v_pu = trial.output, trial.terminal_v_pu
            p_kw, q_kvar = trial.output[P_KW], trial.output[Q_KVAR]
            terminal_v_pu = trial.terminal_v_pu
        state = State(
            step=step,
            time=inputs.time,
            solved=solved,
            v_pu=measured.v_pu,
            angle_deg=measured.angle_deg,
            load_kw=measured.load_kva.real.copy(),
            load_kvar=measured.load_kva.imag.copy(),
            p_kw=p_kw,
            q_kvar=q_kvar,
            available_kw=inputs.available_kw,
            terminal_v_pu=terminal_v_pu,
            irradiance_w_m2=inputs.irradiance_w_m2,
            temp_air_c=inputs.temp_air_c,
            loss_kw=measured.loss_kva.real,
            loss_kvar=measured.loss_kva.imag,
            head_kw=measured.head_kva.real,
            head_kvar=measured.head_kva.imag,
            positions=self._grid.positions,
        )
        self._events += self._alarms.update(state, settled)
        state.alarms = self._alarms.active
        self.tally.add(state)
        return state
