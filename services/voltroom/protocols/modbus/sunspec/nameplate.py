"""An inverter's ratings, which SunSpec's percentages refer to."""

import math
from typing import NamedTuple

from voltroom.protocols.modbus.sunspec.functions import VA_MAX_PCT, W_MAX_PCT
from voltroom_simulator.model.model import Model


class Nameplate(NamedTuple):
    """The ratings of a three-phase inverter."""

    rated_kw: float
    rated_kva: float
    q_max_kvar: float
    nominal_v: float  # line to line

    def kvar_at_100_pct(self, reference: float) -> float:
        """The reactive power that 100 % stands for, under this `DeptRef` or `VarSetMod`."""
        if reference == W_MAX_PCT:
            return self.rated_kw
        return self.rated_kva if reference == VA_MAX_PCT else self.q_max_kvar

    def scaled(self, factor: float) -> "Nameplate":
        """The same inverter with its powers multiplied by `factor`."""
        kw, kva, kvar = (factor * rating for rating in self[:3])
        return Nameplate(kw, kva, kvar, self.nominal_v)

    @property
    def rated_a(self) -> float:
        """The rated current of one phase: I = S / (√3 V), with V line to line."""
        return 1000 * self.rated_kva / (math.sqrt(3) * self.nominal_v)


def percent_of(value: float, base: float, low_pct: float = -100) -> float:
    """`value` in percent of a rating, limited to what a register takes. 0 if the rating is 0."""
    return min(max(100 * value / base, low_pct), 100) if base else 0.0


def nameplate_of(model: Model, k: int) -> Nameplate:
    """The ratings of plant `k`, at the base voltage of its bus."""
    plants = model.plants
    return Nameplate(
        float(plants.rated_kw[k]),
        float(plants.rated_kva[k]),
        float(plants.q_max_kvar[k]),
        1000 * float(model.feeder.base_kv[plants.bus[k]]),
    )
