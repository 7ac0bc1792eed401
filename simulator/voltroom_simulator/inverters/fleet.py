"""All inverters as arrays: which command each one obeys, until when, and what it last gave."""

from collections.abc import Mapping, Sequence

import numpy as np

from voltroom_simulator.arrays import FloatArray
from voltroom_simulator.errors import InputError, suggestion
from voltroom_simulator.events import Event
from voltroom_simulator.inverters import response
from voltroom_simulator.inverters.commands import PlantCommand
from voltroom_simulator.inverters.ratings import Ratings

_OWN_SETTINGS = np.inf  # in place of an expiry time


class Fleet:
    def __init__(self, ratings: Ratings, own_settings: Sequence[PlantCommand]) -> None:
        self.ratings = ratings
        self._index = {plant_id: k for k, plant_id in enumerate(ratings.ids)}
        self._own = np.array([response.program_of(own) for own in own_settings], response.PROGRAM)
        self._programs = self._own.copy()
        self._expires_s = np.full(len(ratings.ids), _OWN_SETTINGS)
        self._remarked_on: set[str] = set()
        self.last = np.zeros((6, len(ratings.ids)))  # rows as in `response`
        self.last[[response.CURVE_LIMIT_KW, response.PLAIN_LIMIT_KW]] = ratings.rated_kw

    def command(self, commands: Mapping[str, PlantCommand], expires_s: float) -> list[Event]:
        """Obey the commands, or none of them if one names an unknown plant.

        A plant that cannot do as told is reported once, not at every step that repeats it.
        """
        for plant_id in commands:
            if plant_id not in self._index:
                hint = suggestion(plant_id, self.ratings.ids)
                raise InputError(f'unknown plant "{plant_id[:200]}". {hint}')
        events = []
        for plant_id, command in commands.items():
            k = self._index[plant_id]
            if self.ratings.controlled[k]:
                self._programs[k] = response.program_of(command)
                self._expires_s[k] = expires_s
            remark = self._remark(k, command)
            if remark is None:
                self._remarked_on.discard(plant_id)
            elif plant_id not in self._remarked_on:
                self._remarked_on.add(plant_id)
                events.append(remark)
        return events

    def expire(self, elapsed_s: float) -> list[Event]:
        """Return plants whose setpoints have run out to their own settings."""
        expired = np.flatnonzero(self._expires_s < elapsed_s)
        if not len(expired):
            return []
        self._programs[expired] = self._own[expired]
        self._expires_s[expired] = _OWN_SETTINGS
        ids = [self.ratings.ids[k] for k in expired]
        named = ", ".join(ids[:6]) + (f" and {len(ids) - 6} more" if len(ids) > 6 else "")
        message = f"Setpoints expired, so own settings apply: {named}."
        return [Event("setpoints_expired", "warning", message, {"plants": ids})]

    def respond(self, available_kw: FloatArray, step_s: float, v_pu: FloatArray) -> FloatArray:
        """What the fleet would give after a step at `v_pu`. Store it in `last` to take the step."""
        limits = self.ratings.rated_kw, self.ratings.rated_kva, self.ratings.q_max_kvar
        return response.respond(self._programs, *limits, self.last, available_kw, step_s, v_pu)

    def _remark(self, k: int, command: PlantCommand) -> Event | None:
        plant_id = self.ratings.ids[k]
        if not self.ratings.controlled[k]:
            message = f"{plant_id} has controlled = false, and ignores its setpoints."
            return Event("setpoints_ignored", "warning", message, {"plant": plant_id})
        q_max_kvar, rated_kw = float(self.ratings.q_max_kvar[k]), float(self.ratings.rated_kw[k])
        q_kvar = command.volt_var.q_kvar if command.volt_var else (command.q_kvar or 0.0,)
        p_kw = (command.p_limit_kw or 0.0, *(command.volt_watt.p_kw if command.volt_watt else ()))
        for asked, low, high, unit in (
            (q_kvar, -q_max_kvar, q_max_kvar, "kvar"),
            (p_kw, 0.0, rated_kw, "kW"),
        ):
            for value in (min(asked), max(asked)):
                if not low - 1e-6 <= value <= high + 1e-6:
                    message = (
                        f"{plant_id}: {value:g} {unit} is beyond its rating, "
                        f"and is clipped to {min(max(value, low), high):g} {unit}."
                    )
                    return Event("setpoints_clipped", "warning", message, {"plant": plant_id})
        return None
