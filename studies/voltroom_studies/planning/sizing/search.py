"""The search for the best sites and sizes together.

Designs are sorted by a cheap estimate of their loss, then evaluated on all samples in that order
until the best feasible one is known. A small space is searched exhaustively, and a large one by
local descent.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations, product

from voltroom_studies.planning.sizing.evaluator import Design, DesignEvaluator, Verdict
from voltroom_studies.planning.workers import Workers

MAX_DESIGNS = 5000
"""The largest space that is searched exhaustively. It is a judgement on run time."""
_ESTIMATE_MARGIN = 1.0005
"""A design is still evaluated if its estimated loss is within this ratio of the best feasible
one's. It is a judgement: more covers a larger error in the estimate, and costs time.
"""
_FIRST_GROUP, _LARGEST_GROUP = 4, 256
"""Designs are evaluated in parallel, in groups that grow between these sizes. Both are judgements:
a large group keeps more workers busy, but runs on past the answer.
"""
_NEAREST_COUNT = 8
"""If nothing is feasible, this many designs are evaluated in full to name the nearest. It is a
judgement.
"""


class Search:
    """Finds the best design, and remembers every estimate and verdict on the way."""

    def __init__(
        self, evaluator: DesignEvaluator, workers: Workers, buses: list[int], sizes_kw: list[float]
    ) -> None:
        self._evaluator, self._workers = evaluator, workers
        self._candidates, self._sizes_kw = buses, sizes_kw
        self._order = {bus: k for k, bus in enumerate(buses)}
        self.estimated_loss_kw: dict[Design, float] = {}
        self.verdicts: dict[Design, Verdict] = {}

    def is_exhaustive(self, plants: int) -> bool:
        sets = math.comb(len(self._candidates), plants)
        return plants == 1 or sets * len(self._sizes_kw) ** plants <= MAX_DESIGNS

    def best(self, plants: int, power_factor: float) -> Design:
        """Return the feasible design with the least loss, or else the one nearest to feasible."""
        if self.verdicts[design := self._descend(plants, power_factor)].is_feasible:
            return design
        # A verdict that stopped early gives only a rough fraction.
        tried = (each for each in self.verdicts if each.power_factor == power_factor)
        nearest = sorted(tried, key=self.merit)[:_NEAREST_COUNT]
        verdicts = self._workers.map("trying designs", self._evaluator.full_verdict, nearest)
        self.verdicts.update(zip(nearest, verdicts, strict=True))
        return min(nearest, key=self.merit)

    def _descend(self, plants: int, power_factor: float) -> Design:
        if self.is_exhaustive(plants):
            sets = combinations(self._candidates, plants)
            choices = product(sets, product(self._sizes_kw, repeat=plants))
            return self._best_feasible(Design(*each, power_factor) for each in choices)
        design = self._least_estimated_loss(plants, power_factor)
        while (better := self._best_feasible(self._neighbours(design))) != design:
            # A move that is better only in its estimated loss ends the descent.
            if design in self.verdicts and not self.merit(better)[:2] < self.merit(design)[:2]:
                return min(design, better, key=self.merit)
            design = better
        return design

    def merit(self, design: Design) -> tuple[bool, float, float]:
        """Return a sort key, with feasible designs first by loss, and the rest by failures."""
        is_feasible, failed_fraction, loss_kw = self.verdicts[design]
        score = loss_kw if is_feasible else failed_fraction
        return not is_feasible, score, self.estimated_loss_kw[design]

    def _least_estimated_loss(self, plants: int, power_factor: float) -> Design:
        """Add one plant at a time, and after each descend to the least estimated loss."""
        design = Design((), (), power_factor)
        for _ in range(plants):
            design = self._by_estimated_loss(self._with_one_more(design))[0]
            while (better := self._by_estimated_loss(self._neighbours(design))[0]) != design:
                design = better
        return design

    def _by_estimated_loss(self, designs: Iterable[Design]) -> list[Design]:
        unique, each = list(dict.fromkeys(designs)), self._evaluator.designs_per_batch
        new = [design for design in unique if design not in self.estimated_loss_kw]
        cases = [new[first : first + each] for first in range(0, len(new), each)]
        answers = self._workers.map("sorting designs", self._evaluator.estimate_losses_kw, cases)
        for case, losses_kw in zip(cases, answers, strict=True):
            self.estimated_loss_kw.update(zip(case, losses_kw.tolist(), strict=True))
        return sorted(unique, key=lambda design: (self.estimated_loss_kw[design], design))

    def _best_feasible(self, designs: Iterable[Design]) -> Design:
        ordered, cutoff_kw = self._by_estimated_loss(designs), math.inf
        first, count = 0, _FIRST_GROUP  # fixed, so that the workers change no result
        while group := [
            each
            for each in ordered[first : first + count]
            if self.estimated_loss_kw[each] <= cutoff_kw
        ]:
            new = [design for design in group if design not in self.verdicts]
            verdicts = self._workers.map("trying designs", self._evaluator.verdict, new)
            self.verdicts.update(zip(new, verdicts, strict=True))
            for design in (design for design in group if self.verdicts[design].is_feasible):
                cutoff_kw = min(cutoff_kw, _ESTIMATE_MARGIN * self.estimated_loss_kw[design])
            first, count = first + count, min(count + count // 2, _LARGEST_GROUP)
        return min((design for design in ordered if design in self.verdicts), key=self.merit)

    def _with_one_more(self, design: Design) -> Iterator[Design]:
        plants = list(zip(design.buses, design.sizes_kw, strict=True))
        for bus, size_kw in product(self._candidates, self._sizes_kw):
            if bus not in design.buses:
                yield self._design([*plants, (bus, size_kw)], design)

    def _neighbours(self, design: Design) -> Iterator[Design]:
        """Yield the moves: one plant anywhere, two resized, or one moved and two adjusted."""
        plants = list(zip(design.buses, design.sizes_kw, strict=True))
        free = [bus for bus in self._candidates if bus not in design.buses]
        for k in range(len(plants)):
            yield from self._with_one_more(self._design(plants[:k] + plants[k + 1 :], design))
        for pair in combinations(plants, 2):
            rest = [plant for plant in plants if plant not in pair]
            for sizes_kw in product(self._sizes_kw, repeat=2):
                resized = zip((pair[0][0], pair[1][0]), sizes_kw, strict=True)
                yield self._design([*rest, *resized], design)
            for (_, moved_kw), (bus, kept_kw) in (pair, pair[::-1]):
                moves = product(free, self._around(moved_kw), self._around(kept_kw))
                for to, to_kw, size_kw in moves:
                    yield self._design([*rest, (to, to_kw), (bus, size_kw)], design)

    def _around(self, size_kw: float) -> Sequence[float]:
        k = self._sizes_kw.index(size_kw)
        return self._sizes_kw[max(k - 2, 0) : k + 3]

    def _design(self, plants: list[tuple[int, float]], like: Design) -> Design:
        plants.sort(key=lambda plant: self._order[plant[0]])
        buses, sizes_kw = tuple(bus for bus, _ in plants), tuple(kw for _, kw in plants)
        return Design(buses, sizes_kw, like.power_factor)
