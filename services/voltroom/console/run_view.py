"""One run as the page shows it, built from its messages: as they arrive, or from the journal."""

from collections import deque
from itertools import islice
from typing import Any, Literal

import orjson

from voltroom import messages
from voltroom.console.annunciator import (
    VOLTAGE_KINDS,
    Annunciator,
    Condition,
    reported_conditions,
    voltage_conditions,
)
from voltroom.console.snapshot import Snapshot, as_json, json_object
from voltroom.console.trend import Trend

MAX_EVENTS = 200
_MOST_KINDS_OF_ALARM = 100
_MOST_CHARACTERS = 600
_OF_AN_EVENT = ("id", "time", "kind", "severity", "message", "by")


class RunView:
    """Each `take_…` raises `InputError` for a message that cannot be shown."""

    def __init__(self, model_payload: bytes, most_events: int | None = MAX_EVENTS) -> None:
        self.take_model(model_payload)
        self.state: Snapshot | None = None
        self.has_ended = False
        self.trend, self.uncontrolled_trend = Trend(), Trend()
        self.annunciator = Annunciator()
        self.events_total = 0
        self._events: deque[dict[str, Any]] = deque(maxlen=most_events)
        self._event_ids: deque[str] = deque(maxlen=MAX_EVENTS)
        self._setpoints = b""
        self._uncontrolled_step = -1.0
        self._voltage_conditions: dict[str, Condition] = {}
        self._said: dict[str, str] = {}  # the last words on each kind of alarm
        self._standing: set[str] = set()  # raised by an event, and not yet ended by one

    def take_model(self, payload: bytes) -> None:
        self.announced = messages.decode_model(payload)
        self.run, self.model_payload = self.announced.run, payload
        fields = json_object(payload)
        fields.pop("linearised", None)  # large, and only for controllers
        is_paced = isinstance(speed := fields["speed"], int | float) and speed > 0
        self.speed: float | Literal["max"] = speed if is_paced else "max"
        self.model = orjson.Fragment(as_json(fields))

    def take_setpoints(self, payload: bytes) -> None:
        self._setpoints = payload

    def take_state(self, payload: bytes) -> bool:
        """Whether it was a new one."""
        message, model = json_object(payload), self.announced.model
        if message.get("run") != self.run:
            return False
        state = self.snapshot(message, self._setpoints)
        if self.state and state.step <= self.state.step:
            return False
        self.state = state
        self.trend.add(state.figures)
        if (other := state.uncontrolled_figures) and other["step"] > self._uncontrolled_step:
            self._uncontrolled_step = other["step"]
            self.uncontrolled_trend.add(other)
        self._voltage_conditions = voltage_conditions(
            state.v_pu, model.feeder.bus_ids, model.band_pu, self.annunciator
        )
        self._review_alarms()
        return True

    def snapshot(self, message: dict[str, Any], setpoints: bytes) -> Snapshot:
        model = self.announced.model
        return Snapshot(message, len(model.feeder.bus_ids), len(model.plants.ids), setpoints)

    def take_event(self, event: dict[str, Any]) -> None:
        shown = {key: str(event[key])[:_MOST_CHARACTERS] for key in _OF_AN_EVENT if key in event}
        if event.get("run", self.run) != self.run or shown.get("id") in self._event_ids:
            return
        if "id" in shown:
            self._event_ids.append(shown["id"])
        kind, action = shown.get("kind", ""), event.get("action")
        if kind in VOLTAGE_KINDS:  # one for each crossing: the annunciator makes sense of them
            return
        step = event.get("step")
        self._events.append(shown | {"step": step if isinstance(step, int) else 0})
        self.events_total += 1
        self.has_ended |= kind == "run_ended"
        if isinstance(action, dict) and action.get("do") == "acknowledge":
            self.annunciator.acknowledge(action.get("alarm"))
        elif event.get("active") is False:
            self._standing.discard(kind)
        elif event.get("active") or shown.get("severity") == "alarm":
            self._take_alarm(kind, shown, is_lasting=bool(event.get("active")))

    def events_since(self, seen: int) -> list[dict[str, Any]]:
        return list(islice(reversed(self._events), self.events_total - seen))[::-1]

    def _take_alarm(self, kind: str, event: dict[str, str], is_lasting: bool) -> None:
        if kind not in self._said and len(self._said) >= _MOST_KINDS_OF_ALARM:
            return
        self._said[kind] = event.get("message", "")
        # The simulator's own are listed in each state, which cannot miss their end.
        if is_lasting and not event.get("id", "").startswith("simulator"):
            self._standing.add(kind)
        self._review_alarms(kind)

    def _review_alarms(self, *just_raised: str) -> None:
        if state := self.state:
            kinds = (*state.alarms[:_MOST_KINDS_OF_ALARM], *self._standing, *just_raised)
            reported = reported_conditions({kind: self._said.get(kind, "") for kind in kinds})
            elapsed_s = state.step * self.announced.model.step_s
            holding = self._voltage_conditions | reported
            self.annunciator.update(elapsed_s, state.figures["time_s"], holding)
