"""95 % confidence intervals for what the samples show."""

import numpy as np

from voltroom_simulator.base.arrays import FloatArray

_Z = 1.959964


def mean_interval(values: FloatArray) -> list[float]:
    half = _Z * values.std(ddof=1) / np.sqrt(len(values))
    return [float(values.mean() - half), float(values.mean() + half)]


def share_interval(share: float, count: int) -> list[float]:
    """Wilson's, which stays sensible at a share of 0 or 1."""
    weight = _Z**2 / count
    middle = (share + weight / 2) / (1 + weight)
    half = (weight * share * (1 - share) + weight**2 / 4) ** 0.5 / (1 + weight)
    return [max(0.0, min(middle - half, share)), min(1.0, max(middle + half, share))]
