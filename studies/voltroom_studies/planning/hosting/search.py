"""The largest size that breaks no limit, in as few tries as the limits' slopes allow."""

import math
from collections.abc import Callable

import numpy as np

from voltroom_simulator.base.arrays import FloatArray

PRECISION = 1.01
_GROWTH = (1.3, 4.0)


def largest_within(
    excess_at: Callable[[float], FloatArray], first: float, least: float, most: float
) -> tuple[float, float | None]:
    """A size that holds, and one within `PRECISION` of it that does not, unless `most` holds.

    `excess_at` gives each limit's excess, positive where it is broken. Sizes have three digits.
    """
    held, held_excess, broke, broke_excess = 0.0, excess_at(0.0), math.inf, np.empty(0)
    size, streak = _rounded(first), 0  # how often in a row the same end has moved
    while True:
        if ((excess := excess_at(size)) > 0).any():
            broke, broke_excess, streak = size, excess, min(streak, 0) - 1
        else:
            line = held, held_excess, size, excess
            held, held_excess, streak = size, excess, max(streak, 0) + 1
        if broke == math.inf:
            if held >= _rounded(most):
                return held, None
            wanted = min(max(1.05 * _crossing(*line), _GROWTH[0] * held), _GROWTH[1] * held, most)
        elif broke <= PRECISION * max(least, held):
            return held, broke
        else:
            wanted = _crossing(held, held_excess, broke, broke_excess)
            # A limit that is flat and then steep would draw the line to one end for ever.
            if abs(streak) > 1 or not wanted < broke:
                wanted = math.sqrt(held * broke) if held else broke / 4
            wanted = min(max(wanted, held * 1.008, least), broke / 1.008)
        if not held < (size := _rounded(wanted)) < broke:
            return held, broke


def _crossing(small: float, small_excess: FloatArray, large: float, excess: FloatArray) -> float:
    """Where the first limit that grows would be met, along straight lines."""
    grows = np.isfinite(excess - small_excess) & (excess > small_excess)
    share = -small_excess[grows] / (excess - small_excess)[grows]
    return small + (large - small) * float(share.min(initial=math.inf))


def _rounded(size: float) -> float:
    return float(f"{size:.3g}")
