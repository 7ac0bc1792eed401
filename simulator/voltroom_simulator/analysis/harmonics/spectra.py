"""What converters inject at each order, and the limits on it. Figures are per cent."""

from functools import cache
from pathlib import Path

import numpy as np

from voltroom_simulator.base.arrays import FloatArray

ORDERS = np.arange(2, 34)
CURRENT_LIMIT_PCT = 5.0  # IEC 61727, of the inverter's rated current

_MEASURED_AT_W_M2 = (200.0, 600.0, 1000.0)
_LEVELS = np.arange(3.0)
_SIX_PULSE = {5: 19.2, 7: 13.2, 11: 7.3, 13: 5.7, 17: 3.5, 19: 2.7,
              23: 2.0, 25: 1.6, 29: 1.4, 31: 1.2}  # fmt: skip
_SIX_PULSE_PCT = np.array([_SIX_PULSE.get(order, 0.0) for order in ORDERS.tolist()])
CONVERTER_PCT = {
    "6-pulse": _SIX_PULSE_PCT,
    "12-pulse": _SIX_PULSE_PCT * np.isin(ORDERS, (11, 13, 23, 25)),
}

ORDER_LIMITS_PCT = np.where(
    ORDERS % 2 == 1,
    np.select([ORDERS <= 9, ORDERS <= 15, ORDERS <= 21], [4.0, 2.0, 1.5], 0.6),
    np.where(ORDERS <= 8, 1.0, 0.5),
)


@cache
def _measured_pct() -> FloatArray:
    """[level, order], from a PV farm (Hengsritawat 2011)."""
    file = Path(__file__).parent / "data" / "pv_harmonic_spectra.csv"
    return np.loadtxt(file, delimiter=",", skiprows=1)[:, 1:].T


def spectrum_pct(name: str, irradiance_w_m2: FloatArray) -> FloatArray:
    """[..., order], of the fundamental current. `name` is "measured", "6-pulse" or "12-pulse".

    The measured spectrum is linear between its levels of irradiance, and held beyond them.
    """
    if name != "measured":
        return np.ones_like(irradiance_w_m2)[..., None] * CONVERTER_PCT[name]
    place = np.asarray(np.interp(irradiance_w_m2, _MEASURED_AT_W_M2, _LEVELS))
    return np.maximum(1 - np.abs(place[..., None] - _LEVELS), 0) @ _measured_pct()


def total_pct(by_order_pct: FloatArray) -> FloatArray:
    return np.sqrt(np.einsum("...h,...h->...", by_order_pct, by_order_pct))


def share_of_current_limit(of_rated_pct: FloatArray) -> FloatArray:
    """For currents [..., order]: the worst of the total and of each order. Above 1 fails."""
    worst_order = (of_rated_pct / ORDER_LIMITS_PCT).max(axis=-1)
    return np.maximum(worst_order, total_pct(of_rated_pct) / CURRENT_LIMIT_PCT)
