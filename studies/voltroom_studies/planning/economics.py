"""The cost, revenue and payback time of a PV plant."""

from typing import Annotated

from pydantic import Field

from voltroom_simulator.base.checked import Checked, NonNegative, Positive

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
