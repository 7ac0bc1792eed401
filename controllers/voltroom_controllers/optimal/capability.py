"""What an inverter, or a zone of them, can give."""

from typing import NamedTuple, Self

import numpy as np

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.model.ratings import Ratings


class Capability(NamedTuple):
    rated_kw: FloatArray
    rated_kva: FloatArray
    q_max_kvar: FloatArray

    @classmethod
    def of(cls, ratings: Ratings) -> Self:
        return cls(ratings.rated_kw, ratings.rated_kva, ratings.q_max_kvar)

    def q_room_kvar(self, p_kw: FloatArray) -> FloatArray:
        """The most reactive power, either way, that leaves room for `p_kw`."""
        return np.minimum(np.sqrt(np.maximum(self.rated_kva**2 - p_kw**2, 0.0)), self.q_max_kvar)
