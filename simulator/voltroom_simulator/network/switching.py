"""What a feeder becomes when its taps, capacitors and switches move."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import BoolArray
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.network.equipment import SWITCH_PU, Capacitor, Positions, Regulator
from voltroom_simulator.network.feeder import BUS_POWERS, Feeder

_BY_BRANCH = ("from_bus", "to_bus", "r_pu", "x_pu", "ratio", "rating_kva", "charging_kvar")


class DeadbandControl(NamedTuple):
    """The control of a regulator or a switched capacitor. A higher position raises the voltage."""

    settings: Regulator | Capacitor
    measured_bus: int
    lowest: int
    highest: int


def deadband_controls(feeder: Feeder, kind: str | None = None) -> list[DeadbandControl]:
    """Those of the regulators and then of the switched capacitors, or of one kind."""
    regulators = [
        DeadbandControl(
            each,
            feeder.bus_index(each.measured_bus or each.to_bus, f"regulator {each.name}"),
            each.min_tap,
            each.max_tap,
        )
        for each in feeder.regulators
    ]
    capacitors = [
        DeadbandControl(each, feeder.bus_index(each.bus, "capacitor"), 0, 1)
        for each in feeder.switched_capacitors
    ]
    return {None: regulators + capacitors, "regulator": regulators, "capacitor": capacitors}[kind]


def at_positions(feeder: Feeder, positions: Positions) -> Feeder:
    """The plain network that the feeder is at `positions`.

    The buses keep their places; the branches may not.
    """
    if not any(positions):
        return feeder
    ratio = feeder.ratio.copy()
    for regulator, tap in zip(feeder.regulators, positions.regulator, strict=True):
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
    is_on = iter(positions.capacitor)
    plain = replace(feeder, ratio=ratio, regulators=(), switched_capacitors=(), fixed_capacitors=())
    plain = plain.with_kvar_of([each for each in feeder.switched_capacitors if next(is_on)])
    plain = plain.with_kvar_of([each for each in feeder.fixed_capacitors if not next(is_on)], -1)
    return at_switch_positions(plain, positions.switch)


def with_ties_closed(feeder: Feeder) -> Feeder:
    """Every branch that there can be: the feeder's own, then one for each tie."""
    ties = feeder.ties
    if not ties:
        return feeder
    wanted_by = "a switch"
    return _with_branches(
        feeder,
        np.ones(len(feeder.from_bus), np.bool_),
        from_bus=[feeder.bus_index(tie.from_bus, wanted_by) for tie in ties],
        to_bus=[feeder.bus_index(tie.to_bus, wanted_by) for tie in ties],
        r_pu=[tie.r_pu for tie in ties],
        x_pu=[tie.x_pu for tie in ties],
        ratio=[tie.ratio for tie in ties],
        charging_kvar=[0.0] * len(ties),
        rating_kva=[tie.rating_kva or np.inf for tie in ties],
    )


def live_parts(feeder: Feeder, closed: Sequence[int]) -> tuple[BoolArray, BoolArray]:
    """Which buses, and which branches of `with_ties_closed`, the source reaches."""
    whole, next_tie = with_ties_closed(feeder), len(feeder.from_bus)
    conducts = np.ones(len(whole.from_bus), np.bool_)
    for switch, is_closed in zip(feeder.switches, closed, strict=True):
        conducts[next_tie if switch.branch is None else switch.branch] &= bool(is_closed)
        next_tie += switch.branch is None
    energised = np.zeros(len(feeder.bus_ids), np.bool_)
    energised[_with_branches(whole, conducts).tree.order] = True
    return energised, conducts & energised[whole.from_bus]


def at_switch_positions(feeder: Feeder, closed: Sequence[int]) -> Feeder:
    """The live branches, in order. It keeps every bus in its place, and can always be solved.

    For that, each bus that is cut off hangs on the source with nothing on it, and is listed in
    `de_energised`.
    """
    if all(switch.closed == bool(now) for switch, now in zip(feeder.switches, closed, strict=True)):
        return replace(feeder, switches=())
    energised, live = live_parts(feeder, closed)
    cut_off = np.flatnonzero(~energised)
    links = {
        "from_bus": feeder.source,
        "r_pu": 0,
        "x_pu": SWITCH_PU,
        "ratio": 1,
        "charging_kvar": 0,
    }
    switched = _with_branches(
        with_ties_closed(feeder),
        live,
        to_bus=cut_off.tolist(),
        rating_kva=[np.inf] * len(cut_off),
        **{name: [value] * len(cut_off) for name, value in links.items()},
    )
    powers = {name: getattr(feeder, name) * energised for name in BUS_POWERS}
    return replace(switched, de_energised=cut_off, **powers)


def _with_branches(feeder: Feeder, kept: BoolArray, **added: Sequence[float]) -> Feeder:
    arrays = {name: getattr(feeder, name)[kept] for name in _BY_BRANCH}
    for name, values in added.items():
        arrays[name] = np.append(arrays[name], np.array(values, arrays[name].dtype))
    return replace(feeder, switches=(), **arrays)
