"""The random operating points on which every design is evaluated."""

from typing import NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import FloatArray, IntArray
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.devices.pv.output import PvOutput
from voltroom_simulator.readers.load.shapes import SHAPE_NAMES, DailyShape
from voltroom_simulator.readers.tables.zones import DAY_MS
from voltroom_simulator.readers.weather.record import read_weather_record
from voltroom_studies.planning.base_case import BaseCase
from voltroom_studies.planning.plants import new_plant
from voltroom_studies.planning.sizing.options import SizeOptions

_RANDOM_STREAM = 0x512E  # keeps this sequence apart from others that use the scenario's seed
_CHIANG_MAI_WEIBULL = 29.2763, 6.5052
"""The scale in °C and the shape of the air temperature's distribution (Hengsritawat 2011)."""
_DAYLIGHT_W_M2 = 5.0
"""An hour of the day is sampled if its mean irradiance exceeds this. It is a judgement, meant to be
just above a sensor's reading at night.
"""


class Samples(NamedTuple):
    """Operating points by sample. The plants are the existing ones, then a new one of 1 kWp."""

    irradiance_w_m2: FloatArray  # [sample, plant]
    available_kw: FloatArray
    load_factor: FloatArray  # [sample, 1], or [sample, bus]
    source_pu: FloatArray

    def rows(self, which: slice | IntArray) -> "Samples":
        return Samples(*(each[which] for each in self))

    def condensed(self, count: int) -> "Samples":
        """Average groups of similar irradiance into `count` samples, for estimating a mean loss."""
        groups = np.array_split(np.argsort(self.available_kw[:, -1], kind="stable"), count)
        return Samples(*(np.array([each[rows].mean(axis=0) for rows in groups]) for each in self))


def draw_samples(base_case: BaseCase, options: SizeOptions) -> tuple[Samples, str]:
    """Draw the samples, and describe where their weather comes from.

    The load factor is N(1, σ) for all buses together, and the source voltage N(setpoint, σ) in pu.
    Irradiance is drawn from the recorded daylight hours. Air temperature is that of the same
    record, or for the built-in weather a Weibull variable. Source: Hengsritawat 2011, sections 2.2
    and 2.5.
    """
    scenario, count = base_case.scenario, options.samples
    random = np.random.default_rng([scenario.seed, _RANDOM_STREAM])
    # These come first, so that the loads do not depend on the weather record.
    load_factor = np.maximum(random.normal(1, options.load_sigma_pct / 100, (count, 1)), 0)
    source_pu = random.normal(scenario.source_pu, options.source_sigma_pu, count)
    irradiance_w_m2, temp_air_c, hour, description = _weather(base_case, random, count)
    if scenario.load.profile in SHAPE_NAMES:
        load_factor = load_factor * DailyShape(scenario.load.profile, base_case.feeder).factors(
            hour
        )
    else:
        base_case.notes.append("The load record is not sampled: the load varies about its peak.")
    if any(plant.tilt_deg for plant in scenario.pv):
        base_case.notes.append(
            "Existing plants get the irradiance as recorded, whatever their tilt."
        )
    # A tracker follows one step from the last, and samples have no order.
    plants = [plant.model_copy(update={"tracking": "exact"}) for plant in scenario.pv]
    output = PvOutput([*plants, new_plant("1", 1.0, options.model, None)])
    available_kw = output.available_kw(irradiance_w_m2, temp_air_c)
    if not available_kw[:, -1].any():
        raise InputError(f"there is no light in {description}. Give a record with --irradiance.")
    return Samples(irradiance_w_m2, available_kw, load_factor, source_pu), description


def _weather(
    base_case: BaseCase, random: np.random.Generator, count: int
) -> tuple[FloatArray, FloatArray, FloatArray, str]:
    """Return irradiance [sample, plant], air temperature, hour of the day, and a description."""
    weather = base_case.scenario.weather
    columns = [*(plant.column for plant in base_case.scenario.pv), None]
    temp_air_c = np.full(count, weather.temp_air_c)
    if weather.ghi_w_m2 is not None:
        constant = np.full((count, len(columns)), weather.ghi_w_m2)
        return (
            constant,
            temp_air_c,
            random.uniform(0, 24, count),
            f"constant {weather.ghi_w_m2:g} W/m²",
        )

    names = list(dict.fromkeys(columns))
    record = read_weather_record(weather, names)
    series, by_name = record.series, dict(zip(names, record.irradiances, strict=True))
    base_case.notes += series.notes
    hour = (series.local_ms + series.interval_ms // 2) % DAY_MS / 3.6e6
    recorded = np.flatnonzero(np.all([np.isfinite(i.w_m2) for i in record.irradiances], axis=0))
    # Night would dilute the confidence. An overcast hour counts like any other.
    whole_hour = hour[recorded].astype(np.int64)
    irradiance_sum = np.bincount(whole_hour, by_name[None].w_m2[recorded])
    daytime = recorded[(irradiance_sum > _DAYLIGHT_W_M2 * np.bincount(whole_hour))[whole_hour]]
    if not len(daytime):
        raise InputError(f"{series.file_name} has no daylight to draw samples from.")
    rows = random.choice(daytime, count)
    if weather.file is None:
        temp_air_c = _CHIANG_MAI_WEIBULL[0] * random.weibull(_CHIANG_MAI_WEIBULL[1], count)
    elif record.temp_air_c is not None:
        temp_air_c = np.where(np.isnan(air_c := record.temp_air_c[rows]), temp_air_c, air_c)
    irradiance_w_m2 = np.column_stack([by_name[column].w_m2[rows] for column in columns])
    description = f"{len(daytime):,} daytime records of {series.file_name}"
    return np.maximum(irradiance_w_m2, 0), temp_air_c, hour[rows], description
