"""Controllers that give the same commands whatever happens."""

from collections.abc import Callable

import numpy as np

from voltroom_simulator.inverters.commands import (
    UNITY_POWER_FACTOR,
    PlantCommand,
    Setpoints,
    ieee1547_default,
)
from voltroom_simulator.model import Model
from voltroom_simulator.state import State


class Fixed:
    def __init__(self, model: Model, command_for: Callable[[int], PlantCommand]) -> None:
        plants = np.flatnonzero(model.plants.controlled).tolist()
        self._setpoints = Setpoints(pv={model.plants.ids[k]: command_for(k) for k in plants})

    def decide(self, state: State) -> Setpoints:
        return self._setpoints


def no_control(model: Model) -> Fixed:
    return Fixed(model, lambda _: UNITY_POWER_FACTOR)


def ieee1547(model: Model) -> Fixed:
    plants = model.plants
    return Fixed(
        model,
        lambda k: ieee1547_default(plants.rated_kw[k], plants.rated_kva[k], plants.q_max_kvar[k]),
    )
