"""Carrying out actions, at once or when their time comes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from voltroom_simulator.base.errors import InputError, suggestion
from voltroom_simulator.devices.inverter.fleet import Fleet
from voltroom_simulator.devices.machine.machines import Operation
from voltroom_simulator.devices.switchgear import position_names
from voltroom_simulator.model.events import Event, listed
from voltroom_simulator.network.feeder import Feeder
from voltroom_simulator.scenario import actions
from voltroom_simulator.scenario.actions import Action
from voltroom_simulator.scenario.input_profiles import InputProfiles
from voltroom_simulator.scenario.links.links import Links
from voltroom_simulator.solvers.grid import Grid


@dataclass
class ActionExecutor:
    """`step` is always the newest state's: an action shows in the one after it."""

    feeder: Feeder
    grid: Grid
    fleet: Fleet
    inputs: InputProfiles
    links: Links
    machines: Operation
    step_s: float
    frequency_hz: float
    uncontrolled: bool

    def __post_init__(self) -> None:
        self.remarks: list[Event] = []
        self._by_step: list[tuple[int, Action]] = []  # the soonest is last
        self._by_clock: list[tuple[datetime, Action]] = []

    def plan(self, schedule: Sequence[Action]) -> None:
        """Refuse now what would fail later."""
        start = self.inputs.local_time(0)
        for number, action in enumerate(schedule, 1):
            try:
                self._check_names(action)
            except InputError as error:
                raise InputError(f"schedule[{number}]: {error}") from None
            if action.at is not None:
                when = datetime.combine(start.date(), action.at, start.tzinfo)
                self._by_clock.append((when + timedelta(days=when < start), action))
            elif action.at_s is not None:
                self._by_step.append((math.floor(action.at_s / self.step_s + 1e-6), action))
        self._by_step = sorted(self._by_step, key=lambda each: each[0])[::-1]
        self._by_clock = sorted(self._by_clock, key=lambda each: each[0])[::-1]

    def unreached(self) -> int:
        """How many scheduled actions fall after the run's end."""
        if (steps := self.inputs.steps) is None:
            return 0
        end = self.inputs.local_time(steps - 1)
        late = sum(step >= steps - 1 for step, _ in self._by_step)
        return late + sum(when >= end for when, _ in self._by_clock)

    def due(self, step: int) -> list[Action]:
        due = []
        while self._by_step and self._by_step[-1][0] <= step:
            due.append(self._by_step.pop()[1])
        while self._by_clock and self._by_clock[-1][0] < self.inputs.local_time(step + 1):
            due.append(self._by_clock.pop()[1])
        return due

    def do(self, action: Action, step: int) -> str:
        """What was done, in a sentence. With an `InputError`, nothing was."""
        match action:
            case actions.SourceVoltage():
                self.grid.source_pu = action.v_pu
                return f"The source voltage is set to {action.v_pu:g} pu."
            case actions.Frequency():
                return self._set_frequency(action.hz)
            case actions.Load():
                return self._change_load(action)
            case actions.Service():
                self.fleet.set_outage(self.fleet.index(action.plant), action.do == "outage")
                done = "taken out of service" if action.do == "outage" else "restored"
                return f"{action.plant} is {done}."
            case actions.Hold() | actions.Release():
                return self._hold(action)
            case actions.Cloud():
                self.inputs.shade(step + 1, self._plants(action), action.opacity, action.for_s)
                where = listed(action.plants) if action.plants else "every plant"
                share = f"{action.opacity:.0%} of the light"
                return f"A cloud takes {share} from {where} for {action.for_s:g} s."
            case actions.Sun():
                self.inputs.fix_sun(action.w_m2)
                fixed = "the weather's again" if action.w_m2 is None else f"{action.w_m2:g} W/m²"
                return f"The irradiance is {fixed}."
            case actions.Link():
                return self._break_link(action, step)
            case actions.Switch():
                return self.grid.set_switch(action.id, action.closed).message
            case actions.Capacitor():
                return self.grid.set_capacitor(action.id, action.on).message
            case actions.Machine():
                return self.machines.order(action.id, action.output_kw, action.on)
            case actions.Jump():
                self.inputs.jump(step + 1, action.to)
                return f"The clock jumps to {action.to:%H:%M}."
            case actions.Weather():
                notes = self.inputs.change_weather(step + 1, action.weather)
                self.remarks += [Event("input_note", "info", note) for note in notes]
                return f"The weather is now {self.inputs.weather.description}."

    def _check_names(self, action: Action) -> None:
        match action:
            case actions.Service() | actions.Hold() | actions.Release():
                self.fleet.index(action.plant)
            case actions.Cloud() | actions.Link():
                self._plants(action)
            case actions.Load() if action.bus is not None:
                self.feeder.bus_index(action.bus, "load")
            case actions.Switch() | actions.Capacitor():
                names = [name for kind, name in position_names(self.feeder) if kind == action.do]
                if action.id not in names:
                    hint = suggestion(action.id, names)
                    raise InputError(f'unknown {action.do} "{action.id}". {hint}')
            case actions.Machine():
                self.machines.index(action.id)
            case actions.Weather():
                self.inputs.open(action.weather)

    def _plants(self, action: actions.Cloud | actions.Link) -> list[int]:
        return [self.fleet.index(each) for each in action.plants or self.fleet.ratings.ids]

    def _set_frequency(self, hz: float) -> str:
        self.frequency_hz = hz
        plants = map(self.fleet.standing, range(len(self.fleet.ratings.ids)))
        is_felt = any(each.droop or each.trip for each in plants)
        hint = "" if is_felt else " No plant has droop or trip settings: see ride_through."
        return f"The frequency is set to {hz:g} Hz.{hint}"

    def _change_load(self, action: actions.Load) -> str:
        bus = None if action.bus is None else self.feeder.bus_index(action.bus, "load")
        if action.scale is not None:
            self.inputs.scale_load(bus, action.scale)
            whose = "The load" if bus is None else f"The load at bus {action.bus}"
            return f"{whose} is set to {action.scale:g} times the scenario's."
        assert bus is not None
        kw, kvar = action.kw or 0.0, action.kvar or 0.0
        self.inputs.add_load(bus, complex(kw, kvar))
        return f"The load at bus {action.bus} changes by {kw:+g} kW and {kvar:+g} kvar."

    def _hold(self, action: actions.Hold | actions.Release) -> str:
        k = self.fleet.index(action.plant)
        command = action.command if isinstance(action, actions.Hold) else None
        if not self.uncontrolled:
            self.remarks += self.fleet.command(k, "operator", command, math.inf)
        return f"{action.plant} is {'released' if command is None else 'held by hand'}."

    def _break_link(self, action: actions.Link, step: int) -> str:
        links = self._plants(action) + ([] if action.plants else [self.links.feeder])
        until_s = step * self.step_s + (0.0 if action.working else action.for_s or math.inf)
        if not self.uncontrolled:
            self.links.fail(links, action.direction, until_s)
        which = f"The link to {listed(action.plants)}" if action.plants else "Every link"
        what = "" if action.direction == "both" else f" for {action.direction}"
        if action.working:
            return f"{which} is back{what}."
        return f"{which} is down{what}{f', for {action.for_s:g} s' if action.for_s else ''}."
