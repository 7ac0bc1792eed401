"""Tap changers and switched capacitors at work: each waits out its delay, then moves one notch."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.model.events import Event
from voltroom_simulator.network.equipment import Capacitor, Regulator
from voltroom_simulator.network.feeder import Feeder
from voltroom_simulator.network.switching import at_switch_positions
from voltroom_simulator.solvers.powerflow.solver import PowerFlow


class Device(NamedTuple):
    """Either kind. A higher position raises the voltage; a capacitor's are 0 and 1."""

    settings: Regulator | Capacitor
    measured_bus: int
    lowest: int
    highest: int


def devices_of(feeder: Feeder) -> list[Device]:
    """Regulators, then switched capacitors: the first of a state's `positions`."""
    regulators = [
        Device(
            each,
            feeder.bus_index(each.measured_bus or each.to_bus, f"regulator {each.name}"),
            each.min_tap,
            each.max_tap,
        )
        for each in feeder.regulators
    ]
    return regulators + [
        Device(each, feeder.bus_index(each.bus, "capacitor"), 0, 1)
        for each in feeder.switched_capacitors
    ]


def starting_positions(feeder: Feeder) -> tuple[int, ...]:
    """Regulators' taps; then 1 or 0 for switched capacitors, fixed capacitors and switches."""
    return (
        *(regulator.tap for regulator in feeder.regulators),
        *[0] * len(feeder.switched_capacitors),
        *[1] * len(feeder.fixed_capacitors),
        *(int(switch.closed) for switch in feeder.switches),
    )


def switch_positions(feeder: Feeder, positions: Sequence[int]) -> Sequence[int]:
    return positions[len(positions) - len(feeder.switches) :]


def at_positions(feeder: Feeder, positions: Sequence[int]) -> Feeder:
    """The plain network that the feeder is while its devices stand at `positions`.

    Those left off the end are as they start. The buses keep their places; the branches may not.
    """
    if not positions:
        return feeder
    positions = (*positions, *starting_positions(feeder)[len(positions) :])
    ratio = feeder.ratio.copy()
    for regulator, tap in zip(feeder.regulators, positions, strict=False):
        near, far = (
            feeder.bus_index(bus, f"regulator {regulator.name}")
            for bus in (regulator.from_bus, regulator.to_bus)
        )
        forward = (feeder.from_bus == near) & (feeder.to_bus == far)
        backward = (feeder.from_bus == far) & (feeder.to_bus == near)
        if not (forward | backward).any():
            raise InputError(f"regulator {regulator.name}: no branch joins these two buses.")
        ratio[forward] *= 1 + tap * regulator.step_pu
        ratio[backward] /= 1 + tap * regulator.step_pu
    is_on = iter(positions[len(feeder.regulators) :])
    plain = replace(feeder, ratio=ratio, regulators=(), switched_capacitors=(), fixed_capacitors=())
    plain = plain.with_kvar_of([each for each in feeder.switched_capacitors if next(is_on)])
    plain = plain.with_kvar_of([each for each in feeder.fixed_capacitors if not next(is_on)], -1)
    return at_switch_positions(plain, switch_positions(feeder, positions))


class Regulation:
    def __init__(self, feeder: Feeder, band_pu: tuple[float, float]) -> None:
        _refuse_hunting(feeder, band_pu)
        self._devices = devices_of(feeder)
        self._waited_s = [0.0] * len(self._devices)  # negative while the voltage is too high
        self._starting = self.positions = starting_positions(feeder)
        self._held: set[int] = set()

    @property
    def is_automatic(self) -> bool:
        """Whether anything can move by itself."""
        return bool(self._devices)

    def hold(self, places: Sequence[int], position: int | None) -> None:
        """Put devices at a position and keep them there, or with None let them go."""
        positions = list(self.positions)
        for place in places:
            if position is not None:
                positions[place] = position
                self._held.add(place)
                continue
            self._held.discard(place)
            if place >= len(self._devices):
                positions[place] = self._starting[place]
        self.positions = tuple(positions)

    def operate(self, v_pu: FloatArray, step_s: float) -> list[Event]:
        """Let `step_s` pass at these voltages. There is an event for each device that moves."""
        events, positions = [], list(self.positions)
        for k, (settings, bus, lowest, highest) in enumerate(self._devices):
            low_pu, high_pu = settings.rest_band_pu
            direction = int(v_pu[bus] < low_pu) - int(v_pu[bus] > high_pu)
            is_idle = k in self._held or not v_pu[bus]  # a dark bus is at 0
            if is_idle or not direction or not lowest <= positions[k] + direction <= highest:
                self._waited_s[k] = 0.0
                continue
            waited_s = max(direction * self._waited_s[k], 0.0) + step_s
            if waited_s < settings.delay_s - 1e-9:
                self._waited_s[k] = direction * waited_s
                continue
            self._waited_s[k] = 0.0
            positions[k] += direction
            events.append(move_event(settings, positions[k]))
        self.positions = tuple(positions)
        return events


def move_event(settings: Regulator | Capacitor, position: int) -> Event:
    if isinstance(settings, Regulator):
        message = f"Regulator {settings.name} moved to tap {position}."
        return Event("tap_changed", "info", message, {"regulator": settings.name, "tap": position})
    message = f"The capacitor at bus {settings.bus} switched {'on' if position else 'off'}."
    details = {"capacitor": settings.name, "bus": settings.bus, "on": bool(position)}
    return Event("capacitor_switched", "info", message, details)


def _refuse_hunting(feeder: Feeder, band_pu: tuple[float, float]) -> None:
    for regulator in feeder.regulators:
        if band_pu[1] - band_pu[0] < regulator.step_pu:
            raise InputError(
                f"band_pu is narrower than a tap step of regulator {regulator.name} "
                f"({regulator.step_pu:g} pu). Widen it."
            )
    if not feeder.switched_capacitors:
        return
    flow, flat = PowerFlow(feeder), np.ones(len(feeder.bus_ids), np.complex128)
    for capacitor in feeder.switched_capacitors:
        bus = feeder.bus_index(capacitor.bus, "capacitor")
        extra_kva = np.zeros_like(flat)
        extra_kva[bus] = 1j * capacitor.kvar
        rise_pu = flow.response(flat, extra_kva, np.zeros_like(flat))[bus]
        if rise_pu >= capacitor.rest_band_pu[1] - capacitor.rest_band_pu[0]:
            raise InputError(
                f"the capacitor at bus {capacitor.bus} moves its voltage by {rise_pu:.3f} pu, "
                "more than from on_below_pu to off_above_pu, so it would hunt. Widen them."
            )
