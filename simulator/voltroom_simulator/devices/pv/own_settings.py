"""The settings that a plant obeys while nobody commands it."""

from typing import Literal

from voltroom_simulator.devices.pv.settings import PlantSettings
from voltroom_simulator.model.protection_settings import (
    ProtectionSettings,
    RideThrough,
    ieee1547_protection,
)
from voltroom_simulator.model.setpoints import UNITY_POWER_FACTOR, PlantCommand, ieee1547_default


def own_settings(
    plant: PlantSettings, ride_through: RideThrough | Literal["off"], hz: float, no_control: bool
) -> PlantCommand:
    """The plant's functions and its protection. The other arguments are the scenario's."""
    command, protection = _own_functions(plant, no_control), plant.settings or ProtectionSettings()
    if (category := plant.ride_through or ride_through) != "off":
        protection = protection.laid_over(ieee1547_protection(category, hz))
    if not protection.has_protection_settings:
        return command
    return command.model_copy(update=dict(protection.laid_over(ProtectionSettings())))


def _own_functions(plant: PlantSettings, no_control: bool) -> PlantCommand:
    if plant.controlled and no_control:  # so that state 0 is uncontrolled too
        return UNITY_POWER_FACTOR
    if plant.sma:
        return plant.sma.obeyed(plant.settings or PlantCommand(), plant.rated_kw, plant.kvar)
    if plant.settings and not _is_only_protection(plant.settings):
        return plant.settings
    if not plant.controlled:
        return UNITY_POWER_FACTOR
    return ieee1547_default(plant.rated_kw, plant.kva, plant.kvar, plant.category)


def _is_only_protection(settings: PlantCommand) -> bool:
    given = settings.model_dump(exclude_defaults=True).keys()
    return bool(given) and given <= ProtectionSettings.model_fields.keys()
