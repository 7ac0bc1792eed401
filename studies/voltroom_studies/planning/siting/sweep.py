"""Trying every kind of plant at every set of sites, and ranking the sets."""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import FloatArray, IntArray
from voltroom_studies.planning.siting.judging import FIGURES, Judge
from voltroom_studies.planning.siting.options import Variant
from voltroom_studies.planning.workers import Workers

MOST_SETS = 6000  # above this, only the best smaller sets are extended
_VALUES_PER_CASE = 1_000_000  # sets × steps × buses


class Ranking(NamedTuple):
    """Best first."""

    sites: IntArray  # [set, plant]
    figures: FloatArray  # [set, variant, figure]
    best_variant: IntArray

    def in_order(self, order: IntArray) -> "Ranking":
        return Ranking(self.sites[order], self.figures[order], self.best_variant[order])


class Sweep:
    def __init__(
        self, judge: Judge, workers: Workers, variants: list[Variant], by: str, values_per_set: int
    ) -> None:
        self._judge, self._workers, self._variants = judge, workers, variants
        self._by = FIGURES.index(by)
        self._sets_per_case = max(1, _VALUES_PER_CASE // values_per_set)

    def rank(self, sites: IntArray) -> Ranking:
        """Plants that keep to the limits come before all that do not."""
        parts = np.array_split(sites, -(-len(sites) // self._sets_per_case))
        cases = [(part, variant) for variant in self._variants for part in parts]
        task = ("one plant", "two plants", "three plants")[sites.shape[1] - 1]
        answers = np.concatenate(self._workers.map(task, self._judge, cases))
        figures = answers.reshape(len(self._variants), len(sites), -1).swapaxes(0, 1)
        score = np.nan_to_num(figures[..., self._by], nan=np.inf)
        breaks = figures[..., FIGURES.index("limit")] > 0
        # Many sets share one worst PQVSI, on a branch that none of them relieves. Losses part them.
        keys = np.array([figures[..., FIGURES.index("loss_kw")], score.round(7), breaks])
        best = np.lexsort(keys)[:, 0]
        order = np.lexsort(keys[:, np.arange(len(sites)), best])
        return Ranking(sites, figures, best).in_order(order)


def with_one_more(ranked: IntArray, candidates: IntArray) -> tuple[IntArray, bool]:
    """Sets with one more plant than those in `ranked`, and whether these are all there are."""
    plants = ranked.shape[1] + 1
    if math.comb(len(candidates), plants) <= MOST_SETS:
        return np.array(list(combinations(candidates, plants))), True
    leaders = ranked[: max(3, MOST_SETS // len(candidates))].tolist()
    sets = [sorted([*few, bus]) for few in leaders for bus in candidates.tolist() if bus not in few]
    return np.unique(sets, axis=0), False
