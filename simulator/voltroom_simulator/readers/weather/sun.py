"""Where the sun is, and what that tells of a file's stamps."""

import numpy as np

from voltroom_simulator.base.arrays import FloatArray, IntArray
from voltroom_simulator.readers.tables.zones import DAY_MS

Site = tuple[float, float]  # latitude and longitude in degrees, positive north and east


def position_deg(utc_ms: IntArray, site: Site) -> tuple[FloatArray, FloatArray]:
    """Apparent zenith angle, and azimuth clockwise from north."""
    import pandas as pd
    from pvlib import solarposition

    times = pd.to_datetime(utc_ms * 1_000_000, unit="ns", utc=True)
    position = solarposition.ephemeris(times, *site)
    return position["apparent_zenith"].to_numpy(), position["azimuth"].to_numpy()


def brightest_time_ms(times_ms: IntArray, w_m2: FloatArray) -> float:
    """The time of day on which the light is centred: a circular mean."""
    angle, weight = 2 * np.pi * (times_ms % DAY_MS) / DAY_MS, np.nan_to_num(w_m2)
    centre = np.arctan2(weight @ np.sin(angle), weight @ np.cos(angle))
    return float(centre * DAY_MS / (2 * np.pi) % DAY_MS)


def stamps_by_the_sun(
    stamp_ms: IntArray, interval_ms: int, w_m2: FloatArray, site: Site
) -> str | None:
    """Light that is centred half an interval after solar noon has its stamps at the end."""
    from pvlib.solarposition import equation_of_time_spencer71

    day_of_year = stamp_ms / DAY_MS % 365.2425 + 1
    solar_ms = stamp_ms + 60_000 * (4 * site[1] + equation_of_time_spencer71(day_of_year))
    # The root lets dawn and dusk decide, which afternoon cloud hardly moves.
    centre_ms = brightest_time_ms(solar_ms.astype(np.int64), w_m2**0.25)
    lateness = (centre_ms - DAY_MS / 2) / interval_ms
    if 0.25 < lateness < 0.75:
        return "end"
    return "middle" if abs(lateness) <= 0.25 else None
