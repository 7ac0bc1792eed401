"""One direction of every link: what becomes of the messages that are sent at each step."""

import numpy as np

from voltroom_simulator.base.arrays import BoolArray, IntArray
from voltroom_simulator.scenario.links.settings import LinkSettings, Spans

LOST = -1
_ROUNDING_STEPS = 1e-6


class Windows:
    """Spans of time, each on some of the links."""

    def __init__(self, count: int, step_s: float) -> None:
        self._count, self._step_s = count, step_s
        self._spans: list[tuple[float, float, list[int]]] = []

    def add(self, spans: Spans, links: list[int]) -> None:
        self._spans += [(start_s, end_s, links) for start_s, end_s in spans]

    def cover(self, step: int) -> BoolArray:
        covered, now_s = np.zeros(self._count, np.bool_), (step + _ROUNDING_STEPS) * self._step_s
        for start_s, end_s, links in self._spans:
            if start_s <= now_s < end_s:
                covered[links] = True
        return covered


class Channel:
    """A message arrives round((delay + U × jitter) / step) steps later, unless it is lost."""

    def __init__(self, count: int, step_s: float, seed: list[int]) -> None:
        self._step_s, self._seed = step_s, seed
        self._delay_s, self._jitter_s, self._loss = np.zeros((3, count))
        self._outages = Windows(count, step_s)
        self._arrivals: tuple[int, IntArray] | None = None
        self._down_until_s = np.zeros(count)
        self.is_perfect = True

    def impair(self, settings: LinkSettings, links: list[int]) -> None:
        for values, given in (
            (self._delay_s, settings.delay_s),
            (self._jitter_s, settings.jitter_s),
            (self._loss, settings.loss),
        ):
            if given is not None:
                values[links] = given
        self._outages.add(settings.outages_s, links)
        self.is_perfect = False

    def fail(self, links: list[int], until_s: float) -> None:
        self._down_until_s[links], self._arrivals, self.is_perfect = until_s, None, False

    def arrivals(self, step: int) -> IntArray:
        """For each link, the step at which a message of this step arrives, or `LOST`.

        The draws are seeded by the step, so that the number of messages sent does not matter.
        """
        if self._arrivals is None or self._arrivals[0] != step:
            jitter_draw, loss_draw = np.random.default_rng([*self._seed, step]).random(
                (2, len(self._loss))
            )
            delay_steps = (self._delay_s + jitter_draw * self._jitter_s) / self._step_s
            arrivals = step + np.floor(delay_steps + 0.5).astype(np.int64)
            is_down = self._down_until_s > (step + _ROUNDING_STEPS) * self._step_s
            arrivals[(loss_draw < self._loss) | is_down | self._outages.cover(step)] = LOST
            self._arrivals = step, arrivals
        return self._arrivals[1]
