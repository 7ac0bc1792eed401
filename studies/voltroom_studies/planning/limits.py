"""The limits that new PV can meet, by the names that results use."""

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
_ROUNDING = 1e-6


class DayLimits:
    """Where the feeder is already past a limit at some step, new PV may not make it worse.

    Extremes are [..., step, 3]: the highest voltage, the lowest, and the highest loading.
    """

    _OUTWARD = np.array([1.0, -1.0, 1.0])

    def __init__(
        self, band_pu: tuple[float, float], max_loading_pct: float, without_pv: FloatArray
    ) -> None:
        limits = np.array([band_pu[1], band_pu[0], max_loading_pct / 100]) * self._OUTWARD
        self._allowed = np.fmax(limits, without_pv * self._OUTWARD) + _ROUNDING
        is_past = (without_pv * self._OUTWARD > limits + _ROUNDING).any(axis=0)
        self.notes = [
            f"Without new PV the feeder is already past {LIMIT_WORDS[name]}. At those times new "
            "PV only has to make it no worse."
            for name, past in zip(DAY_LIMITS, is_past, strict=True)
            if past
        ]

    def excess(self, extremes: FloatArray) -> FloatArray:
        """Positive where a limit is broken."""
        return extremes * self._OUTWARD - self._allowed
