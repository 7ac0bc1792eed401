"""The Jacobian of a radial feeder, solved by eliminating each bus into its parent. Compiled.

A tree makes no fill, so the work is linear in the buses, with none of a general solver's set-up.
"""

from typing import Any

import numpy as np

from voltroom_simulator.base.arrays import FloatArray, IntArray, compiled
from voltroom_simulator.base.errors import NoSolutionError
from voltroom_simulator.network.feeder import Feeder

# A bus's 2 × 2 blocks: its own, its rows in its parent's columns, and its parent's rows in its own.
_OWN, _TO_PARENT, _FROM_PARENT = range(3)


class TreePattern:
    """Where each bus's blocks lie in the data of a CSC matrix that has this pattern."""

    def __init__(self, feeder: Feeder, matrix: Any) -> None:
        self.order, buses = feeder.tree.order, np.arange(len(feeder.bus_ids))
        self.parent = np.where(buses == feeder.source, buses, feeder.tree.parent)
        size = 2 * len(buses)
        keys = np.repeat(np.arange(size), np.diff(matrix.indptr)) * size + matrix.indices
        rows = 2 * np.array([buses, buses, self.parent]).T[..., None, None] + [[0], [1]]
        columns = 2 * np.array([buses, self.parent, buses]).T[..., None, None] + [[0, 1]]
        self.places = np.searchsorted(keys, columns * size + rows)  # [bus, block, row, column]


class TreeFactors:
    def __init__(self, pattern: TreePattern, data: FloatArray) -> None:
        self._tree, self._blocks = (pattern.order, pattern.parent), data.take(pattern.places)
        if not _eliminate(*self._tree, self._blocks):
            raise NoSolutionError("the feeder is at its point of collapse")

    def solve(self, right_side: FloatArray) -> FloatArray:
        """For one column, or for many."""
        solved = np.array(right_side, np.float64, order="C")
        _substitute(*self._tree, self._blocks, solved.reshape(len(solved), -1))
        return solved


@compiled
def _eliminate(order: IntArray, parent: IntArray, blocks: FloatArray) -> bool:
    """In place: a bus's own block becomes its inverse, and scales the one to its parent."""
    for bus in order[::-1]:
        own, up, down = blocks[bus, _OWN], blocks[bus, _TO_PARENT], blocks[bus, _FROM_PARENT]
        a, b, c, d = own[0, 0], own[0, 1], own[1, 0], own[1, 1]
        scale = 1 / (a * d - b * c)
        if not abs(scale) < np.inf:
            return False
        own[0, 0], own[0, 1], own[1, 0], own[1, 1] = d * scale, -b * scale, -c * scale, a * scale
        for column in range(2 * (bus != order[0])):
            x, y = _times(own, up[0, column], up[1, column])
            up[0, column], up[1, column] = x, y
            x, y = _times(down, x, y)
            blocks[parent[bus], _OWN, 0, column] -= x
            blocks[parent[bus], _OWN, 1, column] -= y
    return True


@compiled
def _substitute(order: IntArray, parent: IntArray, blocks: FloatArray, values: FloatArray) -> None:
    for bus in order[:0:-1]:
        own, down, row, above = (
            blocks[bus, _OWN],
            blocks[bus, _FROM_PARENT],
            2 * bus,
            2 * parent[bus],
        )
        for k in range(values.shape[1]):
            x, y = _times(own, values[row, k], values[row + 1, k])
            values[row, k], values[row + 1, k] = x, y
            x, y = _times(down, x, y)
            values[above, k] -= x
            values[above + 1, k] -= y
    for bus in order[1:]:
        up, row, above = blocks[bus, _TO_PARENT], 2 * bus, 2 * parent[bus]
        for k in range(values.shape[1]):
            x, y = _times(up, values[above, k], values[above + 1, k])
            values[row, k] -= x
            values[row + 1, k] -= y


@compiled
def _times(block: FloatArray, x: float, y: float) -> tuple[float, float]:
    return block[0, 0] * x + block[0, 1] * y, block[1, 0] * x + block[1, 1] * y
