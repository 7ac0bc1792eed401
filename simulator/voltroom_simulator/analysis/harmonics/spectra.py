"""The harmonic currents that converters inject, and their limits, in per cent.

Source of the spectra: Hengsritawat 2011, section 2.4.
"""

from functools import cache
from pathlib import Path

import numpy as np

from voltroom_simulator.analysis.harmonics.own_spectrum import HIGHEST_ORDER, OwnSpectrum
from voltroom_simulator.base.arrays import FloatArray

ORDERS = np.arange(2, HIGHEST_ORDER + 1)
CURRENT_LIMIT_PCT = 5.0
"""IEC 61727's limit on the total, in % of the inverter's rated current."""


_MEASURED_AT_W_M2 = (200.0, 600.0, 1000.0)
_LEVELS = np.arange(3.0)
_SIX_PULSE = {5: 19.2, 7: 13.2, 11: 7.3, 13: 5.7, 17: 3.5, 19: 2.7,
              23: 2.0, 25: 1.6, 29: 1.4, 31: 1.2}  # fmt: skip
_SIX_PULSE_PCT = np.array([_SIX_PULSE.get(order, 0.0) for order in ORDERS.tolist()])
CONVERTER_PCT = {
    "6-pulse": _SIX_PULSE_PCT,
    "12-pulse": _SIX_PULSE_PCT * np.isin(ORDERS, (11, 13, 23, 25)),
}
"""By order, in % of the fundamental. A 12-pulse converter keeps only the orders 12k ± 1."""


ORDER_LIMITS_PCT = np.where(
    ORDERS % 2 == 1,
    np.select([ORDERS <= 9, ORDERS <= 15, ORDERS <= 21], [4.0, 2.0, 1.5], 0.6),
    np.where(ORDERS <= 8, 1.0, 0.5),
)
"""IEC 61727's limit on each order, in % of the inverter's rated current."""


@cache
def _measured_pct() -> FloatArray:
    """The spectra measured at a PV farm, [irradiance level, order]."""
    file = Path(__file__).parent / "data" / "pv_harmonic_spectra.csv"
    return np.loadtxt(file, delimiter=",", skiprows=1)[:, 1:].T


def spectrum_pct(spectrum: str | OwnSpectrum, irradiance_w_m2: FloatArray) -> FloatArray:
    """A plant's current spectrum [..., order], in % of its fundamental current.

    `spectrum` is "measured", "6-pulse", "12-pulse", or a user's own. One that is given at several
    levels of irradiance is interpolated linearly between them, and is constant beyond them.
    """
    if isinstance(spectrum, dict):
        own_pct = np.zeros((*np.shape(irradiance_w_m2), len(ORDERS)))
        for order, pct in spectrum.items():
            by_level = pct if isinstance(pct, dict) else {"0": pct}
            points = list(map(float, by_level)), list(by_level.values())
            own_pct[..., int(order) - ORDERS[0]] = np.interp(irradiance_w_m2, *points)
        return own_pct
    if spectrum != "measured":
        return np.ones_like(irradiance_w_m2)[..., None] * CONVERTER_PCT[spectrum]
    level = np.asarray(np.interp(irradiance_w_m2, _MEASURED_AT_W_M2, _LEVELS))
    return np.maximum(1 - np.abs(level[..., None] - _LEVELS), 0) @ _measured_pct()


def total_pct(by_order_pct: FloatArray) -> FloatArray:
    """Total harmonic distortion, √(Σ xₕ²), over the last axis."""
    return np.sqrt(np.einsum("...h,...h->...", by_order_pct, by_order_pct))


def share_of_current_limit(of_rated_pct: FloatArray) -> FloatArray:
    """Currents [..., order] over their IEC 61727 limits: the worst of the total and each order.

    A plant fails above 1.
    """
    worst_order = (of_rated_pct / ORDER_LIMITS_PCT).max(axis=-1)
    return np.maximum(worst_order, total_pct(of_rated_pct) / CURRENT_LIMIT_PCT)
