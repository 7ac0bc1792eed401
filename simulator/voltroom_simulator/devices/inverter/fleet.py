"""All inverters as arrays: what each one obeys, whether it runs, and what it last gave."""

import numpy as np

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.base.errors import InputError, suggestion
from voltroom_simulator.devices.arbiter import CommandArbiter
from voltroom_simulator.devices.inverter import response
from voltroom_simulator.devices.inverter import setpoint_warnings as remarks
from voltroom_simulator.devices.inverter.external import ExternalPlants
from voltroom_simulator.devices.inverter.supervision import Supervision
from voltroom_simulator.model.events import Event, listed
from voltroom_simulator.model.program import PROGRAM, program_of
from voltroom_simulator.model.protection_settings import ProtectionSettings
from voltroom_simulator.model.ratings import Ratings
from voltroom_simulator.model.setpoints import PlantCommand, Source
from voltroom_simulator.scenario.own_settings import own_settings
from voltroom_simulator.scenario.settings import Scenario


class Fleet:
    """Plants go by their index, `k`. A step is `begin`, `respond` as often as needed, `judge`."""

    def __init__(self, ratings: Ratings, scenario: Scenario) -> None:
        self.ratings, self._scenario, self._plants = ratings, scenario, scenario.pv
        self.revision = 0  # rises whenever a command or a setting changes
        self.last = response.at_rest(ratings.rated_kw)
        devices = {k: plant.external for k, plant in enumerate(scenario.pv) if plant.external}
        self.external = ExternalPlants(ratings.ids, devices)
        own = [own_settings(plant, scenario) for plant in scenario.pv]
        self._index = {plant_id: k for k, plant_id in enumerate(ratings.ids)}
        self._authority = CommandArbiter(own)
        self._in_force = list(own)
        self._commander = ["own"] * len(own)
        self.programs = np.array([program_of(each) for each in own], PROGRAM)
        self._bounds = response.free_bounds(ratings.rated_kw, ratings.rated_kva, ratings.q_max_kvar)
        self._outages: set[int] = set()
        self._dark: set[int] = set()
        self._remarked_on: set[int] = set()
        self._all_on = ("on",) * len(own)
        self._supervision: Supervision | None = None
        self._elapsed_s = self._step_s = 0.0
        self._available_kw = np.zeros(len(own))
        for k, command in enumerate(own):
            if _needs_supervision(command):
                self._supervise(k)

    @property
    def status(self) -> tuple[str, ...]:
        return self._supervision.status if self._supervision else self._all_on

    @property
    def commander(self) -> tuple[str, ...]:
        return tuple(self._commander)

    def index(self, plant_id: str) -> int:
        if plant_id not in self._index:
            hint = suggestion(plant_id, self.ratings.ids)
            raise InputError(f'unknown plant "{plant_id[:200]}". {hint}')
        return self._index[plant_id]

    def in_force(self, k: int) -> PlantCommand:
        """The same object for as long as it is unchanged."""
        return self._in_force[k]

    def own(self, k: int) -> PlantCommand:
        return self._authority.own[k]

    def standing(self, k: int) -> ProtectionSettings:
        return self._in_force[k].laid_over(self.own(k))

    def remaining_s(self, k: int, source: Source) -> float:
        _, expires_s = self._authority.given[k].get(source, (None, 0.0))
        return max(expires_s - self._elapsed_s, 0.0)

    def command(
        self, k: int, source: Source, command: PlantCommand | None, expires_s: float
    ) -> list[Event]:
        """Take or withdraw a command. What cannot be done is reported once, not at every repeat."""
        if self._authority.renew(k, source, command, expires_s):
            return []
        plant, remark = self._plants[k], None
        if command is not None and source != "operator":
            if not plant.controlled:
                remark = remarks.ignored(plant, "has controlled = false, and ignores its setpoints")
                command = None
            elif plant.sma:
                if mode := plant.sma.ignored_in(command):
                    reason = f"is in mode {plant.sma.mode}, and ignores {mode}"
                    remark = remarks.ignored(plant, reason)
                command = plant.sma.obeyed(command, plant.rated_kw, plant.kvar)
        self._authority.give(k, source, command, expires_s)
        self._obey(k)
        if command is not None:
            remark = remark or remarks.beyond_rating(plant, command)
        if remark is None:
            self._remarked_on.discard(k)
        elif k not in self._remarked_on:
            self._remarked_on.add(k)
            return [remark]
        return []

    def configure(self, k: int, standing: ProtectionSettings) -> None:
        own = self.own(k)
        self._authority.own[k] = own.model_copy(update=dict(standing.laid_over(own)))
        self._obey(k)
        self._supervise(k)

    def set_outage(self, k: int, out: bool) -> None:
        (self._outages.add if out else self._outages.discard)(k)
        self._supervise(k)

    def set_dark(self, dark: set[int]) -> None:
        """These plants, and no others, are cut off from the source."""
        changed, self._dark = dark ^ self._dark, dark
        for k in changed:
            self._supervise(k)

    def expire(self, elapsed_s: float) -> list[Event]:
        self._elapsed_s, ids = elapsed_s, []
        for k in self._authority.expire(elapsed_s):
            self._obey(k)
            if self._commander[k] == "own":
                ids.append(self.ratings.ids[k])
        if not ids:
            return []
        message = f"Setpoints expired, so own settings apply: {listed(ids)}."
        return [Event("setpoints_expired", "warning", message, {"plants": ids})]

    def begin(self, available_kw: FloatArray, hz: float, step_s: float) -> FloatArray:
        """Start a step. Returns the power that is available once outages and devices count."""
        if self._outages or self._dark or self.external.devices:
            available_kw = available_kw.copy()
            self._take_readings(available_kw)
            available_kw[list(self._outages | self._dark)] = 0.0
        self._available_kw, self._step_s = available_kw, step_s
        if self._supervision:
            self._supervision.begin(hz, available_kw, self.last, step_s)
        return available_kw

    @property
    def step(self) -> response.Step:
        return self.programs, self._bounds, self.last, self._available_kw, self._step_s

    def respond(self, v_pu: FloatArray) -> FloatArray:
        """What the fleet would give after the step at `v_pu`. Store it in `last` to take it."""
        return response.respond(*self.step, v_pu)

    def judge(self, v_pu: FloatArray, hz: float) -> list[Event] | None:
        """Let protection see the step's voltages. Unless this is None, solve the step again."""
        events = self._supervision.judge(v_pu, hz) if self._supervision else None
        if events is not None and self.external.devices:  # a restored device is measured again
            self._take_readings(self._available_kw)
        return events

    def _obey(self, k: int) -> None:
        self.revision += 1
        self._commander[k], command = self._authority.ruling(k)
        before, self._in_force[k] = self._in_force[k], command
        if command is not before:
            self.programs[k] = program_of(command)
            if _needs_supervision(command) or _needs_supervision(before):
                self._supervise(k)

    def _supervise(self, k: int) -> None:
        if self._supervision is None:
            nominal_hz, seed = self._scenario.frequency_hz, self._scenario.seed
            self._supervision = Supervision(self.ratings, self._bounds, nominal_hz, seed)
        out = k in self._outages or k in self._dark
        if k in self.external.devices:  # the device has protection of its own
            self._supervision.set(k, ProtectionSettings(), out)
        else:
            self._supervision.set(k, self.standing(k), out or self._in_force[k].connected is False)

    def _take_readings(self, available_kw: FloatArray) -> None:
        for k in self.external.devices.keys() - self._outages - self._dark:
            reading = self.external.readings.get(k)
            self._bounds[response.GATE, k] = response.MEASURED if reading else response.RUNNING
            if reading:
                p_kw, q_kvar, told_kw = reading
                self._bounds[[response.MEASURED_KW, response.MEASURED_KVAR], k] = p_kw, q_kvar
                limit_kw = self._in_force[k].p_limit_kw
                if told_kw is None:  # the weather is the best guess for a device at its limit
                    is_limited = limit_kw is not None and p_kw >= 0.98 * limit_kw
                    told_kw = available_kw[k] if is_limited else 0.0
                available_kw[k] = max(p_kw, told_kw)


def _needs_supervision(command: PlantCommand) -> bool:
    return command.connected is False or command.has_protection_settings
