"""An inverter's ratings, which SunSpec's percentages refer to."""

import math
from typing import NamedTuple

from voltroom_simulator.model.model import Model

# The values of DeptRef and VarSetMod.
W_MAX_PCT, VAR_MAX_PCT, VAR_AVAILABLE_PCT, VA_MAX_PCT, VARS = range(5)


class Nameplate(NamedTuple):
    rated_kw: float
    rated_kva: float
    q_max_kvar: float
    nominal_v: float  # line to line

    def kvar_at_100_pct(self, reference: float) -> float:
        if reference == W_MAX_PCT:
            return self.rated_kw
        return self.rated_kva if reference == VA_MAX_PCT else self.q_max_kvar

    def scaled(self, factor: float) -> "Nameplate":
        kw, kva, kvar = (factor * rating for rating in self[:3])
        return Nameplate(kw, kva, kvar, self.nominal_v)

    @property
    def rated_a(self) -> float:
        """Of one phase."""
        return 1000 * self.rated_kva / (math.sqrt(3) * self.nominal_v)


def nameplate_of(model: Model, k: int) -> Nameplate:
    plants = model.plants
    return Nameplate(
        float(plants.rated_kw[k]),
        float(plants.rated_kva[k]),
        float(plants.q_max_kvar[k]),
        1000 * float(model.feeder.base_kv[plants.bus[k]]),
    )
