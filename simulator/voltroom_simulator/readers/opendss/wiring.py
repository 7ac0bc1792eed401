"""Which of a circuit's nodes carry phases, and what each one's voltage is measured against.

OpenDSS gives node numbers no meaning, so this is told from the connections and from a solution.
A *wire* is the nodes that lines and reactors join end to end, through open switches too. A *zone*
is the buses that wires join: transformers bound it. Nodes go by the engine's numbers, in which 0
is the ground.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import sparse

from voltroom_simulator.base.arrays import BoolArray, FloatArray, IntArray
from voltroom_simulator.readers.opendss.engine import Engine

_NEUTRAL_SHARE = 0.3
"""A neutral stays below this share of its zone's highest voltage. It is half of the least that a
phase has, which is 120 V of 208 V on a high-leg delta."""
_DEAD_V = 1.0
_LISTED_SHARE = 0.12
"""A voltage within this share of a base is at that base. It is less than from 208 V to 240 V."""
_SOURCE, _SECONDARY, _PRIMARY, _CUSTOMER, _SHUNT = range(5)
_PAIR = np.dtype([("a", int), ("b", int), ("role", int), ("is_star", bool), ("is_delta", bool)])
"""The two nodes of one phase of a source, a winding or a customer. If that has three phases, it
is a star, whose centre is `b`, or a delta."""


class Wiring(NamedTuple):
    """By node."""

    is_phase: BoolArray
    other_end: IntArray  # of a phase's terminal: a neutral, the ground, or another phase
    nominal: FloatArray  # the terminal's nominal voltage, over the bus's base to ground


def phase_ends(nodes: Sequence[int], phases: int, is_delta: bool) -> list[tuple[int, int]]:
    """The two nodes of each phase of a load or a winding, from those of its conductors."""
    if is_delta and phases > 1:
        count = phases if phases > 2 else 3
        return [(nodes[k], nodes[(k + 1) % count]) for k in range(phases)]
    return [(node, nodes[phases]) for node in nodes[:phases]]


def read_wiring(
    engine: Engine,
    bus_of: IntArray,
    numbers: IntArray,
    base_v: FloatArray,
    more_customers: Sequence[tuple[int, int]],
) -> Wiring:
    """The three arrays are by node. The ground is on a bus of its own.

    A zone has three wires if nothing grounds it, or if it has lines and all its customers and
    transformers are connected between phases.
    """
    joints, on_lines, pairs = _connections(engine, bus_of)
    pairs = np.append(pairs, np.array([(*e, _CUSTOMER, 0, 0) for e in more_customers], _PAIR))
    with suppress(engine.DssError):  # a model with no solution is reported when it is solved
        engine.dss.Solution.SolveDirect()
    wire = _components(len(bus_of), joints)
    zone = _components(bus_of.max() + 1, bus_of[joints])[bus_of]
    wire_v = _highest(wire, np.nan_to_num(np.abs(engine.volts())))
    is_phase = _phases(pairs, wire, wire_v, _highest(zone, wire_v), numbers)

    pairs = pairs[pairs["role"] != _SHUNT]
    a, b, role = pairs["a"], pairs["b"], pairs["role"]
    to_neutral = (is_phase[a] != is_phase[b]) & ~pairs["is_delta"]  # whose corner may be grounded
    pair_zone = zone[np.where(is_phase[a], a, b)]

    def in_zone(which: BoolArray) -> BoolArray:
        return np.isin(zone, pair_zone[which])

    one_of_each = np.flatnonzero(is_phase)[np.unique(wire[is_phase], return_index=True)[1]]
    wire_count = np.bincount(zone[one_of_each], minlength=zone.max() + 1)[zone]
    is_between_phases = (
        in_zone((role >= _PRIMARY) & is_phase[a] & is_phase[b])
        & ~in_zone((role >= _PRIMARY) & to_neutral)
        & np.isin(zone, zone[on_lines])
    )
    is_floating = ~in_zone((role < _CUSTOMER) & to_neutral) & in_zone(role < _CUSTOMER)
    has_three_wires = (is_floating & (wire_count > 1)) | (is_between_phases & (wire_count > 2))

    other_end = _neutrals(pairs[to_neutral], is_phase, wire, bus_of)
    # On a high-leg delta, two phases are at 120 V to the neutral, and the third is at 208 V.
    lowest_v = -_highest(zone, np.where(is_phase, -wire_v, -np.inf))
    is_high = (wire_v > 1.55 * lowest_v) & (wire_v < 1.9 * lowest_v) & (wire_count == 3)
    is_high_leg = is_high & ~has_three_wires & (wire_v > 1.4 * base_v)
    next_phase = _next_phases(is_phase, bus_of, numbers, joints)
    is_line_to_line = is_phase & (has_three_wires | is_high_leg) & (next_phase > 0)
    other_end = np.where(is_line_to_line, next_phase, other_end)
    nominal = np.where(is_line_to_line, np.where(is_high_leg, 2.0, np.sqrt(3)), 1.0)

    volts = engine.volts()
    across_v = _highest(zone, np.nan_to_num(np.abs(volts - volts[other_end])) * is_line_to_line)
    is_off = np.abs(across_v / (base_v * nominal) - 1) > _LISTED_SHARE
    listed_v = [1000 * kv for kv in engine.dss.Settings.VoltageBases() if kv > 0]
    for node in np.flatnonzero(is_line_to_line & has_three_wires & is_off):
        halves_v = [2 * base_v[node], base_v[node]] if wire_count[node] == 2 else []
        if found_v := _nearest_base_v(across_v[node], halves_v + listed_v):
            nominal[node] = found_v / base_v[node]
    return Wiring(is_phase, other_end, nominal)


def _nearest_base_v(line_to_line_v: float, choices_v: list[float]) -> float | None:
    """The engine takes a bus's base from a voltage to ground, which on three wires may be anything.

    The choices are the bases that the model lists, and for a 240 V service twice its 120 V.
    """
    near_v = (each for each in choices_v if abs(line_to_line_v / each - 1) < _LISTED_SHARE)
    return min(near_v, key=lambda each: abs(line_to_line_v / each - 1), default=None)


def _phases(
    pairs: np.ndarray, wire: IntArray, wire_v: FloatArray, zone_v: FloatArray, numbers: IntArray
) -> BoolArray:
    """By custom, phases are nodes 1 to 3. That decides where the voltages cannot."""

    def on_a_wire_of(nodes: IntArray) -> BoolArray:
        return np.isin(wire, wire[nodes])

    a, b = pairs["a"], pairs["b"]
    is_customary = ~on_a_wire_of(np.flatnonzero(numbers > 3))
    is_low = wire_v < _NEUTRAL_SHARE * zone_v
    is_low[0] = True
    is_return = on_a_wire_of(np.append(a[~is_low[b]], b[~is_low[a]]))
    is_neutral = np.where(zone_v > _DEAD_V, is_low & (is_return | ~is_customary), ~is_customary)
    is_neutral |= on_a_wire_of(b[pairs["is_star"]]) & ~is_customary  # even if it is broken
    is_neutral |= on_a_wire_of(b[pairs["role"] == _SHUNT])
    is_neutral &= ~on_a_wire_of(a[pairs["is_delta"]])  # a corner may be grounded
    is_neutral[0] = True
    return np.asarray(~is_neutral)


def _neutrals(pairs: np.ndarray, is_phase: BoolArray, wire: IntArray, bus_of: IntArray) -> IntArray:
    """What a phase's customers return their current to, or else the bus's most used neutral."""
    a, b = pairs["a"], pairs["b"]
    phase, neutral = np.where(is_phase[a], a, b), np.where(is_phase[a], b, a)
    # The floating centre of a star is nobody else's neutral.
    is_real = ~pairs["is_star"] | (pairs["role"] < _PRIMARY) | (neutral == 0)
    is_real |= np.bincount(wire)[wire[neutral]] > 1
    uses = np.bincount(wire[neutral[is_real]], minlength=wire.max() + 1)[wire]
    by_use = np.argsort(uses, kind="stable")
    by_use = by_use[uses[by_use] > 0]
    of_bus = np.zeros(bus_of.max() + 1, np.int64)
    of_bus[bus_of[by_use]] = by_use  # the last one stays
    other_end = of_bus[bus_of]
    of_customers = is_real & (pairs["role"] == _CUSTOMER)
    other_end[phase[of_customers]] = neutral[of_customers]
    return other_end


def _next_phases(
    is_phase: BoolArray, bus_of: IntArray, numbers: IntArray, joints: IntArray
) -> IntArray:
    """The next phase on each one's bus, in threes, or for a lone phase that on a bus nearby."""
    order = np.lexsort((numbers, bus_of))
    order = order[is_phase[order]]
    first = np.searchsorted(bus_of[order], bus_of[order])
    count = np.searchsorted(bus_of[order], bus_of[order], "right") - first
    rank = np.arange(len(order)) - first
    group = rank - rank % 3
    size = np.minimum(count - group, 3)
    following = np.zeros(len(bus_of), np.int64)
    following[order] = np.where(size > 1, order[first + group + (rank + 1 - group) % size], 0)
    for _ in range(3):
        for near, far in (joints.T, joints.T[::-1]):
            lone = (following[near] == 0) & (following[far] > 0)
            following[near[lone]] = following[far[lone]]
    return following


def _connections(engine: Engine, bus_of: IntArray) -> tuple[IntArray, IntArray, np.ndarray]:
    """The nodes that are joined end to end, those that lines start at, and every `_PAIR`."""
    dss, element = engine.dss, engine.dss.CktElement
    joints: list[tuple[int, int]] = []
    on_lines: list[int] = []
    pairs: list[tuple[int, int, int, bool, bool]] = []

    def add(nodes: Sequence[int], phases: int, is_delta: bool, role: int) -> None:
        shape = phases == 3 and not is_delta, phases == 3 and is_delta
        pairs.extend((*ends, role, *shape) for ends in phase_ends(nodes, phases, is_delta))

    for name in engine.each(dss.PDElements):
        kind, nodes = name.partition(".")[0].lower(), element.NodeRef()
        if kind == "autotrans":
            add([*nodes[: element.NumPhases()], 0], element.NumPhases(), False, _PRIMARY)
        elif kind != "line" and len(nodes) == 6 and len({*nodes[3:]}) == 1:  # a bank in a star
            add(nodes[:4], 3, False, _SHUNT)
        elif kind != "transformer" and element.NumTerminals() == 2:
            joints += _end_to_end(nodes)
            on_lines += nodes if kind == "line" else []
    for _ in engine.each(dss.Transformers):
        nodes, phases, width = element.NodeRef(), element.NumPhases(), element.NumConductors()
        for winding, start in enumerate(range(0, len(nodes), width), 1):
            dss.Transformers.Wdg(winding)
            role = _PRIMARY if winding == 1 else _SECONDARY
            add(nodes[start : start + width], phases, dss.Transformers.IsDelta(), role)
    for _ in engine.each(dss.Vsources):
        pairs += [(*ends, _SOURCE, False, False) for ends in _end_to_end(element.NodeRef())]
    for kind in (dss.Loads, dss.Generators):
        for _ in engine.each(kind):
            add(element.NodeRef(), element.NumPhases(), kind.IsDelta(), _CUSTOMER)
    joined = np.array(joints, np.int64).reshape(-1, 2)
    joined = joined[joined.all(axis=1) & (bus_of[joined[:, 0]] != bus_of[joined[:, 1]])]
    return joined, np.array(on_lines, np.int64), np.array(pairs, _PAIR)


def _end_to_end(nodes: Sequence[int]) -> Iterator[tuple[int, int]]:
    return zip(nodes[: len(nodes) // 2], nodes[len(nodes) // 2 :], strict=True)


def _components(count: int, links: IntArray) -> IntArray:
    from scipy.sparse.csgraph import connected_components  # a balanced feeder need not wait

    graph = sparse.coo_array((np.ones(len(links)), links.T), (count, count))
    return np.asarray(connected_components(graph, directed=False)[1], np.int64)


def _highest(groups: IntArray, values: FloatArray) -> FloatArray:
    """For each value, the highest of its group."""
    highest = np.full(groups.max() + 1, -np.inf)
    np.maximum.at(highest, groups, values)
    return highest[groups]
