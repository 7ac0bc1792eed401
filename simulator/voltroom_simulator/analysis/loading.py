"""How heavily a run has loaded its lines and transformers."""

import math
from typing import Any

import numpy as np

from voltroom_simulator.model.state import State
from voltroom_simulator.network.feeder import Feeder

THERMAL_WINDOW_S = 600.0
"""The time over which a current heats a conductor. Overhead lines take 5 to 15 minutes."""

_MOST_VALUES, _LEAST_SLOTS = 250_000, 60
"""The window keeps every step of every branch, up to 2 MB. Beyond that it joins steps, and is
still judged every 10 s."""


class LoadingTotals:
    """The highest loading, the time with an overload, and the highest thermal loading.

    A branch's thermal loading is the RMS of its loading over the last ten minutes, since its heat
    goes with the square of the current. A shorter run has the RMS over its own length.
    """

    def __init__(self, feeder: Feeder, step_s: float) -> None:
        tie_ratings_kva = [tie.rating_kva or np.inf for tie in feeder.ties]
        self._rated = np.flatnonzero(np.append(feeder.rating_kva, tie_ratings_kva) < np.inf)
        self.has_ratings = bool(len(self._rated))
        self._step_s = step_s
        self._window_steps = max(round(THERMAL_WINDOW_S / step_s, 9), 1.0)
        most_slots = max(_MOST_VALUES // max(len(self._rated), 1), _LEAST_SLOTS)
        self._slot_steps = math.ceil(self._window_steps / most_slots)
        slots = math.ceil(self._window_steps / self._slot_steps)
        # The share of the oldest slot that lies before the window
        self._excess = slots - self._window_steps / self._slot_steps
        self._squares = np.zeros((slots, len(self._rated)))  # a ring of sums over slots
        self._sum = np.zeros(len(self._rated))
        self._steps_in_ring = 0
        self._steps = self._steps_overloaded = 0
        self._highest_pct = self._highest_sum = 0.0

    def add(self, state: State) -> float:
        """Return the state's highest loading, or 0 if it has none."""
        if not (self.has_ratings and state.solved):
            return 0.0
        rated_pct = state.tables["branch"]["loading_pct"][self._rated]
        highest_pct: float = rated_pct.item(rated_pct.argmax())
        self._steps += 1
        self._steps_overloaded += highest_pct > 100
        self._highest_pct = max(self._highest_pct, highest_pct)

        slot, within = divmod(self._steps_in_ring, self._slot_steps)
        self._steps_in_ring += 1
        squares, ring = rated_pct * rated_pct, self._squares
        newest = ring[slot % len(ring)]
        if within:
            newest += squares
        else:
            self._sum -= newest
            newest[:] = squares
        self._sum += squares
        if within == self._slot_steps - 1 or slot < len(ring) - 1:
            total = self._sum
            if self._excess:
                total = total - self._excess * ring[(slot + 1) % len(ring)]
            self._highest_sum = max(self._highest_sum, total.item(total.argmax()))
        return highest_pct

    def summary(self) -> dict[str, float | None]:
        """The loadings are None where no branch has a rating."""
        steps = min(self._steps, self._window_steps)
        return {
            "loading_max_pct": self._highest_pct if steps else None,
            "loading_10min_max_pct": math.sqrt(self._highest_sum / steps) if steps else None,
            "overload_s": self._steps_overloaded * self._step_s,
        }

    def save(self) -> list[float]:
        """The totals. The window is too large to save at every step, and so starts again."""
        return [self._steps, self._steps_overloaded, self._highest_pct, self._highest_sum]

    def restore(self, saved: Any) -> None:
        self._steps, self._steps_overloaded, self._highest_pct, self._highest_sum = saved
