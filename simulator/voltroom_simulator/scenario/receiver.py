"""Commands on their way in: checked, sent over their links, and given to the fleet."""

import math

from voltroom_simulator.base.errors import InputError
from voltroom_simulator.devices.inverter.fleet import Fleet
from voltroom_simulator.model.curve_table import CurveTable, Order, move_points
from voltroom_simulator.model.events import Event
from voltroom_simulator.model.setpoints import PlantCommand, Setpoints, Source, default_valid_s
from voltroom_simulator.scenario.links.links import Links, QueuedCommand
from voltroom_simulator.scenario.settings import Scenario


class SetpointReceiver:
    """`step` is always the newest state's. What is worth telling is added to `events`."""

    def __init__(self, scenario: Scenario, fleet: Fleet, links: Links, events: list[Event]) -> None:
        self._fleet, self._links, self._events = fleet, links, events
        self._step_s, self._newest_answer = scenario.step_s, -1
        self._has_presets = any(plant.sma for plant in scenario.pv)
        # Until that step, an order of this form needs none of the checks that the last one had.
        self._routine: object = None
        self._routine_until_step = -1
        self._unfiled: tuple[Order, int] | None = None

    def apply(self, setpoints: Setpoints, source: Source, step: int) -> None:
        answered = setpoints.step
        if answered is not None and answered > step:
            raise InputError(f"step {answered} has not happened yet; the newest is {step}.")
        if answered is not None and answered < self._newest_answer:
            raise InputError(
                f"stale: it answers step {answered}, "
                f"and step {self._newest_answer} is already applied."
            )
        valid_s = setpoints.valid_s or default_valid_s(self._step_s)
        plants = [self._fleet.index(plant_id) for plant_id in setpoints.pv]
        for k, command in zip(plants, setpoints.pv.values(), strict=True):
            self.send(QueuedCommand(k, source, command, valid_s), step)
        if answered is not None:
            self._newest_answer = answered

    def follow(self, order: Order, step: int) -> None:
        """As `apply`, for a caller that gives an order at every step.

        One that repeats the last, or only moves its points, acts at once and is filed later.
        """
        is_table = isinstance(order, CurveTable)
        form = order.form if isinstance(order, CurveTable) else (order.pv.copy(), order.valid_s)
        if step < self._routine_until_step and form == self._routine:
            if isinstance(order, CurveTable):
                move_points(self._fleet.programs, self._fleet.ratings.controlled, *order.points)
                self._fleet.revision += 1
            self._unfiled = order, step
            return
        if form == self._routine:
            self._unfiled = None  # this one replaces it whole
        self._file(order, step)
        self._routine = form
        is_ours = {"mqtt", "own"}.issuperset(self._fleet.commander)
        if self._links.down.is_perfect and is_ours and not (is_table and self._has_presets):
            life_s = order.valid_s or default_valid_s(self._step_s)
            self._routine_until_step = step + math.floor(life_s / self._step_s) - 1

    def catch_up(self) -> None:
        """File the last routine order. Do this before anything else commands the fleet."""
        unfiled, self._unfiled, self._routine_until_step = self._unfiled, None, -1
        if unfiled:
            self._file(*unfiled)

    def send(self, parcel: QueuedCommand, step: int) -> None:
        if self._routine_until_step >= 0:
            self.catch_up()
        is_direct = self._links.down.is_perfect or parcel.source == "operator"
        if is_direct or self._links.send(parcel, step):
            self._obey(*parcel, step)

    def deliver(self, step: int) -> None:
        for parcel in self._links.deliver(step):
            self._obey(*parcel, step)

    def _file(self, order: Order, step: int) -> None:
        self.catch_up()
        if isinstance(order, CurveTable):
            self.apply(order.setpoints(self._fleet.ratings), "mqtt", step)
        else:
            self.apply(order.model_copy(update={"step": None}), "mqtt", step)

    def _obey(
        self, k: int, source: Source, command: PlantCommand | None, valid_s: float, step: int
    ) -> None:
        # The small allowance keeps rounding from taking away the last valid step.
        expires_s = (step + 1e-6) * self._step_s + max(valid_s, self._step_s)
        self._events += self._fleet.command(k, source, command, expires_s)
