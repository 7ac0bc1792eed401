"""Gaussian elimination on a feeder's own pattern, planned once and then run compiled.

A general sparse solver spends far longer on its call than a small feeder's arithmetic takes, and
harmonics, dynamics and the search for the nose each need thousands of solutions.
"""

import heapq
from itertools import combinations
from typing import NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import ComplexArray, IntArray, compiled
from voltroom_simulator.network.feeder import Feeder


class Elimination(NamedTuple):
    """A link joins a bus to one that is eliminated later. A radial feeder has one to a bus."""

    order: IntArray  # the buses, with the source last
    starts: IntArray  # the links of `order[k]` are `starts[k]` up to `starts[k + 1]`
    later: IntArray  # by link: the bus at its other end
    fills: IntArray  # for each pair of one bus's links in turn, the link between their other ends
    branch_link: IntArray


def plan_elimination(feeder: Feeder) -> Elimination:
    if feeder.is_radial:
        order, count = feeder.tree.order[::-1].copy(), len(feeder.bus_ids)
        starts = np.minimum(np.arange(count + 1), count - 1)
        branch_link = np.argsort(feeder.tree.branch[order[:-1]])
        no_fills = np.empty(0, np.int64)
        return Elimination(order, starts, feeder.tree.parent[order[:-1]], no_fills, branch_link)

    ends = list(zip(feeder.from_bus.tolist(), feeder.to_bus.tolist(), strict=True))
    remaining = _least_connected_first(len(feeder.bus_ids), ends, feeder.source)
    place = {bus: k for k, bus in enumerate(remaining)}
    rows = [sorted(others, key=place.__getitem__) for others in remaining.values()]
    pairs = [(bus, other) for bus, row in zip(remaining, rows, strict=True) for other in row]
    link = {pair: k for k, pair in enumerate(pairs)}
    parts = (
        list(remaining),
        np.cumsum([0, *map(len, rows)]),
        [other for _, other in pairs],
        [link[pair] for row in rows for pair in combinations(row, 2)],
        [link[(a, b) if place[a] < place[b] else (b, a)] for a, b in ends],
    )
    return Elimination(*(np.array(part, np.int64) for part in parts))


def _least_connected_first(
    count: int, ends: list[tuple[int, int]], source: int
) -> dict[int, set[int]]:
    """Each bus in its turn, with the neighbours that it still has by then."""
    neighbours: list[set[int]] = [set() for _ in range(count)]
    for near, far in ends:
        neighbours[near].add(far)
        neighbours[far].add(near)
    waiting = sorted((len(others), bus) for bus, others in enumerate(neighbours))
    done: dict[int, set[int]] = {}
    while waiting:
        degree, bus = heapq.heappop(waiting)
        if bus == source or bus in done or degree != len(neighbours[bus]):
            continue
        done[bus] = neighbours[bus]
        for other in done[bus]:
            neighbours[other] |= done[bus]
            neighbours[other] -= {bus, other}
            heapq.heappush(waiting, (len(neighbours[other]), other))
    return done | {source: set()}


def series_admittances(
    feeder: Feeder, plan: Elimination, z_pu: ComplexArray
) -> tuple[ComplexArray, ComplexArray]:
    """The branches' part of the admittance matrix, [bus, case] and [link, case].

    `z_pu` is [branch, case].
    """
    series, ratio = 1 / z_pu, feeder.ratio[:, None]
    own = np.zeros((len(feeder.bus_ids), z_pu.shape[1]), np.complex128)
    mutual = np.zeros((len(plan.later), z_pu.shape[1]), np.complex128)
    np.add.at(own, feeder.from_bus, ratio**2 * series)
    np.add.at(own, feeder.to_bus, series)
    np.add.at(mutual, plan.branch_link, -ratio * series)
    return own, mutual


@compiled
def reciprocal(z: complex) -> complex:
    """1 / z, without the slow general complex division."""
    inverse = 1.0 / (z.real**2 + z.imag**2)
    return complex(z.real * inverse, -z.imag * inverse)


@compiled
def factorise(plan: Elimination, own: ComplexArray, mutual: ComplexArray) -> None:
    """In place: `own` becomes the pivots' reciprocals, and `mutual` the links' multipliers."""
    order, starts, later, fills, _ = plan
    cases, pair = own.shape[1], 0
    for k in range(len(order)):
        bus = order[k]
        for case in range(cases):
            own[bus, case] = reciprocal(own[bus, case])
        for link in range(starts[k], starts[k + 1]):
            other = later[link]
            for case in range(cases):
                multiplier = mutual[link, case] * own[bus, case]
                own[other, case] -= multiplier * mutual[link, case]
                mutual[link, case] = multiplier
            for second in range(link + 1, starts[k + 1]):
                for case in range(cases):
                    mutual[fills[pair], case] -= mutual[link, case] * mutual[second, case]
                pair += 1


@compiled
def substitute(
    plan: Elimination, own: ComplexArray, mutual: ComplexArray, values: ComplexArray, held_pu: float
) -> None:
    """Turn injected currents into voltages, in place. The source holds `held_pu`, unless NaN."""
    order, starts, later, _, _ = plan
    cases = own.shape[1]
    for k in range(len(order)):
        bus = order[k]
        for link in range(starts[k], starts[k + 1]):
            other = later[link]
            for case in range(cases):
                values[other, case] -= mutual[link, case] * values[bus, case]
        for case in range(cases):
            values[bus, case] *= own[bus, case]
    if not np.isnan(held_pu):
        for case in range(cases):
            values[order[-1], case] = held_pu
    for k in range(len(order) - 2, -1, -1):
        bus = order[k]
        for link in range(starts[k], starts[k + 1]):
            other = later[link]
            for case in range(cases):
                values[bus, case] -= mutual[link, case] * values[other, case]
