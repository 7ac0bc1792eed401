"""One feeder's run under a built-in controller, whatever carries its states and setpoints."""

import secrets

from voltroom import messages
from voltroom_controllers.registry import make_controller
from voltroom_controllers.schedule import DecisionSchedule
from voltroom_simulator.model.events import Event
from voltroom_simulator.model.model import Model
from voltroom_simulator.model.setpoints import Setpoints
from voltroom_simulator.model.state import State
from voltroom_simulator.scenario.controller import ControllerSettings

_CLEARS_AFTER_STEPS = 10
"""A judgement, so that a passing cloud does not end an alert and raise it again."""

_CLEARED = {
    "band_not_held": "The plants can hold the band again.",
    "rating_not_held": "Every branch can be kept within its rating again.",
    "plants_not_following": "Every plant follows its setpoints again.",
    "measurements_frozen": "No plant's measurements are frozen any more.",
    "no_decision": "The controller decides again.",
}


class ControlLoop:
    """The controller's end of the loop: its answers as messages, and its alerts as events."""

    def __init__(self, run: str, model: Model, settings: ControllerSettings) -> None:
        self.run, self.model = run, model
        self._controller = make_controller(settings, model)
        self._schedule = DecisionSchedule(settings.period_s, model.step_s)
        self._alerts: dict[str, int] = {}  # the last step at which each one held
        self._events: list[bytes] = []
        self._id_prefix = f"controller-{secrets.token_hex(3)}"  # a restart must not reuse an id
        self._events_made = 0

    def inherit_alerts(self, earlier: "ControlLoop") -> None:
        """Take over an earlier controller's alerts, so that they still get their end."""
        self._alerts = dict(earlier._alerts)

    def answer(self, state: State) -> Setpoints:
        """Between decisions it is empty, which lets lockstep go on and changes no command."""
        if not self._schedule.is_due(state.step):
            return Setpoints(run=self.run, step=state.step)
        setpoints = self._schedule.answer(self._controller, state).message(self.run)
        self._note_alerts(state, (setpoints.why or {}).get("alerts", {}))
        return setpoints

    def take_events(self) -> list[bytes]:
        """Payloads for the events topic: one when an alert begins, and one when it ends."""
        events, self._events = self._events, []
        return events

    def _note_alerts(self, state: State, alerts: dict[str, str]) -> None:
        for kind, message in alerts.items():
            if kind not in self._alerts:
                self.add_event(state, Event(kind, "alarm", message, {"active": True}))
            self._alerts[kind] = state.step
        for kind, last_step in list(self._alerts.items()):
            if state.step - last_step >= max(_CLEARS_AFTER_STEPS, 2 * self._schedule.steps):
                del self._alerts[kind]
                self.add_event(state, Event(kind, "info", _CLEARED[kind], {"active": False}))

    def add_event(self, state: State, event: Event) -> None:
        self._events_made += 1
        event_id = f"{self._id_prefix}-{self._events_made}"
        self._events.append(
            messages.encode_event(self.run, event_id, state.step, state.time, event)
        )
