"""Arrays of figures as the rows of a result."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from voltroom_simulator.analysis.stability.indices import branch_name
from voltroom_simulator.base.arrays import FloatArray, IntArray
from voltroom_studies.planning.base_case import ids_of
from voltroom_studies.planning.economics import payback
from voltroom_studies.planning.limits import LIMIT_WORDS
from voltroom_studies.planning.network import Network
from voltroom_studies.planning.siting.options import SiteOptions, Variant
from voltroom_studies.planning.siting.sweep import FIGURES, LIMITS, Moments, Ranking


class Rows:
    def __init__(
        self, asked: SiteOptions, network: Network, moments: Moments, variants: list[Variant]
    ) -> None:
        self._prices, self._feeder = asked.prices, network.feeder
        self._times, self._variants = moments.times, variants

    def best(self, ranking: Ranking, most: int | None = None) -> list[dict[str, Any]]:
        sets = zip(*(each[:most] for each in ranking), strict=True)
        return [self.row(sites, best, figures[best]) for sites, figures, best in sets]

    def row(self, sites: IntArray, which: int, figures: FloatArray) -> dict[str, Any]:
        buses, variant = ids_of(self._feeder, sites), self._variants[which]
        return {
            "bus": buses[0],
            "buses": buses,
            **variant._asdict(),
            "rated_kva": variant.rated_kva,
            **self.figures(figures),
            **payback(self._prices, variant.size_kw, variant.rated_kva),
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


def mode_in_words(row: Mapping[str, Any]) -> str:
    if row["hold_v_pu"]:
        return f"holding {row['hold_v_pu']:g} pu"
    return f"power factor {row['power_factor']:g}"


def conclusion_of(best: Mapping[str, Any]) -> str:
    several = len(best["buses"]) > 1
    where = f"{'shared between buses' if several else 'at bus'} {', '.join(best['buses'])}"
    plant = f"{best['size_kw']:,g} kW {where}, {mode_in_words(best)}"
    if best["limit"]:
        return f"No answer: the best plant, {plant}, is stopped by {LIMIT_WORDS[best['limit']]}."
    years = best["payback_years"]
    return f"Best: {plant}." + (f" It repays its cost in {years:.1f} years." if years else "")
