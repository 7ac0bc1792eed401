"""A scenario, stepped. It knows no clock but its own: the caller decides when to advance."""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from voltroom_simulator.analysis.alarms import Alarms
from voltroom_simulator.analysis.curve_check import CurveCheck
from voltroom_simulator.analysis.hunting import HuntingWatch
from voltroom_simulator.analysis.totals import RunTotals, Summary
from voltroom_simulator.analysis.watches import watches_of
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.devices.inverter.fleet import Fleet
from voltroom_simulator.devices.machine.machines import Operation
from voltroom_simulator.model.curve_table import Order
from voltroom_simulator.model.events import Event
from voltroom_simulator.model.protection_settings import ProtectionSettings
from voltroom_simulator.model.setpoints import PlantCommand, Setpoints, Source
from voltroom_simulator.model.state import State
from voltroom_simulator.scenario.actions import Action
from voltroom_simulator.scenario.building import assemble
from voltroom_simulator.scenario.executor import ActionExecutor
from voltroom_simulator.scenario.input_profiles import InputProfiles
from voltroom_simulator.scenario.links.links import Links, QueuedCommand
from voltroom_simulator.scenario.receiver import SetpointReceiver
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.solvers.physics import Stepper


class Observer(Protocol):
    """It sees each true state before anyone else does, and may add to its `extras`."""

    @property
    def alarms(self) -> tuple[str, ...]: ...

    def observe(self, state: State) -> list[Event]: ...

    def summary(self) -> Summary: ...


class Simulation:
    """`state` starts as state 0, settled. Setpoints and actions given now act on the next step.

    `uncontrolled` plays the same day under `none`, with no hand on a plant, link or real device.
    """

    def __init__(self, scenario: Scenario, uncontrolled: bool = False) -> None:
        scenario, self.model, self.grid = assemble(
            _without_control(scenario) if uncontrolled else scenario
        )
        self.scenario = scenario
        self.inputs = InputProfiles(scenario, self.model)
        self.totals = RunTotals(self.model)
        self.fleet = Fleet(self.model.plants, scenario)
        self._links = Links(scenario.link, self.model, self.fleet.index, scenario.seed)
        parts = self.model.feeder, self.grid, self.fleet, self.inputs, self._links
        self._machines = Operation(self.model, self.grid, self.inputs)
        self._actor = ActionExecutor(
            *parts, self._machines, scenario.step_s, scenario.frequency_hz, uncontrolled
        )
        self._actor.plan(scenario.schedule)
        self.actions_unreached = count = self._actor.unreached()
        if count:
            self.inputs.notes.append(f"The run ends before {count} of its scheduled actions.")
        self._alarms = Alarms(self.model)
        self._curve_check = CurveCheck(self.model, self.fleet, scenario)
        self._observers: list[Observer] = []
        self._events = [Event("input_note", "info", note) for note in self.inputs.notes]
        self._intake = SetpointReceiver(scenario, self.fleet, self._links, self._events)
        self._stepper = Stepper(self.grid, self.fleet, self._events)
        self._measures_branches = False
        self._find_dark_plants()
        self.state = self._solve(0, step_s=math.inf)
        if self._machines.is_needed:
            self.watch(self._machines)
        for watch in () if uncontrolled else watches_of(scenario, self.model, self.grid):
            self.watch(watch)
        if scenario.expect.hunting_s is not None:
            self.watch(HuntingWatch(self.model))
        if scenario.expect.latency_s is not None:
            self.totals.sections.append(lambda: {"latency_s": self.totals.slowest_answer_s})

    @property
    def finished(self) -> bool:
        return self.state.step + 1 == self.inputs.steps

    @property
    def reported(self) -> State:
        """The newest state as a controller is told it."""
        return self.state.reported or self.state

    def apply(self, setpoints: Setpoints, source: Source = "mqtt") -> None:
        """Obey the setpoints, or raise `InputError` with the reason and change nothing."""
        if setpoints.via:
            return
        self._intake.apply(setpoints, source, self.state.step)

    def follow(self, order: Order) -> None:
        """A quicker `apply`, for a loop that gives an order every step and never reads it back."""
        self._intake.follow(order, self.state.step)

    def command(
        self,
        plant_id: str,
        command: PlantCommand | None,
        source: Source = "modbus",
        valid_s: float | None = None,
    ) -> None:
        """Give one plant a command, for ever unless `valid_s`, or with None withdraw it."""
        parcel = QueuedCommand(self.fleet.index(plant_id), source, command, valid_s or math.inf)
        self._intake.send(parcel, self.state.step)

    def configure(self, plant_id: str, standing: ProtectionSettings) -> None:
        """Change those of the plant's own standing settings that are given."""
        self.fleet.configure(self.fleet.index(plant_id), standing)

    def act(self, action: Action) -> Event:
        """Do it now, or raise `InputError` and change nothing. `take_events` has the event too."""
        if action.is_timed:
            raise InputError("at_s and at are for a scenario's schedule. Leave them out.")
        return self._act(action, "operator")

    def feed(
        self, plant_id: str, p_kw: float, q_kvar: float, available_kw: float | None = None
    ) -> None:
        """Take a reading of an external plant's device. It holds until the next one."""
        k = self._external(plant_id)
        if not math.isfinite(p_kw + q_kvar + (available_kw or 0.0)):
            raise InputError(f"{plant_id}: the device's reading is not a number.")
        self._events += self.fleet.external.feed(k, (p_kw, q_kvar, available_kw))

    def lose(self, plant_id: str) -> None:
        """The device has gone quiet: raise the alarm, and apply the plant's fallback."""
        self._events += self.fleet.external.lose(self._external(plant_id))

    def watch(self, observer: Observer) -> None:
        """Show the observer the present state, and every later one."""
        self._observers.append(observer)
        self.totals.sections.append(observer.summary)
        self._show(observer, self.state)

    def measure_branches(self) -> None:
        """From the present state on, fill in `branch_kva`. It costs a pass over the branches."""
        self._measures_branches = True
        self.state.branch_kva = self.grid.branch_kva() if self.state.solved else None

    def advance(self) -> State:
        step, step_s = self.state.step + 1, self.scenario.step_s
        if self.state.solved and (moves := self.grid.regulate(step_s)):
            self.totals.count_operations(moves)
            self._events += moves
        self._follow_schedule()
        self._events += self.fleet.expire(step * step_s)
        self.state = self._solve(step, step_s)
        self._intake.deliver(step)
        return self.state

    def skip_to(self, step: int) -> None:
        """Let steps pass unsolved, with what the schedule does in them. `settle` must follow."""
        while self.scenario.schedule and self.state.step < step:
            self._follow_schedule()
            self.state.step += 1
        self.state.step = step
        self._events += self.fleet.expire(step * self.scenario.step_s)

    def settle(self, alarms: Sequence[str]) -> None:
        """Solve the present step as state 0 is solved. `alarms` have been raised already."""
        self.state = self._solve(self.state.step, step_s=math.inf)
        self._alarms.take_as_raised(alarms)

    def take_events(self) -> list[Event]:
        """What has happened since the last call."""
        events = self._events.copy()
        self._events.clear()
        return events

    def _follow_schedule(self) -> None:
        for action in self._actor.due(self.state.step):
            try:
                self._act(action, "schedule")
            except InputError as error:
                message = f"A scheduled {action.do} is refused: {error}"
                self._events.append(Event("action_refused", "warning", message))

    def _act(self, action: Action, by: str) -> Event:
        self._intake.catch_up()
        message = self._actor.do(action, self.state.step)
        if action.do == "switch":
            self._find_dark_plants()
        written = action.model_dump(mode="json", exclude_none=True, exclude={"at", "at_s"})
        event = Event("action", "info", message, {"action": written, "by": by})
        self._events += [event, *self._actor.remarks]
        self._actor.remarks.clear()
        return event

    def _find_dark_plants(self) -> None:
        is_dark = ~self.grid.energised[self.model.plants.bus]
        self.fleet.set_dark(set(np.flatnonzero(is_dark).tolist()))

    def _external(self, plant_id: str) -> int:
        if (k := self.fleet.index(plant_id)) not in self.fleet.external.devices:
            raise InputError(f'plant "{plant_id}" is not external.')
        return k

    def _show(self, observer: Observer, state: State) -> None:
        self._events += observer.observe(state)
        state.alarms += observer.alarms

    def _solve(self, step: int, step_s: float) -> State:
        inputs = self.inputs.at(step)
        self._events += self._curve_check.warnings(step)
        self.grid.load_kva = inputs.load_kva
        if self._machines.is_needed:
            self._machines.begin(step, step_s)
        state = self._stepper.solve(step, step_s, inputs, self._actor.frequency_hz)
        if self._measures_branches and state.solved:
            state.branch_kva = self.grid.branch_kva()
        self._events += self._alarms.update(state, self._stepper.settled)
        state.alarms = self._alarms.active
        if self.fleet.external.silent:
            state.alarms += ("device_silent",)
        for observer in self._observers:
            self._show(observer, state)
        self.totals.add(state)
        state.reported = self._links.report(state)
        return state


def _without_control(scenario: Scenario) -> Scenario:
    return scenario.model_copy(
        update={
            "controller": scenario.controller.model_copy(update={"name": "none"}),
            "pv": tuple(plant.model_copy(update={"external": None}) for plant in scenario.pv),
            "link": (),
        }
    )
