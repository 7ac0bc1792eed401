"""The sun's position, and what solar noon reveals about a file's timestamps."""

import numpy as np

from voltroom_simulator.base.arrays import FloatArray, IntArray
from voltroom_simulator.readers.tables.zones import DAY_MS

Site = tuple[float, float]  # latitude and longitude in degrees, positive north and east


def position_deg(utc_ms: IntArray, site: Site) -> tuple[FloatArray, FloatArray]:
    """Return the sun's apparent zenith angle, and its azimuth clockwise from north, in degrees.

    Source: pvlib's `solarposition.ephemeris`, after Hughes 1985 (Sandia).
    """
    import pandas as pd
    from pvlib import solarposition

    times = pd.to_datetime(utc_ms * 1_000_000, unit="ns", utc=True)
    position = solarposition.ephemeris(times, *site)
    return position["apparent_zenith"].to_numpy(), position["azimuth"].to_numpy()


def centre_of_daylight_ms(times_ms: IntArray, w_m2: FloatArray) -> float:
    """Return the time of day on which the irradiance G is centred, as a circular mean.

    θ = atan2(Σ G sin θ_k, Σ G cos θ_k),  with θ_k = 2π t_k / 24 h
    """
    angle, weight = 2 * np.pi * (times_ms % DAY_MS) / DAY_MS, np.nan_to_num(w_m2)
    centre = np.arctan2(weight @ np.sin(angle), weight @ np.cos(angle))
    return float(centre * DAY_MS / (2 * np.pi) % DAY_MS)


def infer_stamp_position(
    stamp_ms: IntArray, interval_ms: int, w_m2: FloatArray, site: Site
) -> str | None:
    """Infer whether timestamps mark the "middle" or the "end" of their intervals, if either.

    Solar time = UTC + 4 min × longitude in degrees + the equation of time (Spencer 1971, by pvlib).
    Timestamps at the end put the centre of daylight half an interval after solar noon.
    """
    from pvlib.solarposition import equation_of_time_spencer71

    day_of_year = stamp_ms / DAY_MS % 365.2425 + 1
    solar_ms = stamp_ms + 60_000 * (4 * site[1] + equation_of_time_spencer71(day_of_year))
    # The fourth root weights dawn and dusk, which afternoon cloud hardly moves.
    centre_ms = centre_of_daylight_ms(solar_ms.astype(np.int64), w_m2**0.25)
    intervals_after_noon = (centre_ms - DAY_MS / 2) / interval_ms
    if 0.25 < intervals_after_noon < 0.75:
        return "end"
    return "middle" if abs(intervals_after_noon) <= 0.25 else None
