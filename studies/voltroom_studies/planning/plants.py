"""The new plants that a study adds to its scenario."""

import math
from collections.abc import Iterable, Sized
from typing import Any

from voltroom_simulator.base.errors import InputError
from voltroom_simulator.devices.pv.settings import PlantSettings
from voltroom_simulator.model.setpoints import PlantCommand
from voltroom_simulator.scenario.settings import Scenario

KVA_PER_KW = 1.1
"""An inverter's rating over its plant's, as for a scenario's plant. It leaves 0.42 of the kVA for
reactive power at full output.
"""


def require_a_bus_each(plants: int, buses: Sized) -> None:
    if len(buses) < plants:
        raise InputError(f"{plants} plants need as many buses, and have {len(buses)}.")


def complex_kva_per_kw(power_factor: float | None) -> complex:
    """Return (P + jQ) / P = 1 + j √(1 − pf²) / pf. A negative factor absorbs, and None is unity."""
    return complex(1, math.sqrt(1 - power_factor**2) / power_factor if power_factor else 0)


def new_plant(
    bus: str, rated_kw: float, model: str, command: PlantCommand | None, **more: Any
) -> PlantSettings:
    """Return a plant that follows `command`, or with None obeys the controller."""
    own = {"controlled": False, "settings": command} if command else {}
    given = {"id": f"new{bus}"[:180], "bus": bus, "rated_kw": float(rated_kw), "model": model}
    return PlantSettings.model_validate(given | own | more)


def with_plants(scenario: Scenario, plants: Iterable[PlantSettings]) -> Scenario:
    """Add plants to a scenario, numbering any whose id is taken, as by an earlier answer."""
    taken, added = {plant.id for plant in scenario.pv}, []
    for plant in plants:
        plant_id, number = plant.id, 1
        while plant_id in taken:
            number += 1
            plant_id = f"{plant.id}-{number}"
        taken.add(plant_id)
        added.append(plant if number == 1 else plant.model_copy(update={"id": plant_id}))
    return scenario.model_copy(update={"pv": (*scenario.pv, *added)})
