"""Transposition from horizontal irradiance to that on each plant's plane."""

import numpy as np

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.readers.tables.resampling import Interpolant, divide_or_nan
from voltroom_simulator.readers.weather import sun
from voltroom_simulator.weather.days import WeatherDays

_INTERVAL_S = 300.0
_ALBEDO = 0.2
_LOW_SUN_DEG = 87.0
_MAX_VALUES = 40_000_000
"""All four are judgements. The sun moves 1.25° in an interval. The albedo is a usual one for ground
without snow. Beyond that zenith angle all light counts as diffuse, since dividing by its cosine
would magnify errors. The limit on values keeps an array within 320 MB.
"""

Plane = tuple[int, float, float]  # the irradiance column, tilt, and azimuth clockwise from north


class Transposition:
    """The ratio of plane-of-array irradiance to global horizontal irradiance (GHI).

    With tilt β, angle of incidence θ, zenith angle z, and irradiances in W/m²:

      POA = DNI cos θ + DHI (A cos θ / cos z + (1 − A)(1 + cos β) / 2) + albedo GHI (1 − cos β) / 2
      DNI = min((GHI − DHI) / cos z, 0.8 E0),  A = DNI / E0,  for the extraterrestrial E0

    DHI is measured if the file has it, or else estimated from GHI (Erbs, Klein and Duffie 1982).
    Source: Hay and Davies 1980, as pvlib implements it.

    The ratio is computed ahead for every five minutes, which keeps pvlib out of the live loop.
    """

    def __init__(
        self,
        days: WeatherDays,
        horizontal: Interpolant,
        sensor_planes: list[Plane],
        measured_column: int | None,
        site: sun.Site,
        loop: bool,
    ) -> None:
        from pvlib import irradiance

        planes = {plane: index for index, plane in enumerate(dict.fromkeys(sensor_planes))}
        self._plane_of_sensor = np.array([planes[plane] for plane in sensor_planes])
        duration_s = days.duration_s
        count = max(1, round(duration_s / _INTERVAL_S))
        if count * len(planes) > _MAX_VALUES:
            raise InputError(
                f"weather: {len(planes):,} orientations over {duration_s / 86_400:.0f} days are "
                "too many to transpose. Lower days, or let plants share a tilt and an azimuth."
            )
        interval_s = duration_s / count
        middles_s = (np.arange(count) + 0.5) * interval_s
        utc_ms = (1000 * (days.start.timestamp() + middles_s)).astype(np.int64)
        zenith, azimuth = (angle[:, None] for angle in sun.position_deg(utc_ms, site))
        day_of_year = (days.start.timetuple().tm_yday + middles_s // 86_400)[:, None]
        ghi = horizontal.means(0.0, interval_s, count)
        dhi = irradiance.erbs(ghi, zenith, day_of_year)["dhi"]
        if days.diffuse_fraction is not None and measured_column is not None:
            measured = _measured_diffuse(days, days.diffuse_fraction, measured_column, count)
            estimated = dhi[:, measured_column]
            dhi[:, measured_column] = np.where(np.isnan(measured), estimated, measured)
        extraterrestrial = irradiance.get_extra_radiation(day_of_year)
        cosine = np.cos(np.radians(np.minimum(zenith, _LOW_SUN_DEG)))
        dni = np.clip((ghi - dhi) / cosine, 0, 0.8 * extraterrestrial) * (zenith < _LOW_SUN_DEG)
        dhi = ghi - dni * cosine
        column, tilt, plane_azimuth = map(np.array, zip(*planes, strict=True))
        on_plane = irradiance.get_total_irradiance(
            *(tilt, plane_azimuth, zenith, azimuth, dni[:, column], ghi[:, column], dhi[:, column]),
            dni_extra=extraterrestrial,
            albedo=_ALBEDO,
            model="haydavies",
        )["poa_global"]
        on_plane = np.where(tilt == 0, ghi[:, column], on_plane)
        self._on_plane = Interpolant(on_plane, interval_s, smooth=True, loop=loop)
        self._on_ground = Interpolant(ghi, interval_s, smooth=True, loop=loop)
        self._column = column

    def means(self, offset_s: float, step_s: float, count: int) -> FloatArray:
        """Return the ratio over each of `count` steps, [count, sensors]."""
        on_plane = self._on_plane.means(offset_s, step_s, count)
        on_ground = self._on_ground.means(offset_s, step_s, count)[:, self._column]
        gain = (on_plane + 0.1) / (on_ground + 0.1)  # 1 at night, and not 0/0
        return gain[:, self._plane_of_sensor]


def _measured_diffuse(
    days: WeatherDays, fraction: FloatArray, column: int, count: int
) -> FloatArray:
    """Return each interval's DHI in W/m², or NaN where most of its GHI has no diffuse reading."""
    ghi = days.w_m2[:, column]
    known = np.where(np.isnan(fraction), 0.0, ghi)
    stacked = np.column_stack([ghi, known, known * np.nan_to_num(fraction)])
    curve = Interpolant(stacked, days.interval_s, smooth=days.interval_s >= _INTERVAL_S)
    total, covered, diffuse = curve.means(0.0, days.duration_s / count, count).T
    return divide_or_nan(diffuse * total, covered, covered > 0.5 * total)
