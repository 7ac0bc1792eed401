"""Where the plants are and what they can do: all that a controller knows about them."""

from dataclasses import dataclass

import numpy as np

from voltroom_simulator.arrays import BoolArray, FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Ratings:
    ids: tuple[str, ...]
    bus: IntArray
    rated_kw: FloatArray
    rated_kva: FloatArray
    q_max_kvar: FloatArray
    controlled: BoolArray

    def q_capability_kvar(self, plant: int, p_kw: float) -> float:
        """The most reactive power, either way, that leaves room for `p_kw`."""
        room_kvar = np.sqrt(max(self.rated_kva[plant] ** 2 - p_kw**2, 0.0))
        return float(min(self.q_max_kvar[plant], room_kvar))
