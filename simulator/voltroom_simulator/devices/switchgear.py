"""Regulators, capacitors and switches: the devices that change the network by their position."""

import math
from typing import Any, Self

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.devices.device import Device, Setup
from voltroom_simulator.devices.grid import Grid
from voltroom_simulator.model.events import Event
from voltroom_simulator.model.points import POSITION_NAMES
from voltroom_simulator.network.switching import deadband_controls

_QUICKEST_MOVE_S = 1.0
"""A control with a shorter delay is still sampled this seldom within a long step. A judgement: a
tap changer's mechanism takes about a second or two."""


class _Switchgear(Device):
    """Devices whose position the grid holds. Those that share a name are worked together."""

    def __init__(self, grid: Grid, setup: Setup | None = None) -> None:
        """A study, which has a grid and no run, gives no `setup`."""
        if setup:
            super().__init__(setup)
        self._grid, self.ids = grid, grid.feeder.switchgear_names[self.kind]

    @classmethod
    def build(cls, setup: Setup) -> Self | None:
        return cls(setup.grid, setup) if setup.model.ids[cls.kind] else None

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
    """Devices under a deadband control with a definite time delay.

    While the measured voltage is outside the deadband a timer runs, and it restarts when the
    voltage returns or crosses over. After each `delay_s` on it, the device moves one position
    toward the deadband. On an OpenDSS feeder the model's own controls act in place of this law.
    """

    def __init__(self, grid: Grid, setup: Setup | None = None) -> None:
        super().__init__(grid, setup)
        self._engine = grid.engine_controls
        self._controls = [] if self._engine else deadband_controls(grid.feeder, self.kind)
        self._timers_s = [0.0] * len(self._controls)  # negative while the voltage is too high
        self._held: set[int] = set()
        self._reported = self.positions
        delays_s = self._engine and self._engine.delays_s
        if self._controls:
            delays_s = (min(each.settings.delay_s for each in self._controls),) * 2
        if delays_s:
            self.delays_s = max(delays_s[0], _QUICKEST_MOVE_S), max(delays_s[1], _QUICKEST_MOVE_S)

    def regulate(self, elapsed_s: float) -> list[Event]:
        if self._controls:
            self._move(self._due_moves(self._grid.voltages_pu(), elapsed_s))
        before, self._reported = self._reported, self.positions
        moved = (k for k, position in enumerate(before) if position != self._reported[k])
        return [self._move_event(k) for k in moved]

    def save(self) -> Any:
        return self.positions, self._timers_s

    def restore(self, saved: Any) -> None:
        self._move(dict(enumerate(saved[0])))
        self._reported, self._timers_s = self.positions, saved[1]

    def _due_moves(self, v_pu: FloatArray, elapsed_s: float) -> dict[int, int]:
        moves, positions, self.is_timing = {}, self.positions, False
        for k, (settings, bus, lowest, highest) in enumerate(self._controls):
            low_pu, high_pu = settings.rest_band_pu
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

    def _move_event(self, k: int) -> Event:
        raise NotImplementedError


class Regulators(_DeadbandControlled):
    """Tap changers. Tap n multiplies the voltage on the load side by 1 + n × `step_pu`."""

    kind = "regulator"

    @classmethod
    def build(cls, setup: Setup) -> Self | None:
        return cls(setup.grid, setup) if setup.grid.engine_controls else super().build(setup)

    def regulate(self, elapsed_s: float) -> list[Event]:
        if self._engine:  # it runs all the model's controls at once, the capacitors' too
            self._engine.operate(elapsed_s)
            self.is_timing = self._engine.is_timing
        return super().regulate(elapsed_s)

    def _move_event(self, k: int) -> Event:
        name, tap = self.ids[k], self.positions[k]
        message = f"Regulator {name} moved to tap {tap}."
        return Event("tap_changed", "info", message, {"regulator": name, "tap": tap})


class Capacitors(_DeadbandControlled):
    """Capacitor banks: the switched ones, then the fixed ones. Position 1 is on."""

    kind = "capacitor"

    def hold(self, name: str, on: bool | None) -> Event:
        """Keep a bank on or off, or with None return it to its own control."""
        places = self._named(name)
        if self._engine:
            self._engine.hold_capacitor(name, on)
        elif on is None:
            self._held -= set(places)
            self._move({k: 1 for k in places if k >= len(self._controls)})
        else:
            self._held |= set(places)
            self._move(dict.fromkeys(places, int(on)))
        self._reported = self.positions
        done = {True: "switched on", False: "switched off", None: "returned to its own control"}[on]
        details = {"capacitor": name, "on": on}
        return Event("capacitor_operated", "info", f"Capacitor {name} was {done}.", details)

    def _move_event(self, k: int) -> Event:
        bank, on = self._grid.feeder.capacitors[k], bool(self.positions[k])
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
