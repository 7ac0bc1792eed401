"""Searching for the largest size that breaks no limit, in few tries."""

import math
from collections.abc import Callable

import numpy as np

from voltroom_simulator.base.arrays import FloatArray

PRECISION = 1.01
"""The search ends when the capacity is bracketed within this ratio: about its third digit."""
_MIN_GROWTH, _MAX_GROWTH = 1.3, 4.0
"""The least and greatest factor by which the size grows until a limit breaks. It is a judgement: a
small factor costs more tries, and a large one a wider bracket.
"""


def largest_within(
    excess_at: Callable[[float], FloatArray],
    first: float,
    min_size: float,
    max_size: float,
    precision: float = PRECISION,
    first_reach: float = _MAX_GROWTH,
) -> tuple[float, float | None]:
    """Return the largest size that breaks no limit, and a size just above it that does.

    The second is within `precision` of the first, or None if `max_size` breaks no limit.
    `excess_at` gives each limit's excess, which is positive where it is broken. The method is false
    position, safeguarded by geometric bisection. Sizes have three digits. The second try is within
    the factor `first_reach` of the first, and that factor is squared until there is a bracket.

    While growing it aims 5 % past the estimate, so as to bracket it. Then it stays inside the
    bracket by just under `precision`, so that a try beside one end can finish the search.
    """
    low, low_excess, high, high_excess = 0.0, excess_at(0.0), math.inf, np.empty(0)
    size, streak = rounded(first), 0  # how often in a row the same end has moved
    while True:
        if ((excess := excess_at(size)) > 0).any():
            high, high_excess, streak = size, excess, min(streak, 0) - 1
        else:
            line = low, low_excess, size, excess
            low, low_excess, streak = size, excess, max(streak, 0) + 1
        reach = min(first_reach ** min(2 ** (abs(streak) - 1), 32), _MAX_GROWTH)
        if high == math.inf:
            if low >= rounded(max_size):
                return low, None
            next_size = max(1.05 * _crossing(*line), _MIN_GROWTH * low)
            next_size = min(next_size, reach * low, max_size)
        elif high <= precision * max(min_size, low):
            return low, high
        else:
            next_size = _crossing(low, low_excess, high, high_excess)
            # Bisect where interpolation stalls, as on a limit that is flat and then steep.
            if abs(streak) > 1 or not next_size < high:
                next_size = math.sqrt(low * high) if low else high / 4
            # A limit that is flat at first can point at almost nothing.
            next_size = max(next_size, high / (_MAX_GROWTH if low else reach))
            inside = 1 + 0.8 * (precision - 1)
            next_size = min(max(next_size, low * inside, min_size), high / inside)
        if not low < (size := rounded(next_size)) < high:
            return low, high


def _crossing(small: float, small_excess: FloatArray, large: float, excess: FloatArray) -> float:
    """Return the size at which the first limit would be met, by a line through two sizes."""
    grows = np.isfinite(excess) & np.isfinite(small_excess) & (excess > small_excess)
    share = -small_excess[grows] / (excess[grows] - small_excess[grows])
    return small + (large - small) * float(share.min(initial=math.inf))


def rounded(size: float, digits: int = 3) -> float:
    return float(f"{size:.{digits}g}")
