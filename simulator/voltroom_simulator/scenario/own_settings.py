"""The settings that a plant falls back on."""

from voltroom_simulator.inverters.commands import UNITY_POWER_FACTOR, PlantCommand, ieee1547_default
from voltroom_simulator.pv.settings import PlantSettings
from voltroom_simulator.scenario.settings import Scenario


def own_settings(plant: PlantSettings, scenario: Scenario) -> PlantCommand:
    """What a plant does while it has no setpoints."""
    if not plant.controlled:
        return plant.settings or UNITY_POWER_FACTOR
    if scenario.controller.name == "none":  # so that state 0 is uncontrolled too
        return UNITY_POWER_FACTOR
    return plant.settings or ieee1547_default(plant.rated_kw, plant.kva, plant.kvar)
