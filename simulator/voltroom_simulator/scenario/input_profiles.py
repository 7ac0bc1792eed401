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

_VALUES_PER_BLOCK = 1024
_MAX_BLOCK_STEPS = 128
"""Steps are computed ahead in blocks of at most this many values (steps × plants) and steps. Both
are judgements: a longer block spreads numpy's overhead over more steps, but delays the one step
that computes it. Results do not depend on them.
"""
_DEFAULT_SPACING_M = 300.0
"""The distance along the wind between plants that give no position. It is a judgement: far enough
apart that a synthetic cloud does not shade every plant at once.
"""
_DAY_S = 86_400


class Inputs(NamedTuple):
    """The weather and the load of one step. Arrays are by plant, but `load_kva` is by bus."""

    time: datetime
    irradiance_w_m2: FloatArray
    temp_air_c: float
    available_kw: FloatArray
    load_kva: ComplexArray  # at 1 pu


class _CloudShadow(NamedTuple):
    """A `cloud` action, which removes the fraction `opacity` of some plants' irradiance."""

    first_step: int
    steps: float
    plants: list[int]
    opacity: float


class InputProfiles:
    """The clock, irradiance, air temperature, available PV power and load of a run.

    A method that changes them takes the first step that the change applies to. That step must not
    have been read yet.
    """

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
        self._shadows: list[_CloudShadow] = []
        self._fixed_w_m2: float | None = None
        steps_that_fit = _VALUES_PER_BLOCK // max(len(self._sensors), 1)
        self._block_steps = max(1, min(_MAX_BLOCK_STEPS, steps_that_fit))
        self._first_step = self._next_step = 0

        weather = open_weather(scenario.weather, self._sensors, scenario.seed)
        self._zone = weather.start.tzinfo
        offset_s = 0.0
        if scenario.start is not None:
            offset_s = _offset_in_weather_s(weather, scenario.start, 0, "start")
        self.start = weather.start.astimezone(UTC) + timedelta(seconds=offset_s)
        self.notes = [
            *model.feeder.notes,
            *weather.notes,
            *self._start_playing(0, scenario.weather, weather, offset_s, self.start),
        ]
        self._prepare_block(0)

    def at(self, step: int) -> Inputs:
        """Return the inputs of a step.

        Read each step once, in order, because the load noise and the maximum power point trackers
        have memory. Neither advances through steps that are skipped.
        """
        is_past_block = step >= self._first_step + self._block_steps
        if self._is_stale or is_past_block or step != self._next_step:
            self._prepare_block(step)
        self._next_step = step + 1
        row = step - self._first_step
        time = self._time(step)
        factors = self._factors  # a single factor multiplies several times faster as a scalar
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
        """Set the load of one bus, or of all, to `scale` times the scenario's."""
        buses = slice(None) if bus is None else bus
        self._nominal_kva[buses] = scale * self._scenario.load.scale * self._feeder.load_kva[buses]

    def add_load(self, bus: int, kva: complex) -> None:
        """Add a load that follows no profile and has no noise."""
        if self._added_kva is None:
            self._added_kva = np.zeros_like(self._nominal_kva)
        self._added_kva[bus] += kva

    def shade(self, step: int, plants: list[int], opacity: float, for_s: float) -> None:
        """Multiply these plants' irradiance by 1 − `opacity` for `for_s` seconds from `step`."""
        self._shadows.append(_CloudShadow(step, round(for_s / self._step_s, 9), plants, opacity))
        self._is_stale = True

    def fix_sun(self, w_m2: float | None) -> None:
        """Hold every plant's irradiance at `w_m2`, or with None return to the weather's."""
        self._fixed_w_m2, self._is_stale = w_m2, True

    def jump(self, step: int, to: time) -> None:
        """Move the clock to another time of the day that is playing."""
        weather, now = self.weather, self.local_time(step - 1)
        elapsed_s = self._offset_s + (step - 1 - self._origin_step) * self._step_s
        first = weather.start
        day = ((first + timedelta(seconds=max(elapsed_s, 0.0))).date() - first.date()).days
        offset_s = _offset_in_weather_s(weather, to, day, "the time")
        clock = datetime.combine(now.date(), to, self._zone).astimezone(UTC)
        self._start_playing(step, self._settings, weather, offset_s, clock)

    def open(self, settings: WeatherSettings) -> tuple[Weather, list[str]]:
        """Open other weather for the same plants. Return it with notes on what was assumed."""
        seed = self._scenario.seed
        try:
            weather = open_weather(settings, self._sensors, seed)
        except InputError:
            if not any(sensor.column for sensor in self._sensors):
                raise
            shared = [sensor._replace(column=None) for sensor in self._sensors]
            weather = open_weather(settings, shared, seed)
            return weather, [*weather.notes, "The plants' own columns are missing: all share one."]
        return weather, list(weather.notes)

    def change_weather(self, step: int, settings: WeatherSettings) -> list[str]:
        """Play other weather from the present time of day, or from its start if it does not cover
        that time. The date does not change.
        """
        weather, notes = self.open(settings)
        clock = self.local_time(step)
        try:
            offset_s = _offset_in_weather_s(weather, clock.time(), 0, "the time")
        except InputError:
            offset_s, clock = 0.0, datetime.combine(clock.date(), weather.start.time(), self._zone)
            notes.append(f"The clock jumps to {clock:%H:%M}, where this weather starts.")
        self._start_playing(step, settings, weather, offset_s, clock.astimezone(UTC))
        return notes

    def _start_playing(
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

    def _prepare_block(self, first_step: int) -> None:
        # The trackers ran to the end of the old block, which may not all have been used.
        self._pv.rewind(max(0, min(first_step, self._next_step) - self._first_step))
        self._first_step, self._is_stale = first_step, False
        offset_s = self._offset_s + (first_step - self._origin_step) * self._step_s
        irradiance, self._temp_air_c = self.weather.sample(
            offset_s, self._step_s, self._block_steps
        )
        self._irradiance = np.array(irradiance, order="C")
        if self._fixed_w_m2 is not None:
            self._irradiance[:] = self._fixed_w_m2
        self._shadows = [
            each for each in self._shadows if each.first_step + each.steps > first_step
        ]
        for shadow in self._shadows:
            steps_left = (
                shadow.first_step + shadow.steps - first_step - np.arange(self._block_steps)
            )
            shaded_fraction = np.clip(steps_left, 0, 1)[:, None]
            self._irradiance[:, shadow.plants] *= 1 - shadow.opacity * shaded_fraction
        self._available_kw = self._pv.available_kw(self._irradiance, self._temp_air_c)
        self._factors = self._load_factors(first_step, self._block_steps)

    def _time(self, step: int) -> datetime:
        return self._origin + timedelta(0, (step - self._origin_step) * self._step_s)

    def _hours(self, first_step: int, count: int) -> FloatArray:
        """Return the local time of day at each step, in hours, rounded down to the second."""
        first, last = self.local_time(first_step), self.local_time(first_step + count - 1)
        if first.utcoffset() == last.utcoffset() and count * self._step_s < _DAY_S:
            since_s = first.microsecond / 1e6 + self._step_s * np.arange(count)
            return (_second_of_day(first) + np.floor(since_s + 5e-7)) % _DAY_S / 3600
        clocks = (self.local_time(first_step + k) for k in range(count))
        return np.array([_second_of_day(clock) / 3600 for clock in clocks])

    def _count_steps(
        self, step: int, settings: WeatherSettings, weather: Weather, offset_s: float
    ) -> tuple[int | None, list[str]]:
        """Return the number of steps (None if endless), and a note if the weather cuts it short."""
        requested = self._scenario.steps
        if settings.ghi_w_m2 is not None:  # constant weather never runs out
            remaining_s = math.inf if requested else weather.duration_s
        else:
            remaining_s = weather.duration_s - offset_s
        if remaining_s == math.inf:
            return requested, []
        recorded = step + max(1, math.ceil(remaining_s / self._step_s - 1e-6))
        if requested and requested > recorded:
            return recorded, [f"The weather ends after {recorded} of the {requested} steps."]
        return requested or recorded, []


def _second_of_day(clock: datetime) -> int:
    return 3600 * clock.hour + 60 * clock.minute + clock.second


def _offset_in_weather_s(weather: Weather, clock: time, day: int, what: str) -> float:
    """Return the seconds from the weather's start to `clock`, `day` days after its first day."""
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
