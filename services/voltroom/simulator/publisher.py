"""What a run tells the broker: its model, its clock, its states and its events."""

import secrets
import time
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any

from voltroom import messages
from voltroom.messages.insight import CommandsInForce, totals_of
from voltroom.messages.wire import encode
from voltroom.process.logs import log_event
from voltroom.protocols.mqtt.link import Link
from voltroom.protocols.mqtt.topics import topic
from voltroom.simulator.pace import Pace
from voltroom_simulator.model.events import Event
from voltroom_simulator.simulation import Simulation


def new_run_id() -> str:
    return f"{datetime.now(UTC):%Y%m%d-%H%M%S}-{secrets.token_hex(3)}"


class StatePublisher:
    def __init__(self, link: Link, simulation: Simulation, run: str, resumes: int | None) -> None:
        """`resumes` keeps the ids of a resumed run's events apart from those before it."""
        self._link, self._simulation, self._run = link, simulation, run
        self._name = simulation.scenario.feeder_name
        self._event_prefix = "simulator-" if resumes is None else f"simulator-{resumes}-"
        self._events_sent, self._model = 0, b""
        self._in_force = CommandsInForce(simulation.fleet)

    def model(self, payload: bytes) -> None:
        if payload != self._model:
            self._model = payload
            self._link.keep_retained(topic(self._name, "model"), payload)

    def clock(self, pace: Pace) -> None:
        clock = {"run": self._run, "speed": pace.speed or "max", "paused": pace.paused}
        self._link.keep_retained(topic(self._name, "clock"), encode(clock))

    def encoded_state(self, lag_s: float, uncontrolled: dict[str, Any]) -> bytes:
        tally = self._simulation.totals
        more = {
            "totals": totals_of(tally),
            "in_force": self._in_force.encoded(),
            "uncontrolled": uncontrolled,
            "published_s": time.time(),
            "lag_s": lag_s,
            "late_steps": tally.late_steps,
            "timeouts": tally.timeouts,
        }
        return messages.encode_state(self._run, self._simulation.state, more)

    def state(self, payload: bytes) -> None:
        if dropped := self._link.outbox.take_dropped():
            text = f"{dropped} messages were dropped while the broker was out of reach."
            self.event(Event("messages_dropped", "alarm", text, {"count": dropped}))
        self._link.publish(topic(self._name, "state"), payload)

    def event(self, event: Event) -> None:
        self._events_sent += 1
        event_id, state = f"{self._event_prefix}{self._events_sent}", self._simulation.state
        payload = messages.encode_event(self._run, event_id, state.step, state.time, event)
        self._link.publish(topic(self._name, "events"), payload)
        log_event(event, self._name, self._run, state.step)

    def events(self, events: Iterable[Event]) -> None:
        for event in events:
            self.event(event)
