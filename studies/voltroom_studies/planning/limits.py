"""The limits on new PV, under the names that results use."""

import numpy as np

from voltroom_simulator.base.arrays import FloatArray

LIMIT_WORDS = {
    "no_solution": "the power flow having no solution",
    "high_voltage": "the top of the voltage band",
    "low_voltage": "the bottom of the voltage band",
    "loading": "a branch's rating",
    "thd": "the limit on voltage THD",
    "pv_current": "IEC 61727's limit on the inverter's harmonic currents",
    "wasted_energy": "the limit on energy curtailed or lost",
    "largest_size": "the largest size that was tried",
}
DAY_LIMITS = ("high_voltage", "low_voltage", "loading")
_TOLERANCE = 1e-6
"""A margin in pu, so that the power flow's own error does not count as a violation."""


class DayLimits:
    """The voltage band and the loading limit at each step of a day.

    Where the feeder violates a limit without new PV, the value it has then becomes that step's
    limit. Arrays of extremes are [..., step, 3]: the highest and lowest voltage in pu, and the
    highest loading as a fraction of the rating.
    """

    _SIGNS = np.array([1.0, -1.0, 1.0])

    def __init__(
        self, band_pu: tuple[float, float], max_loading_pct: float, without_pv: FloatArray
    ) -> None:
        limits = np.array([band_pu[1], band_pu[0], max_loading_pct / 100]) * self._SIGNS
        self._allowed = np.fmax(limits, without_pv * self._SIGNS) + _TOLERANCE
        is_violated = (without_pv * self._SIGNS > limits + _TOLERANCE).any(axis=0)
        self.notes = [
            f"Without new PV the feeder is already past {LIMIT_WORDS[name]}. At those times new "
            "PV only has to make it no worse."
            for name, violated in zip(DAY_LIMITS, is_violated, strict=True)
            if violated
        ]

    def excess(self, extremes: FloatArray) -> FloatArray:
        """Return how far each extreme is beyond its limit. It is negative within the limit.

        The extremes may end before the day does.
        """
        return extremes * self._SIGNS - self._allowed[: extremes.shape[-2]]
