"""Regulators, capacitors and switches: the devices that change the network by their position."""

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np

from voltroom_simulator.base.arrays import FloatArray, IntArray
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.devices.arbiter import CommandArbiter
from voltroom_simulator.devices.device import Device, Setup, StepInputs
from voltroom_simulator.devices.grid import Grid
from voltroom_simulator.model.commands import Commands
from voltroom_simulator.model.control_sources import OPERATOR, ControlSource
from voltroom_simulator.model.events import Event
from voltroom_simulator.model.points import BUILT_IN_POINTS, POSITION_NAMES
from voltroom_simulator.network.switching import deadband_controls

_QUICKEST_MOVE_S = 1.0
"""A control with a shorter delay is still sampled this seldom within a long step. A judgement: a
tap changer's mechanism takes about a second or two."""


class _Switchgear(Device):
    """Devices whose position the grid holds. Those that share a name are worked together."""

    is_commanded = False

    def __init__(self, grid: Grid) -> None:
        """It takes no `Setup`, since a study has a grid and no run."""
        self._grid, self.ids = grid, grid.feeder.switchgear_names[self.kind]

    @classmethod
    def build(cls, setup: Setup) -> Self | None:
        return cls(setup.grid) if setup.model.ids[cls.kind] else None

    @property
    def positions(self) -> tuple[int, ...]:
        return getattr(self._grid.positions, self.kind)

    def measure(self) -> dict[str, dict[str, Any]]:
        return {self.kind: {POSITION_NAMES[self.kind]: self.positions}}

    def _move(self, moves: dict[int, int]) -> None:
        positions = tuple(moves.get(k, now) for k, now in enumerate(self.positions))
        if positions != self.positions:
            self._grid.move_to(self._grid.positions._replace(**{self.kind: positions}))

    def _named(self, name: str) -> list[int]:
        return [k for k, each in enumerate(self.ids) if each == name]


class _DeadbandControlled(_Switchgear):
    """Devices under a deadband control with a definite time delay, unless they are commanded.

    While the measured voltage is outside the deadband a timer runs, and it restarts when the
    voltage returns or crosses over. After each `delay_s` on it, the device moves one position
    toward the deadband. On an OpenDSS feeder the model's own controls act in place of this law.

    A commanded position is reached in the next step, and held for as long as the command lasts.
    """

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid)
        names = [p.name for p in BUILT_IN_POINTS if p.is_command and p.element == self.kind]
        nothing = np.full(len(self.ids), np.nan, [(name, np.float64) for name in names])
        self.arbiter = CommandArbiter(Commands(self.ids, np.arange(len(self.ids)), nothing))
        self.is_commanded = True
        # Of those that share a name, the last takes the commands, as in `Model.index`.
        last = {name: k for k, name in enumerate(self.ids)}
        self._leader = [last[name] for name in self.ids]
        self._engine = grid.engine_controls
        self._controls = [] if self._engine else deadband_controls(grid.feeder, self.kind)
        self._bands_pu = [each.settings.rest_band_pu for each in self._controls]
        self._timers_s = [0.0] * len(self._controls)  # negative while the voltage is too high
        self._held: set[int] = set()
        self._ordered: dict[int, int] = {}  # the positions to go to in the next step
        self._is_resuming = False
        self._commander = self.arbiter.commander
        self._reported = self.positions
        delays_s = self._engine and self._engine.delays_s
        if self._controls:
            delays_s = (min(each.settings.delay_s for each in self._controls),) * 2
        if delays_s:
            self.delays_s = max(delays_s[0], _QUICKEST_MOVE_S), max(delays_s[1], _QUICKEST_MOVE_S)

    def begin(self, inputs: StepInputs) -> list[Event]:
        if self._is_resuming or not self._ordered:  # a resumed step has had its moves
            self._is_resuming = False
            return []
        before, ordered, self._ordered = self.positions, self._ordered, {}
        self._move(ordered)
        self._reported, moves = self.positions, []
        for k, position in ordered.items():
            direction = 1 if position > before[k] else -1
            passed = range(before[k] + direction, position + direction, direction)
            moves += [self._move_event(k, each) for each in passed]
        return moves

    def regulate(self, elapsed_s: float) -> list[Event]:
        if self._controls:
            self._move(self._due_moves(self._grid.voltages_pu(), elapsed_s))
        before, self._reported = self._reported, self.positions
        now = enumerate(self._reported)
        return [self._move_event(k, position) for k, position in now if position != before[k]]

    def measure(self) -> dict[str, dict[str, Any]]:
        values = {POSITION_NAMES[self.kind]: self.positions, "commander": self._commander}
        return {self.kind: values} if self.ids else {}

    def follow_commands(self, places: IntArray) -> None:
        changed = set(places.tolist())
        for k, leader in enumerate(self._leader):
            if leader in changed:
                self._held.discard(k)
                self._ordered.pop(k, None)
                self._follow(k, self.arbiter.in_force[leader])
        self._commander = tuple(self.arbiter.commander[leader] for leader in self._leader)

    def expire(self, elapsed_s: float) -> list[Event]:
        events, key = super().expire(elapsed_s), f"{self.kind}s"
        return events and [replace(each, details={key: each.details["plants"]}) for each in events]

    def save(self) -> Any:
        return self.positions, self._timers_s, self.arbiter.save()

    def restore(self, saved: Any) -> None:
        self.arbiter.restore(saved[2] if len(saved) > 2 else ())
        self.follow_commands(np.arange(len(self.ids)))
        self._move(dict(enumerate(saved[0])))
        self._reported, self._timers_s, self._is_resuming = self.positions, saved[1], True

    def _operate(self, name: str, *command: float | None) -> None:
        """Take an operator's command, which lasts until one with no values withdraws it."""
        places = np.array(self._named(name)[-1:])
        if all(value is None for value in command):
            self.withdraw(OPERATOR, places)
        else:
            row = np.array(command, np.float64).view(self.arbiter.in_force.dtype)
            self.command(OPERATOR, Commands(self.ids, places, row), math.inf)

    def _hold_at(self, k: int, position: int) -> None:
        self._held.add(k)
        self._ordered[k] = position

    def _due_moves(self, v_pu: FloatArray, elapsed_s: float) -> dict[int, int]:
        moves, positions, self.is_timing = {}, self.positions, False
        for k, (settings, bus, lowest, highest) in enumerate(self._controls):
            low_pu, high_pu = self._bands_pu[k]
            direction = int(v_pu[bus] < low_pu) - int(v_pu[bus] > high_pu)
            is_idle = k in self._held or not v_pu[bus]  # a de-energised bus is at 0
            if is_idle or not direction or not lowest <= positions[k] + direction <= highest:
                self._timers_s[k] = 0.0
                continue
            waited_s = max(direction * self._timers_s[k], 0.0) + elapsed_s
            if waited_s >= settings.delay_s - 1e-9:
                moves[k] = positions[k] + direction
                # The time beyond the delay counts toward the next move.
                waited_s = max(waited_s - settings.delay_s, 0.0) if elapsed_s < math.inf else 0.0
            self._timers_s[k], self.is_timing = direction * waited_s, True
        return moves

    def _follow(self, k: int, command: np.void) -> None:
        raise NotImplementedError

    def _move_event(self, k: int, position: int) -> Event:
        raise NotImplementedError


class Regulators(_DeadbandControlled):
    """Tap changers. Tap n multiplies the voltage on the load side by 1 + n × `step_pu`.

    A commanded `setpoint_pu` moves the deadband, and the regulator's own control follows it.
    """

    kind = "regulator"

    @classmethod
    def build(cls, setup: Setup) -> Self | None:
        return cls(setup.grid) if setup.grid.engine_controls else super().build(setup)

    def regulate(self, elapsed_s: float) -> list[Event]:
        if self._engine:  # it runs all the model's controls at once, the capacitors' too
            self._engine.operate(elapsed_s)
            self.is_timing = self._engine.is_timing
        return super().regulate(elapsed_s)

    def measure(self) -> dict[str, dict[str, Any]]:
        if measured := super().measure():
            v_pu, buses = self._grid.measured.v_pu, [each.measured_bus for each in self._controls]
            seen_pu = self._engine.regulated_pu(v_pu) if self._engine else v_pu.take(buses)
            measured[self.kind]["v_pu"] = seen_pu
        return measured

    def accept(self, source: ControlSource, commands: Commands) -> tuple[Commands, list[Event]]:
        warnings = []
        for k, tap in zip(commands.places.tolist(), commands.rows["tap"].tolist(), strict=True):
            is_new = tap != self.arbiter.in_force[k]["tap"]
            if is_new and (fault := self._beyond_range(k, tap)):
                message, details = f"{fault}, and is clipped.", {self.kind: self.ids[k]}
                warnings.append(Event("setpoints_clipped", "warning", message, details))
        return commands, warnings

    def check_tap(self, name: str, tap: int | None) -> None:
        """Raises `InputError` for a tap that the regulator does not have."""
        if tap is not None and (fault := self._beyond_range(self._named(name)[-1], tap)):
            raise InputError(f"{fault}.")

    def hold(self, name: str, setpoint_pu: float | None, tap: int | None) -> str:
        """Take an operator's setpoint or tap, or with neither release it. Says what was done."""
        self.check_tap(name, tap)
        self._operate(name, setpoint_pu, tap)
        if tap is not None:
            return f"Regulator {name} is held at tap {tap}."
        done = f"set to hold {setpoint_pu:g} pu" if setpoint_pu else "released"
        return f"Regulator {name} is {done}."

    def _beyond_range(self, k: int, tap: float) -> str | None:
        own = self._grid.feeder.regulators[k]
        if not (tap < own.min_tap or tap > own.max_tap):  # or it is NaN
            return None
        return f"{own.name}: tap {tap:g} is beyond its range of {own.min_tap} to {own.max_tap}"

    def _follow(self, k: int, command: np.void) -> None:
        own, (setpoint_pu, tap) = self._grid.feeder.regulators[k], command.item()
        if not math.isnan(tap):
            self._hold_at(k, min(max(round(tap), own.min_tap), own.max_tap))
        setpoint_pu = None if math.isnan(setpoint_pu) else setpoint_pu
        if self._engine:
            self._engine.command_regulator(k, setpoint_pu, k in self._held)
        else:
            moved = own.model_copy(update={"setpoint_pu": setpoint_pu}) if setpoint_pu else own
            self._bands_pu[k] = moved.rest_band_pu

    def _move_event(self, k: int, position: int) -> Event:
        message = f"Regulator {self.ids[k]} moved to tap {position}."
        return Event("tap_changed", "info", message, {"regulator": self.ids[k], "tap": position})


class Capacitors(_DeadbandControlled):
    """Capacitor banks: the switched ones, then the fixed ones. Position 1 is on."""

    kind = "capacitor"

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid)
        self._at_start = self.positions  # a fixed bank returns to it

    def hold(self, name: str, on: bool | None) -> Event:
        """An operator keeps a bank on or off from this moment, or with None releases it."""
        self._operate(name, on)
        self._move({k: self._ordered.pop(k) for k in self._named(name) if k in self._ordered})
        self._reported = self.positions
        done = {True: "switched on", False: "switched off", None: "returned to its own control"}[on]
        details = {"capacitor": name, "on": on}
        return Event("capacitor_operated", "info", f"Capacitor {name} was {done}.", details)

    def _follow(self, k: int, command: np.void) -> None:
        if not math.isnan(command["on"]):
            self._hold_at(k, int(command["on"]))
        elif not self._grid.feeder.capacitors[k].is_switched:
            self._ordered[k] = self._at_start[k]
        if self._engine:
            self._engine.hold_capacitor(self.ids[k], k in self._held)

    def _move_event(self, k: int, position: int) -> Event:
        bank, on = self._grid.feeder.capacitors[k], bool(position)
        message = f"The capacitor at bus {bank.bus} switched {'on' if on else 'off'}."
        details = {"capacitor": bank.name, "bus": bank.bus, "on": on}
        return Event("capacitor_switched", "info", message, details)


class Switches(_Switchgear):
    """Sectionalisers and ties. Position 1 is closed."""

    kind = "switch"

    def operate(self, name: str, closed: bool) -> Event:
        """Raises `InputError` for a tie whose sides are out of phase, and then changes nothing."""
        feeder = self._grid.feeder
        for tie in (tie for tie in feeder.ties if closed and tie.name == name):
            near, far = (feeder.bus_index(bus, name) for bus in (tie.from_bus, tie.to_bus))
            shift_deg = feeder.shift_deg[near] - feeder.shift_deg[far] - tie.lag_deg
            if abs(shift_deg := math.remainder(shift_deg, 360)) > 1e-6:
                raise InputError(f"switch {name} has its sides {abs(shift_deg):g}° out of phase.")
        self._move(dict.fromkeys(self._named(name), int(closed)))
        is_cut_off = ~self._grid.energised
        count = int((is_cut_off if feeder.is_balanced else is_cut_off[feeder.phase > 0]).sum())
        message = f"Switch {name} was {'closed' if closed else 'opened'}."
        if count:
            message += f" {count} {'bus is' if count == 1 else 'buses are'} without supply."
        details = {"switch": name, "closed": closed, "dark_buses": count}
        return Event("switch_operated", "warning" if count else "info", message, details)
