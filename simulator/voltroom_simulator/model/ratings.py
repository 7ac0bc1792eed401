"""Where the plants are and what they can do: all that a controller knows about them."""

from dataclasses import dataclass

import numpy as np

from voltroom_simulator.base.arrays import BoolArray, FloatArray, IntArray
from voltroom_simulator.model.setpoints import Category, PlantCommand, ieee1547_default


@dataclass(frozen=True, eq=False)
class Ratings:
    ids: tuple[str, ...]
    bus: IntArray
    rated_kw: FloatArray
    rated_kva: FloatArray
    q_max_kvar: FloatArray
    controlled: BoolArray
    category: tuple[Category, ...]

    def default_curves(self, plant: int) -> PlantCommand:
        """Those of IEEE 1547 for the plant's category."""
        sizes = self.rated_kw[plant], self.rated_kva[plant], self.q_max_kvar[plant]
        return ieee1547_default(*sizes, self.category[plant])

    def q_capability_kvar(self, plant: int, p_kw: float) -> float:
        """The most reactive power, either way, that leaves room for `p_kw`."""
        room_kvar = np.sqrt(max(self.rated_kva[plant] ** 2 - p_kw**2, 0.0))
        return float(min(self.q_max_kvar[plant], room_kvar))
