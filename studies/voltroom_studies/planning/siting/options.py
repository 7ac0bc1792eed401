"""The options of `study site`: the sizes and modes of plant that it tries, and their prices."""

from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from voltroom_simulator.base.checked import Checked, NonNegative, PerUnit, Positive
from voltroom_simulator.model.setpoints import PlantCommand
from voltroom_studies.planning.base_case import KVA_PER_KW
from voltroom_studies.planning.options import Count, Options, PowerFactor, Several, Sizes, Step

_HOURS_A_YEAR = 8760
Price = Annotated[NonNegative, Field(le=1e15)]


class Prices(Checked):
    """Prices in any one currency. The defaults are in Thai baht, from Tong 2014, section 6.2.5."""

    modules_per_kwp: Price = 24_750.0
    other_per_kwp: Price = 8_250.0
    inverter_per_kva: Price = 22_000.0
    energy_per_kwh: Price = 5.7
    capacity_factor: Annotated[Positive, Field(le=1)] = 0.16


def payback(prices: Prices, size_kwp: float, inverter_kva: float) -> dict[str, float | None]:
    """Return the cost, yearly revenue and simple payback time, with no interest or running costs.

      cost    = kWp × (modules + other) + kVA × inverter
      revenue = kWp × capacity factor × 8760 h × energy price
      payback = cost / revenue, in years

    Source: Tong 2014, section 6.2.5.
    """
    cost = size_kwp * (prices.modules_per_kwp + prices.other_per_kwp)
    cost += inverter_kva * prices.inverter_per_kva
    revenue = size_kwp * prices.capacity_factor * _HOURS_A_YEAR * prices.energy_per_kwh
    years = cost / revenue if revenue else None
    return {"cost": cost, "revenue_per_year": revenue, "payback_years": years}


MEASURES = {
    "voltage": "v_rms_deviation_pu",
    "vsi": "v_rms_deviation_pu",
    "pqvsi": "pqvsi",
    "moi": "moi",
}
"""The figure that chooses the best plant at a site. Except with "vsi", it also ranks the sites."""


class PlantOption(NamedTuple):
    """A size and a reactive power mode. Several plants share the size equally."""

    size_kw: float
    power_factor: float | None
    hold_v_pu: float | None

    @property
    def rated_kva(self) -> float:
        """The inverter rating, which at a fixed power factor is just enough for full output."""
        if self.power_factor is None:
            return KVA_PER_KW * self.size_kw
        return self.size_kw / abs(self.power_factor)

    @property
    def command(self) -> PlantCommand:
        if self.power_factor is None:
            return PlantCommand(hold_v_pu=self.hold_v_pu, priority="p")
        return PlantCommand(power_factor=self.power_factor)


class SiteOptions(Options):
    """The options of `study_site`."""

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

    def plant_options(self, peak_load_kw: float, source_pu: float) -> list[PlantOption]:
        """Return every size in every mode.

        By default a snapshot tries 25 % of the peak load at unity power factor (Eth 2014, section
        4.2). The defaults for a day are a judgement: a spread of sizes around the peak load.
        """
        shares = (0.25, 0.5, 0.75, 1.0, 1.25) if self.is_daily else (0.25,)
        sizes_kw = self.sizes_kw or [float(f"{share * peak_load_kw:.3g}") for share in shares]
        factors, held_pu = self.power_factors or (), self.hold_v_pu or ()
        if not factors and not held_pu:
            factors, held_pu = ((1.0, 0.9, 0.8), (source_pu,)) if self.is_daily else ((1.0,), ())
        modes = [*((factor, None) for factor in factors), *((None, v_pu) for v_pu in held_pu)]
        return [PlantOption(size_kw, *mode) for mode in modes for size_kw in sorted(sizes_kw)]
