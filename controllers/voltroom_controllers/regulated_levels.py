"""The part of the voltage that a regulator with line-drop compensation controls."""

import numpy as np
from scipy import sparse

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.network.feeder import Feeder


class RegulatedLevels:
    """The areas of a feeder whose voltage level is set by such a regulator.

    No state shows the voltage that it regulates. If plants pulled its area toward 1 pu, it would
    oppose them tap by tap until one side ran out of range. So they flatten the voltage about the
    area's own mean: each error e becomes e − mean(e) over the area.
    """

    def __init__(self, feeder: Feeder) -> None:
        regulators = [each for each in feeder.regulators if not each.watches_a_bus]
        self._members = None
        if not regulators:
            return

        # By bus and not by phase, since one phase's control may move all three taps.
        names, parents = feeder.bus_names, feeder.tree.parent.tolist()
        ends = {
            frozenset(
                names[feeder.bus_index(bus, each.name)] for bus in (each.from_bus, each.to_bus)
            )
            for each in regulators
        }
        head = np.full(len(names), -1)  # the first bus behind the nearest tap changer upstream
        for bus in feeder.tree.order[1:].tolist():
            is_head = frozenset((names[parents[bus]], names[bus])) in ends
            head[bus] = bus if is_head else head[parents[bus]]
        behind = np.flatnonzero(head >= 0)
        _, area, sizes = np.unique(head[behind], return_inverse=True, return_counts=True)
        shape = len(sizes), len(head)
        self._members = sparse.csr_array((sizes[area] ** -0.5, (area, behind)), shape)

    def removed_from(self, by_bus: FloatArray) -> FloatArray:
        """Voltage errors or sensitivities, less their mean behind each tap changer."""
        if self._members is None:
            return by_bus
        return np.asarray(by_bus - self._members.T @ (self._members @ by_bus))
