"""Choosing sites and sizes together.

Designs are sorted by a rough loss, which is cheap, and then tried on all samples in that order
until the best that holds is known. A small space is searched whole, and a large one by descent.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations, product

from voltroom_studies.planning.sizing.trial import CONDENSED_SAMPLES, Design, Trial, Verdict
from voltroom_studies.planning.workers import Workers

MOST_DESIGNS = 5000
_ROUGHNESS = 1.0005  # a rough loss this much above the best may still hide a better one
_FIRST_GROUP, _LARGEST_GROUP = 4, 256
_NEAREST = 8


class Search:
    def __init__(
        self,
        trial: Trial,
        workers: Workers,
        candidates: Sequence[int],
        sizes_kw: Sequence[float],
        rows_per_batch: int,
    ) -> None:
        self._workers, self._candidates, self._sizes_kw = workers, candidates, sizes_kw
        self._trial = trial
        self._designs_per_case = max(1, rows_per_batch // CONDENSED_SAMPLES)
        self._place = {bus: place for place, bus in enumerate(candidates)}
        self.rough_kw: dict[Design, float] = {}
        self.verdicts: dict[Design, Verdict] = {}

    def is_whole(self, plants: int) -> bool:
        sets = math.comb(len(self._candidates), plants)
        return plants == 1 or sets * len(self._sizes_kw) ** plants <= MOST_DESIGNS

    def best(self, plants: int, power_factor: float) -> Design:
        """The least loss that holds. If none does, the design that came nearest."""
        if self.verdicts[design := self._descend(plants, power_factor)].holds:
            return design
        # A verdict that stopped early gives only a rough share.
        tried = (each for each in self.verdicts if each.power_factor == power_factor)
        nearest = sorted(tried, key=self.merit)[:_NEAREST]
        verdicts = self._workers.map("trying designs", self._trial.whole_verdict, nearest)
        self.verdicts.update(zip(nearest, verdicts, strict=True))
        return min(nearest, key=self.merit)

    def _descend(self, plants: int, power_factor: float) -> Design:
        if self.is_whole(plants):
            sets = combinations(self._candidates, plants)
            choices = product(sets, product(self._sizes_kw, repeat=plants))
            return self._first_that_holds(Design(*each, power_factor) for each in choices)
        design = self._least_rough(plants, power_factor)
        while (better := self._first_that_holds(self._neighbours(design))) != design:
            if design in self.verdicts and not self._is_clearly_better(better, design):
                return min(design, better, key=self.merit)
            design = better
        return design

    def merit(self, design: Design) -> tuple[bool, float, float]:
        """Less is better."""
        holds, failed_share, loss_kw = self.verdicts[design]
        return not holds, loss_kw if holds else failed_share, self.rough_kw[design]

    def _is_clearly_better(self, new: Design, old: Design) -> bool:
        return self.merit(new)[:2] < self.merit(old)[:2]

    def _least_rough(self, plants: int, power_factor: float) -> Design:
        """Add one plant at a time, and after each let all of them move."""
        design = Design((), (), power_factor)
        for _ in range(plants):
            design = self._by_rough_loss(self._with_one_more(design))[0]
            while (better := self._by_rough_loss(self._neighbours(design))[0]) != design:
                design = better
        return design

    def _by_rough_loss(self, designs: Iterable[Design]) -> list[Design]:
        unique, each = list(dict.fromkeys(designs)), self._designs_per_case
        new = [design for design in unique if design not in self.rough_kw]
        cases = [new[first : first + each] for first in range(0, len(new), each)]
        answers = self._workers.map("sorting designs", self._trial.rough_losses_kw, cases)
        for case, losses_kw in zip(cases, answers, strict=True):
            self.rough_kw.update(zip(case, losses_kw.tolist(), strict=True))
        return sorted(unique, key=lambda design: (self.rough_kw[design], design))

    def _first_that_holds(self, designs: Iterable[Design]) -> Design:
        ordered, worth_trying_kw = self._by_rough_loss(designs), math.inf
        first, count = 0, _FIRST_GROUP  # fixed, so that the workers change no result
        while group := [
            each
            for each in ordered[first : first + count]
            if self.rough_kw[each] <= worth_trying_kw
        ]:
            new = [design for design in group if design not in self.verdicts]
            verdicts = self._workers.map("trying designs", self._trial.verdict, new)
            self.verdicts.update(zip(new, verdicts, strict=True))
            for design in (design for design in group if self.verdicts[design].holds):
                worth_trying_kw = min(worth_trying_kw, _ROUGHNESS * self.rough_kw[design])
            first, count = first + count, min(count + count // 2, _LARGEST_GROUP)
        return min((design for design in ordered if design in self.verdicts), key=self.merit)

    def _with_one_more(self, design: Design) -> Iterator[Design]:
        plants = list(zip(design.buses, design.sizes_kw, strict=True))
        for bus in self._candidates:
            if bus not in design.buses:
                for size_kw in self._sizes_kw:
                    yield self._design([*plants, (bus, size_kw)], design)

    def _neighbours(self, design: Design) -> Iterator[Design]:
        """One plant anywhere; any two resized; or one moved while another changes a little."""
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
                for to, to_kw, size_kw in product(free, self._near(moved_kw), self._near(kept_kw)):
                    yield self._design([*rest, (to, to_kw), (bus, size_kw)], design)

    def _near(self, size_kw: float) -> Sequence[float]:
        place = self._sizes_kw.index(size_kw)
        return self._sizes_kw[max(place - 2, 0) : place + 3]

    def _design(self, plants: list[tuple[int, float]], like: Design) -> Design:
        plants.sort(key=lambda plant: self._place[plant[0]])
        buses, sizes_kw = tuple(bus for bus, _ in plants), tuple(kw for _, kw in plants)
        return Design(buses, sizes_kw, like.power_factor)
