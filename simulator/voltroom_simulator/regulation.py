"""Tap changers and switched capacitors at work: each waits out its delay, then moves one notch."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from voltroom_simulator.arrays import FloatArray
from voltroom_simulator.errors import InputError
from voltroom_simulator.events import Event
from voltroom_simulator.feeder.equipment import Capacitor, Regulator
from voltroom_simulator.feeder.network import Feeder
from voltroom_simulator.powerflow.solver import PowerFlow


class Device(NamedTuple):
    """Either kind. A higher position raises the voltage; a capacitor's are 0 and 1."""

    settings: Regulator | Capacitor
    measured_bus: int
    lowest: int
    highest: int


def devices_of(feeder: Feeder) -> list[Device]:
    """Regulators, then switched capacitors: the order of a state's `positions`."""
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


def with_capacitors(feeder: Feeder, capacitors: Sequence[Capacitor]) -> Feeder:
    """The feeder with these capacitors on."""
    shunt_kvar, fixed_kvar = feeder.shunt_kvar.copy(), feeder.fixed_kvar.copy()
    for capacitor in capacitors:
        bus = feeder.bus_index(capacitor.bus, "capacitor")
        (fixed_kvar if capacitor.constant_q else shunt_kvar)[bus] += capacitor.kvar
    return replace(feeder, shunt_kvar=shunt_kvar, fixed_kvar=fixed_kvar)


def at_positions(feeder: Feeder, positions: Sequence[int]) -> Feeder:
    """The plain network that the feeder is while its devices stand at `positions`."""
    if not positions:
        return feeder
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
    switches = zip(feeder.switched_capacitors, positions[len(feeder.regulators) :], strict=True)
    plain = replace(feeder, ratio=ratio, regulators=(), switched_capacitors=())
    return with_capacitors(plain, [capacitor for capacitor, on in switches if on])


class Regulation:
    def __init__(self, feeder: Feeder, band_pu: tuple[float, float]) -> None:
        _refuse_hunting(feeder, band_pu)
        self._devices = devices_of(feeder)
        self._waited_s = [0.0] * len(self._devices)  # negative while the voltage is too high
        taps = [regulator.tap for regulator in feeder.regulators]
        self.positions = (*taps, *[0] * len(feeder.switched_capacitors))

    def operate(self, v_pu: FloatArray, step_s: float) -> list[Event]:
        """Let `step_s` pass at these voltages. There is an event for each device that moves."""
        events, positions = [], list(self.positions)
        for k, (settings, bus, lowest, highest) in enumerate(self._devices):
            low_pu, high_pu = settings.rest_band_pu
            direction = int(v_pu[bus] < low_pu) - int(v_pu[bus] > high_pu)
            if not direction or not lowest <= positions[k] + direction <= highest:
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
    return Event("capacitor_switched", "info", message, {"bus": settings.bus, "on": bool(position)})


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
