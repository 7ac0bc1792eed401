"""Drawing the operating points that every design is tried on."""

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

_STREAM = 0x512E  # keeps this sequence apart from others that use the scenario's seed
_CHIANG_MAI_WEIBULL = 29.2763, 6.5052  # the air's scale in °C, and shape (Hengsritawat 2011)
_LIT_W_M2 = 5.0


class Samples(NamedTuple):
    """The sample is the first axis. Plants are the existing ones, and then a new one of 1 kWp."""

    irradiance_w_m2: FloatArray  # [sample, plant]
    available_kw: FloatArray
    load_factor: FloatArray  # [sample, 1], or [sample, bus]
    source_pu: FloatArray

    def rows(self, which: slice | IntArray) -> "Samples":
        return Samples(*(each[which] for each in self))

    def condensed(self, count: int) -> "Samples":
        """The means of groups with like sun. They give nearly the same mean loss."""
        groups = np.array_split(np.argsort(self.available_kw[:, -1], kind="stable"), count)
        return Samples(*(np.array([each[rows].mean(axis=0) for rows in groups]) for each in self))


def draw_samples(setting: BaseCase, options: SizeOptions) -> tuple[Samples, str]:
    """The samples, and where their weather comes from."""
    scenario, count = setting.scenario, options.samples
    random = np.random.default_rng([scenario.seed, _STREAM])
    # These come first, so that another weather record meets the same loads.
    load_factor = np.maximum(random.normal(1, options.load_sigma_pct / 100, (count, 1)), 0)
    source_pu = random.normal(scenario.source_pu, options.source_sigma_pu, count)
    irradiance_w_m2, temp_air_c, hour, description = _weather(setting, random, count)
    if scenario.load.profile in SHAPE_NAMES:
        load_factor = load_factor * DailyShape(scenario.load.profile, setting.feeder).factors(hour)
    else:
        setting.notes.append("The load record is not sampled: the load varies about its peak.")
    if any(plant.tilt_deg for plant in scenario.pv):
        setting.notes.append("Existing plants get the irradiance as recorded, whatever their tilt.")
    # A tracker follows one step from the last, and samples have no order.
    plants = [plant.model_copy(update={"tracking": "exact"}) for plant in scenario.pv]
    output = PvOutput([*plants, new_plant("1", 1.0, options.model, None)])
    available_kw = output.available_kw(irradiance_w_m2, temp_air_c)
    if not available_kw[:, -1].any():
        raise InputError(f"there is no light in {description}. Give a record with --irradiance.")
    return Samples(irradiance_w_m2, available_kw, load_factor, source_pu), description


def _weather(
    setting: BaseCase, random: np.random.Generator, count: int
) -> tuple[FloatArray, FloatArray, FloatArray, str]:
    """Irradiance [sample, plant], air temperature and hour of the day, with a description."""
    weather = setting.scenario.weather
    columns = [*(plant.column for plant in setting.scenario.pv), None]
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
    source = read_weather_record(weather, names)
    series, by_name = source.series, dict(zip(names, source.irradiances, strict=True))
    setting.notes += series.notes
    hour = (series.local_ms + series.interval_ms // 2) % DAY_MS / 3.6e6
    recorded = np.flatnonzero(np.all([np.isfinite(i.w_m2) for i in source.irradiances], axis=0))
    # Night would dilute the confidence. An overcast hour counts like any other.
    whole_hour = hour[recorded].astype(np.int64)
    light = np.bincount(whole_hour, by_name[None].w_m2[recorded])
    daytime = recorded[(light > _LIT_W_M2 * np.bincount(whole_hour))[whole_hour]]
    if not len(daytime):
        raise InputError(f"{series.file_name} has no daylight to draw samples from.")
    rows = random.choice(daytime, count)
    if weather.file is None:
        temp_air_c = _CHIANG_MAI_WEIBULL[0] * random.weibull(_CHIANG_MAI_WEIBULL[1], count)
    elif source.temp_air_c is not None:
        temp_air_c = np.where(np.isnan(air_c := source.temp_air_c[rows]), temp_air_c, air_c)
    irradiance_w_m2 = np.column_stack([by_name[column].w_m2[rows] for column in columns])
    description = f"{len(daytime):,} daytime records of {series.file_name}"
    return np.maximum(irradiance_w_m2, 0), temp_air_c, hour[rows], description
