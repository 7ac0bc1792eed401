"""Sparse LU factorisation of a matrix that has the pattern of a feeder's admittance matrix.

The order of elimination and its fill-in are planned once for a feeder, and the arithmetic is
compiled. A general sparse solver spends far longer on its call than a small feeder's arithmetic
takes, and harmonics, dynamics and continuation each need thousands of solutions. There is no
pivoting: an admittance matrix, like a Jacobian short of the nose, has a strong diagonal.
"""

import heapq
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from voltroom_simulator.base.arrays import ComplexArray, IntArray, compiled, inlined
from voltroom_simulator.network.feeder import Feeder

Entries = NDArray[Any]
"""The entries of a matrix or of right-hand sides, by bus or by link, in one of two forms.

Complex, [n, case]: independent systems side by side, such as one for each harmonic order.
Real, [n, 2, column]: one system of 2 × 2 blocks, such as a Jacobian, with any number of right-hand
sides. numba settles each test of `ndim` when it compiles, so neither form pays for the other.
"""


class Elimination(NamedTuple):
    """The order in which buses are eliminated, and the off-diagonal entries that this needs.

    A link joins a bus to one that is eliminated later. It stands for a branch or for fill-in.
    """

    order: IntArray  # the buses, with the source last
    starts: IntArray  # the links of `order[k]` are `starts[k]` up to `starts[k + 1]`
    later: IntArray  # by link: the bus at its other end
    fills: IntArray  # for each pair of one bus's links in turn, the link between their other ends
    branch_link: IntArray  # by branch


class Matrix(NamedTuple):
    """A sparse matrix on the pattern of an `Elimination`, or its LU factors."""

    diagonal: Entries  # by bus
    upper: Entries  # by link: in the row of the bus that is eliminated first
    lower: Entries  # by link: in the row of the other bus


def plan_elimination(feeder: Feeder) -> Elimination:
    """The order of elimination for a feeder: leaves first if radial, else by minimum degree."""
    if feeder.is_radial:
        order, count = feeder.tree.order[::-1].copy(), len(feeder.bus_ids)
        starts = np.minimum(np.arange(count + 1), count - 1)
        branch_link = np.argsort(feeder.tree.branch[order[:-1]])
        no_fills = np.empty(0, np.int64)
        return Elimination(order, starts, feeder.tree.parent[order[:-1]], no_fills, branch_link)

    ends = list(zip(feeder.from_bus.tolist(), feeder.to_bus.tolist(), strict=True))
    remaining = _minimum_degree_order(len(feeder.bus_ids), ends, feeder.source)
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


def _minimum_degree_order(
    count: int, ends: list[tuple[int, int]], source: int
) -> dict[int, set[int]]:
    """The buses in order of elimination, each with the neighbours that it still has by then."""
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


def admittance_matrix(feeder: Feeder, plan: Elimination, z_pu: ComplexArray) -> Matrix:
    """The bus admittance matrix without shunts, for series impedances [branch, case].

    A branch with ratio t adds t²/z at its `from` bus, 1/z at its `to` bus and −t/z between them.
    """
    series, ratio = 1 / z_pu, feeder.ratio[:, None]
    diagonal = np.zeros((len(feeder.bus_ids), z_pu.shape[1]), np.complex128)
    mutual = np.zeros((len(plan.later), z_pu.shape[1]), np.complex128)
    np.add.at(diagonal, feeder.from_bus, ratio**2 * series)
    np.add.at(diagonal, feeder.to_bus, series)
    np.add.at(mutual, plan.branch_link, -ratio * series)
    return Matrix(diagonal, mutual, mutual.copy())


@compiled
def factorise(plan: Elimination, matrix: Matrix) -> float:
    """Factorise in place: each pivot is inverted, and the rest of its row is divided by it.

    For 2 × 2 blocks it returns the least determinant of a pivot, leaving out the source's. That is
    negative for a Jacobian past the nose, and NaN for a singular one.
    """
    order, starts, later, fills, _ = plan
    diagonal, upper, lower = matrix
    least, pair = np.inf, 0
    for k in range(len(order) - 1):
        bus = order[k]
        determinant = _invert(diagonal, bus)
        least = np.minimum(least, determinant if abs(determinant) > 0 else np.nan)
        for link in range(starts[k], starts[k + 1]):
            _multiply(diagonal, bus, upper, link)
            _subtract_product(diagonal, later[link], lower, link, upper, link)
        for link in range(starts[k], starts[k + 1] - 1):
            for second in range(link + 1, starts[k + 1]):
                _subtract_product(upper, fills[pair], lower, link, upper, second)
                _subtract_product(lower, fills[pair], lower, second, upper, link)
                pair += 1
    _invert(diagonal, order[-1])
    return least


@compiled
def substitute(plan: Elimination, factors: Matrix, values: Entries, slack_source: bool) -> None:
    """Turn right-hand sides into solutions in place, by forward and back substitution.

    With `slack_source`, the source's row of `values` is its part of the solution, and is kept.
    """
    order, starts, later, _, _ = plan
    diagonal, upper, lower = factors
    slack = order[-1] if slack_source else -1
    for k in range(len(order) - slack_source):
        bus = order[k]
        _multiply(diagonal, bus, values, bus)
        for link in range(starts[k], starts[k + 1]):
            if later[link] != slack:
                _subtract_product(values, later[link], lower, link, values, bus)
    for k in range(len(order) - 2, -1, -1):
        for link in range(starts[k], starts[k + 1]):
            _subtract_product(values, order[k], upper, link, values, later[link])


@compiled
def reciprocal(z: complex) -> complex:
    """1 / z, without the slow general complex division."""
    inverse = 1.0 / (z.real**2 + z.imag**2)
    return complex(z.real * inverse, -z.imag * inverse)


@inlined
def set_block(blocks: Entries, n: int, first: complex, second: complex) -> None:
    """Fill a 2 × 2 block with two columns, each given as a complex number."""
    i = np.uint64(n)  # unsigned indices spare numba's check for negative ones
    blocks[i, 0, 0], blocks[i, 1, 0] = first.real, first.imag
    blocks[i, 0, 1], blocks[i, 1, 1] = second.real, second.imag


@inlined
def column(blocks: Entries, n: int, k: int) -> complex:
    """Column k of a real block, as a complex number."""
    return complex(blocks[n, 0, k], blocks[n, 1, k])


@inlined
def _invert(x: Entries, row: int) -> float:
    """x[row] = x[row]⁻¹. Returns a block's determinant."""
    i = np.uint64(row)
    if x.ndim == 2:
        for case in range(x.shape[1]):
            x[i, case] = reciprocal(x[i, case])
        return 1.0
    a, b, c, d = x[i, 0, 0], x[i, 0, 1], x[i, 1, 0], x[i, 1, 1]
    determinant = a * d - b * c
    scale = 1 / determinant
    x[i, 0, 0], x[i, 0, 1], x[i, 1, 0], x[i, 1, 1] = d * scale, -b * scale, -c * scale, a * scale
    return float(determinant)


@inlined
def _multiply(m: Entries, m_row: int, x: Entries, x_row: int) -> None:
    """x[x_row] = m[m_row] x[x_row]."""
    i, j = np.uint64(m_row), np.uint64(x_row)
    if m.ndim == 2:
        for case in range(x.shape[1]):
            x[j, case] *= m[i, case]
    else:
        a, b, c, d = m[i, 0, 0], m[i, 0, 1], m[i, 1, 0], m[i, 1, 1]
        for k in range(x.shape[2]):
            top, bottom = x[j, 0, k], x[j, 1, k]
            x[j, 0, k], x[j, 1, k] = a * top + b * bottom, c * top + d * bottom


@inlined
def _subtract_product(
    y: Entries, y_row: int, m: Entries, m_row: int, x: Entries, x_row: int
) -> None:
    """y[y_row] −= m[m_row] x[x_row]."""
    n, i, j = np.uint64(y_row), np.uint64(m_row), np.uint64(x_row)
    if m.ndim == 2:
        for case in range(x.shape[1]):
            y[n, case] -= m[i, case] * x[j, case]
    else:
        a, b, c, d = m[i, 0, 0], m[i, 0, 1], m[i, 1, 0], m[i, 1, 1]
        for k in range(x.shape[2]):
            top, bottom = x[j, 0, k], x[j, 1, k]
            y[n, 0, k] -= a * top + b * bottom
            y[n, 1, k] -= c * top + d * bottom
