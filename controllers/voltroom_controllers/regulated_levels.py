"""Behind a tap changer with line-drop compensation, the voltage's level is its to set.

No state shows the voltage that it watches. Plants that pulled the level toward 1 pu would be
answered tap by tap until one side ran out of range, so they flatten the voltage about its own mean.
"""

import numpy as np
from scipy import sparse

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.network.feeder import Feeder


class RegulatedLevels:
    def __init__(self, feeder: Feeder) -> None:
        regulators = [each for each in feeder.regulators if not each.watches_a_bus]
        self._members = None
        if not regulators:
            return

        def place(bus_id: str) -> str:
            """One phase's control may work all three."""
            return bus_id if feeder.is_balanced else bus_id.partition(".")[0]

        ends = {frozenset((place(each.from_bus), place(each.to_bus))) for each in regulators}
        places, parents = [place(bus_id) for bus_id in feeder.bus_ids], feeder.tree.parent.tolist()
        head = np.full(len(places), -1)  # the first bus behind the nearest tap changer upstream
        for bus in feeder.tree.order[1:].tolist():
            is_head = frozenset((places[parents[bus]], places[bus])) in ends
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
