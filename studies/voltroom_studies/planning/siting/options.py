"""What `study site` can be asked, and the kinds of plant that follow from it."""

from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from voltroom_simulator.base.checked import PerUnit
from voltroom_simulator.model.setpoints import PlantCommand
from voltroom_studies.planning.economics import Prices
from voltroom_studies.planning.options import Count, Options, PowerFactor, Several, Sizes, Step
from voltroom_studies.planning.plants import KVA_PER_KW

# The figure that decides between plants at one site. But for "vsi", it also ranks the sites.
MEASURES = {
    "voltage": "v_rms_deviation_pu",
    "vsi": "v_rms_deviation_pu",
    "pqvsi": "pqvsi",
    "moi": "moi",
}


class Variant(NamedTuple):
    """The size is that of all plants together, which share it equally."""

    size_kw: float
    power_factor: float | None
    hold_v_pu: float | None

    @property
    def rated_kva(self) -> float:
        """Just enough for its power factor."""
        if self.power_factor is None:
            return KVA_PER_KW * self.size_kw
        return self.size_kw / abs(self.power_factor)

    @property
    def command(self) -> PlantCommand:
        if self.power_factor is None:
            return PlantCommand(hold_v_pu=self.hold_v_pu, priority="p")
        return PlantCommand(power_factor=self.power_factor)


class SiteOptions(Options):
    by: Literal["voltage", "vsi", "pqvsi", "moi"] = "voltage"
    plants: Annotated[Count, Field(le=3)] = 1
    sizes_kw: Sizes | None = None
    power_factors: Annotated[Several[PowerFactor], Field(max_length=20)] | None = None
    hold_v_pu: Annotated[Several[PerUnit], Field(max_length=20)] | None = None
    step_s: Step = 3600.0
    prices: Prices = Prices()

    @property
    def is_daily(self) -> bool:
        return self.by in ("pqvsi", "moi")

    def variants(self, peak_load_kw: float, source_pu: float) -> list[Variant]:
        shares = (0.25, 0.5, 0.75, 1.0, 1.25) if self.is_daily else (0.25,)
        sizes_kw = self.sizes_kw or [float(f"{share * peak_load_kw:.3g}") for share in shares]
        factors, held = self.power_factors or (), self.hold_v_pu or ()
        if not factors and not held:
            factors, held = ((1.0, 0.9, 0.8), (source_pu,)) if self.is_daily else ((1.0,), ())
        modes = [*((factor, None) for factor in factors), *((None, v_pu) for v_pu in held)]
        return [Variant(size_kw, *mode) for mode in modes for size_kw in sorted(sizes_kw)]
