"""Seeded load noise."""

import numpy as np

from voltroom_simulator.base.arrays import FloatArray

_STREAM = 0x10AD  # keeps this sequence apart from others that use the scenario's seed


class LoadNoise:
    """A random walk at each bus, `P += β √P_mean √Δt N(0, 1)` in MW and hours.

    It restarts from the mean at each full hour, and never turns a load into a generator.
    """

    def __init__(self, beta: float, seed: int) -> None:
        self._beta = beta
        self._random = np.random.default_rng([seed, _STREAM])
        self._hour: int | None = None
        self._walk_mw = np.empty(0)

    def factors(self, mean_kw: FloatArray, hour: int, step_s: float) -> FloatArray:
        """The next step's factor on each bus's P and Q, so that the power factor is kept."""
        mean_mw = np.abs(mean_kw) / 1000
        if hour != self._hour:
            self._hour, self._walk_mw = hour, np.zeros_like(mean_mw)
        else:
            spread_mw = self._beta * np.sqrt(mean_mw * step_s / 3600)
            self._walk_mw += spread_mw * self._random.standard_normal(len(mean_mw))
        share = np.divide(self._walk_mw, mean_mw, out=np.zeros_like(mean_mw), where=mean_mw > 0)
        return np.maximum(1 + share, 0.0)
