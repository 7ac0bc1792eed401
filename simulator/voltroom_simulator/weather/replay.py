"""The weather of a run: irradiance at each plant and air temperature, at any time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import FloatArray, IntArray
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.base.read_once import read_once
from voltroom_simulator.base.table_settings import ProfileSettings
from voltroom_simulator.readers.tables.resampling import Interpolant
from voltroom_simulator.readers.tables.series import UNDATED_DAY
from voltroom_simulator.readers.tables.zones import start_of_day
from voltroom_simulator.readers.weather.record import WeatherRecord, output_record
from voltroom_simulator.readers.weather.settings import WeatherSettings
from voltroom_simulator.weather.clouds import Clouds
from voltroom_simulator.weather.days import Calendar, WeatherDays, read_days, weather_notes
from voltroom_simulator.weather.tilt import Plane, Transposition

_SMOOTH_FROM_S = 300.0
"""Records this coarse are interpolated smoothly, and finer ones are held. It is a judgement:
holding an hourly mean would make false steps, and smoothing a fine record would blunt real ones.
"""
_DAY_S = 86_400.0
_DAYLIGHT_SHARE = 0.1
"""The share of a day's highest irradiance at which `from_daylight` starts. It is a judgement: the
plants then visibly generate, and little of the day's energy has been skipped.
"""
_MAX_NOTES = 20
"""A judgement of how many notes a person reads. Each becomes an event."""


class Sensor(NamedTuple):
    """Where a plant's irradiance comes from: a column, a position along the wind, and a plane.

    The azimuth is clockwise from north.
    """

    column: str | None = None
    position_m: float = 0.0
    tilt_deg: float | None = None
    azimuth_deg: float | None = None  # towards the equator if left out


@dataclass(frozen=True, eq=False)
class Weather:
    """Irradiance at each sensor and air temperature, as functions of the time since `start`."""

    start: datetime
    duration_s: float
    description: str
    notes: tuple[str, ...]
    _irradiance: Interpolant
    _column_of_sensor: IntArray
    _temperature: Interpolant
    _clouds: Clouds | None
    _transposition: Transposition | None = None
    is_output: bool = False  # the irradiance is 1000 × a measured plant's power over its rating
    daylight_s: float = 0.0  # from the start until it is light

    @property
    def synthetic(self) -> bool:
        return self._clouds is not None

    def sample(
        self, offset_s: float, step_s: float, count: int, ramped: bool = False
    ) -> tuple[FloatArray, FloatArray]:
        """Return means over `count` steps: irradiance [count, sensors] in W/m², and air in °C.

        If `ramped`, the irradiance moves linearly between records that would otherwise be held.
        Measured output is always held.
        """
        means = self._irradiance.ramped if ramped and not self.is_output else self._irradiance.means
        w_m2 = means(offset_s, step_s, count)[:, self._column_of_sensor]
        if self._transposition is not None:
            w_m2 *= self._transposition.means(offset_s, step_s, count)
        if self._clouds is not None:
            w_m2 = self._clouds.shade(w_m2, offset_s, step_s)
        return np.ascontiguousarray(w_m2), self._temperature.means(offset_s, step_s, count)[:, 0]


@read_once
def open_weather(
    settings: WeatherSettings,
    sensors: Sequence[Sensor],
    seed: int,
    measured: tuple[ProfileSettings, float] | None = None,
) -> Weather:
    """Read or make the weather that the settings describe, for these sensors.

    `measured` is a plant's profile and rating, to be played in place of a weather file.
    """
    positions_m = np.array([sensor.position_m for sensor in sensors], dtype=np.float64)
    clouds = Clouds(settings.clouds, positions_m, seed) if settings.clouds else None
    if settings.ghi_w_m2 is not None:
        return _constant(settings, settings.ghi_w_m2, sensors, clouds)
    if measured:
        sensors = [sensor._replace(column=None) for sensor in sensors]
    names = list(dict.fromkeys(sensor.column for sensor in sensors)) or [None]
    if measured:
        profile = measured[0]
        own = {"day": settings.day or profile.day, "max_gap_s": profile.max_gap_s}
        settings = settings.model_copy(update={k: v for k, v in own.items() if v is not None})
        record = output_record(*measured, settings)
        record.series.notes.clear()  # the plant gives them, when it reads its profile
        days = Calendar(record, settings).chosen()
    else:
        record, _, days = read_days(settings, names)
    _refuse_long_gaps(record, days)
    notes = weather_notes(record, days)
    if not days.w_m2.any():
        notes.append(f"There is no light at all on {days.first_day}. --day chooses another day.")
    smooth, loop = days.interval_s >= _SMOOTH_FROM_S and not record.is_output, settings.loop
    irradiance = Interpolant(days.w_m2, days.interval_s, smooth=smooth, loop=loop)
    columns = [names.index(sensor.column) for sensor in sensors]
    transposition = None
    if planes := _planes(record, sensors, columns, notes):
        assert record.site is not None
        default = names.index(None) if None in names else None
        transposition = Transposition(days, irradiance, planes, default, record.site, loop)
    span = f"{days.first_day}" + (f" to {days.last_day}" if settings.days > 1 else "")
    source = record.series.file_name if settings.file or measured else "Chiang Mai"
    first_day = days.w_m2[: round(_DAY_S / days.interval_s)].mean(axis=1)
    return Weather(
        days.start,
        math.inf if loop else days.duration_s,
        _description(f"{'plant output of ' if record.is_output else ''}{source}, {span}", settings),
        _limit_notes(notes),
        irradiance,
        np.array(columns, dtype=np.int64),
        Interpolant(
            days.temp_air_c[:, None], days.interval_s, smooth=smooth, loop=loop, signed=True
        ),
        clouds,
        transposition,
        record.is_output,
        int((first_day > _DAYLIGHT_SHARE * first_day.max()).argmax()) * days.interval_s,
    )


def _constant(
    settings: WeatherSettings, w_m2: float, sensors: Sequence[Sensor], clouds: Clouds | None
) -> Weather:
    unused = any(sensor.column or sensor.tilt_deg for sensor in sensors)
    return Weather(
        start_of_day(settings.day or UNDATED_DAY, settings.zone or UTC),
        math.inf if settings.loop else settings.days * _DAY_S,
        _description(f"constant {w_m2:g} W/m²", settings),
        ("The weather is constant: plants' columns and tilts have no effect.",) if unused else (),
        Interpolant(np.full((1, 1), w_m2), 1.0),
        np.zeros(len(sensors), dtype=np.int64),
        Interpolant(np.full((1, 1), settings.temp_air_c), 1.0, signed=True),
        clouds,
    )


def _description(description: str, settings: WeatherSettings) -> str:
    looped = ", looped" if settings.loop else ""
    return description + looped + (", with synthetic clouds" if settings.clouds else "")


def _limit_notes(notes: list[str]) -> tuple[str, ...]:
    """Cap the notes, so that a thousand sensors with a gap each do not make a thousand events."""
    unique = tuple(dict.fromkeys(notes))
    extra = len(unique) - _MAX_NOTES
    return unique if extra <= 0 else (*unique[:_MAX_NOTES], f"There are {extra} more such notes.")


def _refuse_long_gaps(record: WeatherRecord, days: WeatherDays) -> None:
    for irradiance, gaps in zip(record.irradiances, days.gaps, strict=True):
        if long := [gap for gap in gaps if gap.kind == "long"]:
            gap = max(long, key=lambda gap: gap.duration_s)
            fill = f", or set max_gap_s = {math.ceil(gap.duration_s)} in [weather] to bridge it"
            is_whole = gap.duration_s >= days.duration_s
            raise InputError(
                f'{record.series.file_name}: "{irradiance.name}" has a gap of '
                f"{days.describe(gap)}. Choose another day with --day{'' if is_whole else fill}."
            )


def _planes(
    record: WeatherRecord, sensors: Sequence[Sensor], columns: list[int], notes: list[str]
) -> list[Plane]:
    """Return each sensor's plane, or an empty list if nothing needs transposing."""
    tilts_deg = []
    for sensor, column in zip(sensors, columns, strict=True):
        irradiance = record.irradiances[column]
        if sensor.tilt_deg and irradiance.is_tilted:
            notes.append(f'"{irradiance.name}" is already on a tilted plane: it is used as it is.')
        elif sensor.tilt_deg and irradiance.plane is None:
            notes.append(
                f'"{irradiance.name}" is taken as horizontal, and transposed. If its sensor is '
                'tilted as the plants are, set plane = "tilted".'
            )
        tilts_deg.append(0.0 if irradiance.is_tilted else sensor.tilt_deg or 0.0)
    if not any(tilts_deg):
        return []
    if record.site is None:
        raise InputError(
            f"{record.series.file_name} does not say where it was recorded, and a tilted plant "
            "needs the sun's position. Give latitude and longitude in [weather]."
        )
    if not record.series.zone_is_known and not record.series.zone_at(0).utcoffset(None):
        raise InputError(
            f"{record.series.file_name} states no time zone, and a tilted plant needs the sun's "
            "position. Give the zone with --tz (the scenario key tz)."
        )
    equator_deg = 180.0 if record.site[0] >= 0 else 0.0
    return [
        (column, tilt_deg, equator_deg if sensor.azimuth_deg is None else sensor.azimuth_deg)
        for sensor, column, tilt_deg in zip(sensors, columns, tilts_deg, strict=True)
    ]
