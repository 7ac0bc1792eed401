"""The weather and the load at each step of a run."""

import math
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np

from voltroom_simulator.arrays import ComplexArray, FloatArray
from voltroom_simulator.errors import InputError
from voltroom_simulator.loads.noise import LoadNoise
from voltroom_simulator.loads.shapes import SHAPE_NAMES, DailyShape
from voltroom_simulator.model import Model
from voltroom_simulator.pv.output import PvOutput
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.weather.replay import Sensor, open_weather

# Steps are prepared in blocks: large enough to vectorise, small enough not to make a step late.
_VALUES_PER_BLOCK = 1024
_DEFAULT_SPACING_M = 300.0


class Inputs(NamedTuple):
    time: datetime
    irradiance_w_m2: FloatArray
    temp_air_c: float
    available_kw: FloatArray
    load_kva: ComplexArray  # at 1 pu


class Conditions:
    def __init__(self, scenario: Scenario, model: Model) -> None:
        self._step_s, feeder = scenario.step_s, model.feeder
        sensors = [
            Sensor(
                plant.column,
                k * _DEFAULT_SPACING_M if plant.position_m is None else plant.position_m,
                plant.tilt_deg,
                plant.azimuth_deg,
            )
            for k, plant in enumerate(scenario.pv)
        ]
        self.weather = open_weather(scenario.weather, sensors, scenario.seed)
        self.notes = list(self.weather.notes)
        self._offset_s = self._start_offset_s(scenario)
        self.start = self.weather.start.astimezone(UTC) + timedelta(seconds=self._offset_s)
        self.steps = self._count_steps(scenario)  # None for a run with no end
        self._pv = PvOutput(scenario.pv)

        self._nominal_kva = scenario.load.scale * feeder.load_kva
        self._noise = LoadNoise(scenario.load.noise, scenario.seed) if scenario.load.noise else None
        self._load_factors: Callable[[int, int], FloatArray]
        if scenario.load.profile in SHAPE_NAMES:
            shape = DailyShape(scenario.load.profile, feeder)
            self._load_factors = lambda first, count: shape.factors(self._hours(first, count))
        else:
            from voltroom_simulator.loads.recorded import read_load_profile

            duration_s = self.steps * self._step_s if self.steps else math.inf
            local_start = self.start.astimezone(self.weather.start.tzinfo)
            record = read_load_profile(Path(scenario.load.profile), feeder, local_start, duration_s)
            self.notes += record.notes
            self._load_factors = lambda first, count: record.factors(
                first * self._step_s, self._step_s, count
            )
        self._block_steps = max(1, min(128, _VALUES_PER_BLOCK // max(len(sensors), 1)))
        self._prepare(0)

    def at(self, step: int) -> Inputs:
        """Ask once for each step, in order: the load noise and the trackers have memory."""
        if not 0 <= step - self._first_step < self._block_steps:
            self._prepare(step)
        row = step - self._first_step
        time = self._time(step)
        load_kva = self._nominal_kva * self._factors[row]
        if self._noise:
            hour = time.astimezone(self.weather.start.tzinfo).hour
            load_kva *= self._noise.factors(load_kva.real, hour, self._step_s)
        temp_air_c = float(self._temp_air_c[row])
        return Inputs(time, self._irradiance[row], temp_air_c, self._available_kw[row], load_kva)

    def _prepare(self, first_step: int) -> None:
        self._first_step = first_step
        offset_s = self._offset_s + first_step * self._step_s
        irradiance, self._temp_air_c = self.weather.sample(
            offset_s, self._step_s, self._block_steps
        )
        self._irradiance = np.ascontiguousarray(irradiance)
        self._available_kw = self._pv.available_kw(self._irradiance, self._temp_air_c)
        self._factors = self._load_factors(first_step, self._block_steps)

    def _time(self, step: int) -> datetime:
        return self.start + timedelta(seconds=step * self._step_s)

    def _hours(self, first_step: int, count: int) -> FloatArray:
        zone = self.weather.start.tzinfo
        clocks = (self._time(first_step + k).astimezone(zone) for k in range(count))
        return np.array([t.hour + t.minute / 60 + t.second / 3600 for t in clocks])

    def _start_offset_s(self, scenario: Scenario) -> float:
        if scenario.start is None:
            return 0.0
        first = self.weather.start
        wanted = datetime.combine(first.date(), scenario.start, first.tzinfo)
        offset_s = wanted.timestamp() - first.timestamp()
        if not 0 <= offset_s < self.weather.duration_s:
            last = first + timedelta(seconds=min(self.weather.duration_s, 86_400))
            raise InputError(
                f"start {scenario.start:%H:%M} is outside the weather record, "
                f"which runs from {first:%H:%M} to {last:%H:%M} on {first:%Y-%m-%d}."
            )
        return offset_s

    def _count_steps(self, scenario: Scenario) -> int | None:
        if scenario.weather.ghi_w_m2 is not None:  # constant weather never runs out
            remaining_s = math.inf if scenario.steps else self.weather.duration_s
        else:
            remaining_s = self.weather.duration_s - self._offset_s
        if remaining_s == math.inf:
            return scenario.steps
        recorded = max(1, math.ceil(remaining_s / self._step_s - 1e-6))
        if scenario.steps and scenario.steps > recorded:
            self.notes.append(f"The weather ends after {recorded} of the {scenario.steps} steps.")
        return min(recorded, scenario.steps or recorded)
