"""The settings that a plant falls back on."""

from voltroom_simulator.devices.pv.settings import PlantSettings
from voltroom_simulator.model.protection_settings import ProtectionSettings, ieee1547_protection
from voltroom_simulator.model.setpoints import UNITY_POWER_FACTOR, PlantCommand, ieee1547_default
from voltroom_simulator.scenario.settings import Scenario


def own_settings(plant: PlantSettings, scenario: Scenario) -> PlantCommand:
    """What a plant does while it has no setpoints, with its standing settings."""
    command, standing = _own_command(plant, scenario), plant.settings or ProtectionSettings()
    if (category := plant.ride_through or scenario.ride_through) != "off":
        standing = standing.laid_over(ieee1547_protection(category, scenario.frequency_hz))
    if not standing.has_protection_settings:
        return command
    return command.model_copy(update=dict(standing.laid_over(ProtectionSettings())))


def _own_command(plant: PlantSettings, scenario: Scenario) -> PlantCommand:
    if plant.controlled and scenario.controller.name == "none":  # so state 0 is uncontrolled too
        return UNITY_POWER_FACTOR
    if plant.sma:
        return plant.sma.obeyed(plant.settings or PlantCommand(), plant.rated_kw, plant.kvar)
    if plant.settings and not _is_only_standing(plant.settings):
        return plant.settings
    if not plant.controlled:
        return UNITY_POWER_FACTOR
    return ieee1547_default(plant.rated_kw, plant.kva, plant.kvar, plant.category)


def _is_only_standing(settings: PlantCommand) -> bool:
    given = settings.model_dump(exclude_defaults=True).keys()
    return bool(given) and given <= ProtectionSettings.model_fields.keys()
