"""From horizontal irradiance to that on each plant's plane."""

import numpy as np

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.readers.tables.resampling import Interpolant, ratio
from voltroom_simulator.readers.weather import sun
from voltroom_simulator.weather.days import Days

_KNOT_S = 300.0
_ALBEDO = 0.2
_LOW_SUN_DEG = 87.0
_MAX_VALUES = 40_000_000

Plane = tuple[int, float, float]  # the irradiance column, tilt, and azimuth clockwise from north


class TiltGain:
    """Irradiance on each plane over that on the ground, by pvlib's Hay-Davies model.

    It is worked out ahead for every five minutes, which keeps pvlib out of the live loop.
    """

    def __init__(
        self,
        days: Days,
        horizontal: Interpolant,
        planes: list[Plane],
        measured_column: int | None,
        site: sun.Site,
        loop: bool,
    ) -> None:
        from pvlib import irradiance

        duration_s = days.duration_s
        count = max(1, round(duration_s / _KNOT_S))
        if count * len(planes) > _MAX_VALUES:
            raise InputError(
                f"weather: {len(planes):,} orientations over {duration_s / 86_400:.0f} days are "
                "too many to transpose. Lower days, or let plants share a tilt and an azimuth."
            )
        knot_s = duration_s / count
        middles_s = (np.arange(count) + 0.5) * knot_s
        utc_ms = (1000 * (days.start.timestamp() + middles_s)).astype(np.int64)
        zenith, azimuth = (angle[:, None] for angle in sun.position_deg(utc_ms, site))
        day_of_year = (days.start.timetuple().tm_yday + middles_s // 86_400)[:, None]
        ghi = horizontal.means(0.0, knot_s, count)
        dhi = irradiance.erbs(ghi, zenith, day_of_year)["dhi"]
        if days.diffuse_share is not None and measured_column is not None:
            measured = _measured_diffuse(days, days.diffuse_share, measured_column, knot_s, count)
            estimated = dhi[:, measured_column]
            dhi[:, measured_column] = np.where(np.isnan(measured), estimated, measured)
        above_air = irradiance.get_extra_radiation(day_of_year)
        cosine = np.cos(np.radians(np.minimum(zenith, _LOW_SUN_DEG)))
        dni = np.clip((ghi - dhi) / cosine, 0, 0.8 * above_air) * (zenith < _LOW_SUN_DEG)
        dhi = ghi - dni * cosine
        column, tilt, facing = (np.array(values) for values in zip(*planes, strict=True))
        on_plane = irradiance.get_total_irradiance(
            *(tilt, facing, zenith, azimuth, dni[:, column], ghi[:, column], dhi[:, column]),
            dni_extra=above_air,
            albedo=_ALBEDO,
            model="haydavies",
        )["poa_global"]
        on_plane = np.where(tilt == 0, ghi[:, column], on_plane)
        self._on_plane = Interpolant(on_plane, knot_s, smooth=True, loop=loop)
        self._on_ground = Interpolant(ghi, knot_s, smooth=True, loop=loop)
        self._column = column

    def means(self, offset_s: float, step_s: float, count: int) -> FloatArray:
        """[count, planes]."""
        on_plane = self._on_plane.means(offset_s, step_s, count)
        on_ground = self._on_ground.means(offset_s, step_s, count)[:, self._column]
        gain: FloatArray = (on_plane + 0.1) / (on_ground + 0.1)  # 1, not 0/0, in the dark
        return gain


def _measured_diffuse(
    days: Days, share: FloatArray, column: int, knot_s: float, count: int
) -> FloatArray:
    """W/m² at each knot, or NaN where most of its light has no diffuse reading."""
    light = days.w_m2[:, column]
    known = np.where(np.isnan(share), 0.0, light)
    stacked = np.column_stack([light, known, known * np.nan_to_num(share)])
    curve = Interpolant(stacked, days.interval_s, smooth=days.interval_s >= _KNOT_S)
    total, covered, diffuse = curve.means(0.0, knot_s, count).T
    return ratio(diffuse * total, covered, covered > 0.5 * total)
