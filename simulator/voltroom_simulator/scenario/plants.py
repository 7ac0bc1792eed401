"""A scenario's plants together with those that its feeder's file brings."""

from collections.abc import Sequence

import numpy as np

from voltroom_simulator.base.arrays import IntArray
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.devices.pv.settings import PlantSettings
from voltroom_simulator.model.ratings import Ratings
from voltroom_simulator.network.feeder import Feeder
from voltroom_simulator.scenario.settings import MAX_PLANTS, Scenario


def with_feeder_defaults(scenario: Scenario, feeder: Feeder) -> Scenario:
    """With the file's source voltage and plants, where the scenario does not give its own."""
    given = {plant.id for plant in scenario.pv}
    pv = (*scenario.pv, *(own for own, _ in feeder.own_plants if own.id not in given))
    if len(pv) > MAX_PLANTS:
        raise InputError(f"{feeder.name} has {len(pv):,} plants; the limit is {MAX_PLANTS:,}.")
    source_pu = scenario.source_pu if "source_pu" in scenario.model_fields_set else feeder.source_pu
    return scenario.model_copy(update={"pv": pv, "source_pu": source_pu})


def ratings_of(plants: Sequence[PlantSettings], buses: IntArray) -> Ratings:
    return Ratings(
        ids=tuple(plant.id for plant in plants),
        bus=buses,
        rated_kw=np.array([plant.rated_kw for plant in plants], np.float64),
        rated_kva=np.array([plant.kva for plant in plants], np.float64),
        q_max_kvar=np.array([plant.kvar for plant in plants], np.float64),
        controlled=np.array([plant.controlled for plant in plants], np.bool_),
        category=tuple(plant.category for plant in plants),
    )
