"""One run as the page shows it, built from its messages: as they arrive, or from the journal."""

from collections import deque
from itertools import islice
from typing import Literal

import orjson

from voltroom import messages
from voltroom.console.annunciator import (
    VOLTAGE_KINDS,
    Annunciator,
    Condition,
    reported_conditions,
    voltage_conditions,
)
from voltroom.console.snapshot import Snapshot, as_json
from voltroom.console.trend import Trend
from voltroom.messages.state import StateMessage
from voltroom.messages.wire import Json, json_object

MAX_EVENTS = 200
"""The events that a live page lists. A judgement: the journal has them all."""

_MAX_ALARM_KINDS = 100
_MAX_CHARACTERS = 600
"""Bounds on memory, since any MQTT client may publish events. Both are judgements."""

_EVENT_FIELDS = ("id", "time", "kind", "severity", "message", "by")


class RunView:
    """The latest state of a run, with its trends, events and alarms.

    Each `apply_…` raises `InputError` for a message that cannot be shown.
    """

    def __init__(self, model_payload: bytes, max_events: int | None = MAX_EVENTS) -> None:
        self.apply_model(model_payload)
        self.state: Snapshot | None = None
        self.has_ended = False
        self.trend, self.uncontrolled_trend = Trend(), Trend()
        self.annunciator = Annunciator()
        self.events_total = 0
        self._events: deque[Json] = deque(maxlen=max_events)
        self._event_ids: deque[str] = deque(maxlen=MAX_EVENTS)
        self._setpoints = b""
        self._uncontrolled_step = -1.0
        self._voltage_conditions: dict[str, Condition] = {}
        self._alarm_messages: dict[str, str] = {}  # the latest of each kind
        self._latched_kinds: set[str] = set()  # raised by an event, and not yet ended by one

    def apply_model(self, payload: bytes) -> None:
        self.announced = messages.decode_model(payload)
        self.run, self.model_payload = self.announced.run, payload
        fields = json_object(payload)
        fields.pop("linearised", None)  # large, and only for controllers
        is_paced = isinstance(speed := fields["speed"], int | float) and speed > 0
        self.speed: float | Literal["max"] = speed if is_paced else "max"
        self.model = orjson.Fragment(as_json(fields))

    def apply_setpoints(self, payload: bytes) -> None:
        self._setpoints = payload

    def apply_state(self, payload: bytes) -> bool:
        """Show a state. Returns False if it is of another run, or not newer than the last."""
        message, model = StateMessage(payload), self.announced.model
        if message.sent.get("run") != self.run:
            return False
        state = Snapshot(message, model, self._setpoints)
        if self.state and state.step <= self.state.step:
            return False
        self.state = state
        self.trend.add(state.figures)
        uncontrolled = state.uncontrolled_figures
        if uncontrolled and uncontrolled["step"] > self._uncontrolled_step:
            self._uncontrolled_step = uncontrolled["step"]
            self.uncontrolled_trend.add(uncontrolled)
        self._voltage_conditions = voltage_conditions(
            state.v_pu, model.feeder.bus_ids, model.band_pu, self.annunciator
        )
        self._update_alarms()
        return True

    def apply_event(self, event: Json) -> None:
        """List an event once, and raise, end or acknowledge the alarm that it concerns."""
        shown = {key: str(event[key])[:_MAX_CHARACTERS] for key in _EVENT_FIELDS if key in event}
        if event.get("run", self.run) != self.run or shown.get("id") in self._event_ids:
            return
        if "id" in shown:
            self._event_ids.append(shown["id"])
        kind, action = shown.get("kind", ""), event.get("action")
        if kind in VOLTAGE_KINDS:  # the annunciator derives these alarms from the states
            return
        step = event.get("step")
        self._events.append(shown | {"step": step if isinstance(step, int) else 0})
        self.events_total += 1
        self.has_ended |= kind == "run_ended"
        if isinstance(action, dict) and action.get("do") == "acknowledge":
            self.annunciator.acknowledge(action.get("alarm"))
        elif event.get("active") is False:
            self._latched_kinds.discard(kind)
        elif event.get("active") or shown.get("severity") == "alarm":
            self._apply_alarm(kind, shown, is_latched=bool(event.get("active")))

    def events_since(self, seen: int) -> list[Json]:
        """The events after the first `seen`, as far as they are still kept."""
        return list(islice(reversed(self._events), self.events_total - seen))[::-1]

    def _apply_alarm(self, kind: str, event: dict[str, str], is_latched: bool) -> None:
        if kind not in self._alarm_messages and len(self._alarm_messages) >= _MAX_ALARM_KINDS:
            return
        self._alarm_messages[kind] = event.get("message", "")
        # The simulator's alarms need no latch, since each state lists those that are active.
        if is_latched and not event.get("id", "").startswith("simulator"):
            self._latched_kinds.add(kind)
        self._update_alarms(kind)

    def _update_alarms(self, *just_raised: str) -> None:
        if state := self.state:
            kinds = (*state.alarms[:_MAX_ALARM_KINDS], *self._latched_kinds, *just_raised)
            texts = {kind: self._alarm_messages.get(kind, "") for kind in kinds}
            elapsed_s = state.step * self.announced.model.step_s
            conditions = self._voltage_conditions | reported_conditions(texts)
            self.annunciator.update(elapsed_s, state.figures["time_s"], conditions)
