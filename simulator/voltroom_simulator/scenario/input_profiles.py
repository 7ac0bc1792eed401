"""The weather and the load at each step of a run."""

import math
from collections.abc import Callable
from datetime import UTC, datetime, time, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import ComplexArray, FloatArray
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.devices.load.noise import LoadNoise
from voltroom_simulator.devices.pv.output import PvOutput
from voltroom_simulator.model.model import Model
from voltroom_simulator.readers.load.shapes import SHAPE_NAMES, DailyShape
from voltroom_simulator.readers.weather.settings import WeatherSettings
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.weather.replay import Sensor, Weather, open_weather

# Steps are prepared in blocks: large enough to vectorise, small enough not to make a step late.
_VALUES_PER_BLOCK = 1024
_DEFAULT_SPACING_M = 300.0
_DAY_S = 86_400


class Inputs(NamedTuple):
    time: datetime
    irradiance_w_m2: FloatArray
    temp_air_c: float
    available_kw: FloatArray
    load_kva: ComplexArray  # at 1 pu


class _Shade(NamedTuple):
    first_step: int
    steps: float
    plants: list[int]
    opacity: float


class InputProfiles:
    """A change names the first step that it acts on, which must not have been asked for yet."""

    def __init__(self, scenario: Scenario, model: Model) -> None:
        self._scenario, self._step_s, self._feeder = scenario, scenario.step_s, model.feeder
        self._sensors = [
            Sensor(
                plant.column,
                k * _DEFAULT_SPACING_M if plant.position_m is None else plant.position_m,
                plant.tilt_deg,
                plant.azimuth_deg,
            )
            for k, plant in enumerate(scenario.pv)
        ]
        self._pv = PvOutput(scenario.pv)
        self._nominal_kva = scenario.load.scale * model.feeder.load_kva
        self._added_kva: ComplexArray | None = None
        self._noise = LoadNoise(scenario.load.noise, scenario.seed) if scenario.load.noise else None
        self._shades: list[_Shade] = []
        self._fixed_w_m2: float | None = None
        self._block_steps = max(1, min(128, _VALUES_PER_BLOCK // max(len(self._sensors), 1)))

        weather = open_weather(scenario.weather, self._sensors, scenario.seed)
        self._zone = weather.start.tzinfo
        offset_s = 0.0
        if scenario.start is not None:
            offset_s = _offset_inside_s(weather, scenario.start, 0, "start")
        self.start = weather.start.astimezone(UTC) + timedelta(seconds=offset_s)
        self.notes = [
            *model.feeder.notes,
            *weather.notes,
            *self._play(0, scenario.weather, weather, offset_s, self.start),
        ]
        self._prepare(0)

    def at(self, step: int) -> Inputs:
        """Ask once for each step, in order: the load noise and the trackers have memory."""
        if self._is_stale or not 0 <= step - self._first_step < self._block_steps:
            self._prepare(step)
        row = step - self._first_step
        time = self._time(step)
        factors = self._factors  # one for the whole feeder is several times quicker as a number
        load_kva = self._nominal_kva * (factors[row] if factors.shape[1] > 1 else factors.item(row))
        if self._noise:
            hour = time.astimezone(self._zone).hour
            load_kva *= self._noise.factors(load_kva.real, hour, self._step_s)
        if self._added_kva is not None:
            load_kva += self._added_kva
        temp_air_c = self._temp_air_c.item(row)
        return Inputs(time, self._irradiance[row], temp_air_c, self._available_kw[row], load_kva)

    def local_time(self, step: int) -> datetime:
        return self._time(step).astimezone(self._zone)

    def scale_load(self, bus: int | None, scale: float) -> None:
        buses = slice(None) if bus is None else bus
        self._nominal_kva[buses] = scale * self._scenario.load.scale * self._feeder.load_kva[buses]

    def add_load(self, bus: int, kva: complex) -> None:
        if self._added_kva is None:
            self._added_kva = np.zeros_like(self._nominal_kva)
        self._added_kva[bus] += kva

    def shade(self, step: int, plants: list[int], opacity: float, for_s: float) -> None:
        self._shades.append(_Shade(step, round(for_s / self._step_s, 9), plants, opacity))
        self._is_stale = True

    def fix_sun(self, w_m2: float | None) -> None:
        self._fixed_w_m2, self._is_stale = w_m2, True

    def jump(self, step: int, to: time) -> None:
        """To another time of the day that is playing."""
        weather, now = self.weather, self.local_time(step - 1)
        played_s = self._offset_s + (step - 1 - self._origin_step) * self._step_s
        first = weather.start
        day = ((first + timedelta(seconds=max(played_s, 0.0))).date() - first.date()).days
        offset_s = _offset_inside_s(weather, to, day, "the time")
        clock = datetime.combine(now.date(), to, self._zone).astimezone(UTC)
        self._play(step, self._settings, weather, offset_s, clock)

    def open(self, settings: WeatherSettings) -> tuple[Weather, list[str]]:
        """Other weather for the same plants, and what was assumed about it."""
        seed = self._scenario.seed
        try:
            weather = open_weather(settings, self._sensors, seed)
        except InputError:
            if not any(sensor.column for sensor in self._sensors):
                raise
            alike = [sensor._replace(column=None) for sensor in self._sensors]
            weather = open_weather(settings, alike, seed)
            return weather, [*weather.notes, "The plants' own columns are missing: all share one."]
        return weather, list(weather.notes)

    def change_weather(self, step: int, settings: WeatherSettings) -> list[str]:
        """Play it from the present time of day, or else from its start. The date stays."""
        weather, notes = self.open(settings)
        clock = self.local_time(step)
        try:
            offset_s = _offset_inside_s(weather, clock.time(), 0, "the time")
        except InputError:
            offset_s, clock = 0.0, datetime.combine(clock.date(), weather.start.time(), self._zone)
            notes.append(f"The clock jumps to {clock:%H:%M}, where this weather starts.")
        self._play(step, settings, weather, offset_s, clock.astimezone(UTC))
        return notes

    def _play(
        self,
        step: int,
        settings: WeatherSettings,
        weather: Weather,
        offset_s: float,
        clock: datetime,
    ) -> list[str]:
        """From `step` on, when the time is `clock`, play `weather` from `offset_s` into it."""
        steps, notes = self._count_steps(step, settings, weather, offset_s)
        profile = self._scenario.load.profile
        self._load_factors: Callable[[int, int], FloatArray]
        if profile in SHAPE_NAMES:
            shape = DailyShape(profile, self._feeder)
            self._load_factors = lambda first, count: shape.factors(self._hours(first, count))
        else:
            from voltroom_simulator.readers.load.recorded import read_load_profile

            duration_s = (steps - step) * self._step_s if steps else math.inf
            local = clock.astimezone(self._zone)
            record = read_load_profile(Path(profile), self._feeder, local, duration_s)
            notes += record.notes
            self._load_factors = lambda first, count: record.factors(
                (first - step) * self._step_s, self._step_s, count
            )
        self.weather, self._settings = weather, settings
        self.steps = steps  # None for a run with no end
        self._origin_step, self._origin, self._offset_s = step, clock, offset_s
        self._is_stale = True
        return notes

    def _prepare(self, first_step: int) -> None:
        self._first_step, self._is_stale = first_step, False
        offset_s = self._offset_s + (first_step - self._origin_step) * self._step_s
        irradiance, self._temp_air_c = self.weather.sample(
            offset_s, self._step_s, self._block_steps
        )
        self._irradiance = np.array(irradiance, order="C")
        if self._fixed_w_m2 is not None:
            self._irradiance[:] = self._fixed_w_m2
        self._shades = [each for each in self._shades if each.first_step + each.steps > first_step]
        for shade in self._shades:
            left = shade.first_step + shade.steps - first_step - np.arange(self._block_steps)
            self._irradiance[:, shade.plants] *= 1 - shade.opacity * np.clip(left, 0, 1)[:, None]
        self._available_kw = self._pv.available_kw(self._irradiance, self._temp_air_c)
        self._factors = self._load_factors(first_step, self._block_steps)

    def _time(self, step: int) -> datetime:
        return self._origin + timedelta(0, (step - self._origin_step) * self._step_s)

    def _hours(self, first_step: int, count: int) -> FloatArray:
        """The local time of day at each step, to the second."""
        first, last = self.local_time(first_step), self.local_time(first_step + count - 1)
        if first.utcoffset() == last.utcoffset() and count * self._step_s < _DAY_S:
            since_s = first.microsecond / 1e6 + self._step_s * np.arange(count)
            return (_second_of_day(first) + np.floor(since_s + 5e-7)) % _DAY_S / 3600
        clocks = (self.local_time(first_step + k) for k in range(count))
        return np.array([_second_of_day(clock) / 3600 for clock in clocks])

    def _count_steps(
        self, step: int, settings: WeatherSettings, weather: Weather, offset_s: float
    ) -> tuple[int | None, list[str]]:
        asked = self._scenario.steps
        if settings.ghi_w_m2 is not None:  # constant weather never runs out
            remaining_s = math.inf if asked else weather.duration_s
        else:
            remaining_s = weather.duration_s - offset_s
        if remaining_s == math.inf:
            return asked, []
        recorded = step + max(1, math.ceil(remaining_s / self._step_s - 1e-6))
        if asked and asked > recorded:
            return recorded, [f"The weather ends after {recorded} of the {asked} steps."]
        return asked or recorded, []


def _second_of_day(clock: datetime) -> int:
    return 3600 * clock.hour + 60 * clock.minute + clock.second


def _offset_inside_s(weather: Weather, clock: time, day: int, what: str) -> float:
    """How far into the weather this time is, on the day that is `day` after its first."""
    first = weather.start
    wanted = datetime.combine(first.date() + timedelta(days=day), clock, first.tzinfo)
    offset_s = wanted.timestamp() - first.timestamp()
    if not 0 <= offset_s < weather.duration_s:
        last = first + timedelta(seconds=min(weather.duration_s, _DAY_S))
        raise InputError(
            f"{what} {clock:%H:%M} is outside the weather record, "
            f"which runs from {first:%H:%M} to {last:%H:%M} on {first:%Y-%m-%d}."
        )
    return offset_s
