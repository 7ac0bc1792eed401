"""Why a plant will not do exactly as it is told."""

from voltroom_simulator.devices.pv.settings import PlantSettings
from voltroom_simulator.model.events import Event
from voltroom_simulator.model.setpoints import PlantCommand


def ignored(plant: PlantSettings, reason: str) -> Event:
    return Event("setpoints_ignored", "warning", f"{plant.id} {reason}.", {"plant": plant.id})


def beyond_rating(plant: PlantSettings, command: PlantCommand) -> Event | None:
    curve = command.volt_var or command.watt_var
    q_kvar = curve.q_kvar if curve else (command.q_kvar or 0.0,)
    p_kw = (command.p_limit_kw or 0.0, *(command.volt_watt.p_kw if command.volt_watt else ()))
    q_max_kvar = plant.kvar
    for asked, low, high, unit in (
        (q_kvar, -q_max_kvar, q_max_kvar, "kvar"),
        (p_kw, 0.0, plant.rated_kw, "kW"),
    ):
        for value in (min(asked), max(asked)):
            if not low - 1e-6 <= value <= high + 1e-6:
                message = (
                    f"{plant.id}: {value:g} {unit} is beyond its rating, "
                    f"and is clipped to {min(max(value, low), high):g} {unit}."
                )
                return Event("setpoints_clipped", "warning", message, {"plant": plant.id})
    return None
