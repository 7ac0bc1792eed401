"""The weather of a run: irradiance at each plant and air temperature, at any time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime
from typing import NamedTuple

import numpy as np

from voltroom_simulator.arrays import FloatArray, IntArray
from voltroom_simulator.tables.curve import Curve
from voltroom_simulator.tables.zones import parse_zone, start_of_day
from voltroom_simulator.weather.clouds import Clouds
from voltroom_simulator.weather.settings import WeatherSettings

SMOOTH_FROM_S = 300.0
_CONSTANT_DAY = date(2024, 6, 21)


class Sensor(NamedTuple):
    """What one plant sees. `position_m` is along the wind; azimuth is clockwise from north."""

    column: str | None = None
    position_m: float = 0.0
    tilt_deg: float | None = None
    azimuth_deg: float | None = None


@dataclass(frozen=True, eq=False)
class Weather:
    start: datetime
    duration_s: float
    description: str
    notes: tuple[str, ...]
    _irradiance: Curve
    _column_of_sensor: IntArray
    _temperature: Curve
    _clouds: Clouds | None

    @property
    def synthetic(self) -> bool:
        return self._clouds is not None

    def sample(self, offset_s: float, step_s: float, count: int) -> tuple[FloatArray, FloatArray]:
        """Means over `count` steps: irradiance [count, sensors] in W/m², and air [count] in °C."""
        w_m2 = self._irradiance.means(offset_s, step_s, count)[:, self._column_of_sensor]
        if self._clouds is not None:
            w_m2 = self._clouds.shade(w_m2, offset_s, step_s)
        return np.ascontiguousarray(w_m2), self._temperature.means(offset_s, step_s, count)[:, 0]


def open_weather(settings: WeatherSettings, sensors: Sequence[Sensor], seed: int) -> Weather:
    names = list(dict.fromkeys(s.column for s in sensors)) or [None]
    if settings.ghi_w_m2 is not None:
        start = start_of_day(
            settings.day or _CONSTANT_DAY, parse_zone(settings.tz) if settings.tz else UTC
        )
        values, interval_s = np.full((settings.days, len(names)), settings.ghi_w_m2), 86400.0
        temp = np.full((settings.days, 1), settings.temp_air_c)
        description = f"constant {settings.ghi_w_m2:g} W/m²"
    else:
        import csv
        from pathlib import Path

        path = settings.file or Path(__file__).parent / "data" / "chiang_mai_2007.csv"
        header, *rows = csv.reader(path.read_text().splitlines())
        day = str(settings.day or (rows[0][0][:10] if settings.file else "2007-01-04"))
        rows = [row for row in rows if row[0].startswith(day)]
        start = datetime.fromisoformat(rows[0][0])
        interval_s = (datetime.fromisoformat(rows[1][0]) - start).total_seconds()
        places = [header.index(n) if n else 1 for n in names]
        values = np.array([[max(float(row[p] or 0), 0) for p in places] for row in rows])
        temp = np.array(
            [[float(r[2]) if "temp_air_c" in header else settings.temp_air_c] for r in rows]
        )
        description = f"{path.name}, {day}"
    smooth = interval_s >= SMOOTH_FROM_S
    positions_m = np.array([s.position_m for s in sensors], dtype=np.float64)
    return Weather(
        start,
        math.inf if settings.loop else len(values) * interval_s,
        description,
        (),
        Curve(values, interval_s, smooth=smooth, loop=settings.loop),
        np.array([names.index(s.column) for s in sensors], dtype=np.int64),
        Curve(temp, interval_s, smooth=smooth, loop=settings.loop, signed=True),
        Clouds(settings.clouds, positions_m, seed) if settings.clouds else None,
    )
