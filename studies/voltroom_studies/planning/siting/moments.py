"""The operating points that sites are judged at: peak load in full sun, or a day's daylight."""

from datetime import datetime
from typing import NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import ComplexArray, FloatArray
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.scenario.building import assemble
from voltroom_simulator.scenario.input_profiles import InputProfiles
from voltroom_studies.planning.network import Network
from voltroom_studies.planning.plants import new_plant, with_plants
from voltroom_studies.planning.setting import Setting

MAX_VALUES = 20_000_000  # steps × buses


class Moments(NamedTuple):
    description: str
    times: list[datetime] | None
    load_kva: ComplexArray  # [step, bus]
    existing_kva: ComplexArray
    kw_per_kwp: FloatArray  # [step], of a new plant


def peak_in_full_sun(network: Network) -> Moments:
    existing_kva = network.existing_kva(network.plants.rated_kw[None])
    return Moments("full sun, at peak load", None, network.load_kva[None], existing_kva, np.ones(1))


def daylight(setting: Setting, network: Network, step_s: float) -> Moments:
    probe = new_plant(network.feeder.bus_ids[0], 1.0, setting.options.model, None)
    scenario = with_plants(setting.scenario, [probe]).model_copy(update={"step_s": step_s})
    conditions = InputProfiles(scenario, assemble(scenario)[1])
    setting.notes += conditions.notes
    if (steps := conditions.steps or 0) * len(network.load_kva) > MAX_VALUES:
        raise InputError(
            f"{steps:,} steps of {len(network.load_kva):,} buses are more than the "
            f"{MAX_VALUES:,} values that a study holds. Give fewer --days or a longer --step."
        )
    lit = [each for each in map(conditions.at, range(steps)) if each.available_kw[-1] > 0]
    if not lit:
        raise InputError(
            f"there is no light in {conditions.weather.description}. Give --day or --irradiance."
        )
    available_kw = np.array([each.available_kw for each in lit])
    return Moments(
        conditions.weather.description,
        [each.time.astimezone(conditions.weather.start.tzinfo) for each in lit],
        np.array([each.load_kva for each in lit]),
        network.existing_kva(available_kw[:, :-1]),
        available_kw[:, -1],
    )
