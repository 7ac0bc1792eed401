"""What a feeder becomes when its switches are opened and closed."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from voltroom_simulator.base.arrays import BoolArray
from voltroom_simulator.network.equipment import SWITCH_PU
from voltroom_simulator.network.feeder import BUS_POWERS, Feeder

_BY_BRANCH = ("from_bus", "to_bus", "r_pu", "x_pu", "ratio", "rating_kva")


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

    For that, each bus that is cut off hangs on the source with nothing on it, and is in `dark`.
    """
    if all(switch.closed == bool(now) for switch, now in zip(feeder.switches, closed, strict=True)):
        return replace(feeder, switches=())
    energised, live = live_parts(feeder, closed)
    dark = np.flatnonzero(~energised)
    hangers = {"from_bus": feeder.source, "r_pu": 0, "x_pu": SWITCH_PU, "ratio": 1}
    switched = _with_branches(
        with_ties_closed(feeder),
        live,
        to_bus=dark.tolist(),
        rating_kva=[np.inf] * len(dark),
        **{name: [value] * len(dark) for name, value in hangers.items()},
    )
    powers = {name: getattr(feeder, name) * energised for name in BUS_POWERS}
    return replace(switched, de_energised=dark, **powers)


def _with_branches(feeder: Feeder, kept: BoolArray, **added: Sequence[float]) -> Feeder:
    arrays = {name: getattr(feeder, name)[kept] for name in _BY_BRANCH}
    for name, values in added.items():
        arrays[name] = np.append(arrays[name], np.array(values, arrays[name].dtype))
    return replace(feeder, switches=(), **arrays)
