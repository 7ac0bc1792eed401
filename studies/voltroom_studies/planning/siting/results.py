"""The findings of `study site`, as rows and in sentences."""

from typing import Any

import numpy as np

from voltroom_simulator.analysis.stability.indices import branch_name
from voltroom_simulator.base.arrays import FloatArray, IntArray
from voltroom_studies.planning.base_case import ids_of
from voltroom_studies.planning.economics import payback
from voltroom_studies.planning.limits import LIMIT_WORDS
from voltroom_studies.planning.network import Network
from voltroom_studies.planning.siting.options import PlantOption, SiteOptions
from voltroom_studies.planning.siting.sweep import FIGURES, LIMITS, OperatingPoints, Ranking
from voltroom_studies.reporting.results import Row


class ResultRows:
    """Turns arrays of figures into the rows of a result, with names and payback."""

    def __init__(
        self,
        chosen: SiteOptions,
        network: Network,
        points: OperatingPoints,
        plant_options: list[PlantOption],
    ) -> None:
        self._prices, self._feeder = chosen.prices, network.feeder
        self._times, self._plant_options = points.times, plant_options

    def best(self, ranking: Ranking, max_rows: int | None = None) -> list[dict[str, Any]]:
        """Return a row for each set of sites, with its best plant option."""
        sets = zip(*(each[:max_rows] for each in ranking), strict=True)
        return [self.row(sites, best, figures[best]) for sites, figures, best in sets]

    def row(self, sites: IntArray, which: int, figures: FloatArray) -> dict[str, Any]:
        buses, option = ids_of(self._feeder, sites), self._plant_options[which]
        return {
            "bus": buses[0],
            "buses": buses,
            **option._asdict(),
            "rated_kva": option.rated_kva,
            **self.figures(figures),
            **payback(self._prices, option.size_kw, option.rated_kva),
        }

    def figures(self, figures: FloatArray) -> dict[str, Any]:
        named: dict[str, Any] = {
            name: float(value) if np.isfinite(value) else None
            for name, value in zip(FIGURES, figures, strict=True)
        }
        step, branch = int(named.pop("pqvsi_step")), named["pqvsi_branch"]
        return named | {
            "loading_pct": named["loading_pct"] or None,
            "pqvsi_time": self._times[step].isoformat() if self._times else None,
            "pqvsi_branch": None if branch is None else branch_name(self._feeder, int(branch)),
            "limit": LIMITS[int(named["limit"])],
        }


def mode_in_words(row: Row) -> str:
    if row["hold_v_pu"]:
        return f"holding {row['hold_v_pu']:g} pu"
    return f"power factor {row['power_factor']:g}"


def conclusion_of(best: Row) -> str:
    several = len(best["buses"]) > 1
    where = f"{'shared between buses' if several else 'at bus'} {', '.join(best['buses'])}"
    plant = f"{best['size_kw']:,g} kW {where}, {mode_in_words(best)}"
    if best["limit"]:
        return f"No answer: the best plant, {plant}, is stopped by {LIMIT_WORDS[best['limit']]}."
    years = best["payback_years"]
    return f"Best: {plant}." + (f" It repays its cost in {years:.1f} years." if years else "")
