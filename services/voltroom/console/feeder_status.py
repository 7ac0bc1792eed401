"""What is known of one feeder on the broker, kept so that a browser can join at any time."""

import math
import time
from typing import Any, Literal

from pydantic import PositiveFloat

from voltroom import messages
from voltroom.console.run_view import RunView
from voltroom.messages.wire import Versioned, decode, json_object
from voltroom.protocols.mqtt.link import Message

STALE_AFTER_PERIODS = 3
STALE_AFTER_S = 3.0  # at the least
STALE_IN_LOCKSTEP_S = 10.0
"""A feeder is stale after three missed states, but at least 3 s. Lockstep has no period.

All are judgements between a prompt warning and a false one on a busy machine.
"""

_MAX_SERVICES = 20
"""A bound on memory, since any MQTT client may publish a status."""

_RECENT_ROWS = 240
"""The points in the overview's small chart of voltage."""

_NO_ALARM = 9
"""A priority below that of every alarm."""

Status = Literal["live", "paused", "waiting", "stale", "down", "ended"]


class Clock(Versioned):
    """The simulator's retained message about its pace."""

    run: str
    speed: PositiveFloat | Literal["max"]
    paused: bool


class FeederStatus:
    """One feeder's present run, its clock, and which of its services are up."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.run: RunView | None = None
        self.services: dict[str, str] = {}
        self._clock: Clock | None = None
        self._last_message_s = time.monotonic()

    def apply(self, message: Message) -> None:
        """Apply any message but an event. Raises `InputError` for one that cannot be shown."""
        kind, payload, run = message.kind, message.payload, self.run
        if kind == "state":
            # In lockstep, state 0 is repeated until a controller answers.
            if run and (run.apply_state(payload) or (run.state and run.state.step == 0)):
                self._last_message_s = time.monotonic()
        elif kind == "setpoints":
            if run:
                run.apply_setpoints(payload)
        elif kind == "model":
            self._apply_model(payload)
        elif kind == "clock":
            self._clock = decode(Clock, payload) if payload else None
            self._last_message_s = time.monotonic()
        else:
            self._apply_status(kind.removeprefix("status/"), payload)

    @property
    def clock(self) -> Clock | None:
        """This run's clock, or None where nothing would answer an action, as in a replay."""
        is_current = self.run and self._clock and self._clock.run == self.run.run
        return self._clock if is_current else None

    @property
    def silent_s(self) -> float:
        return time.monotonic() - self._last_message_s

    @property
    def status(self) -> Status:
        run, clock = self.run, self.clock
        if run and run.has_ended:
            return "ended"
        if run and self.services.get("simulator") == "down":
            return "down"
        if run is None or run.state is None:
            return "waiting"
        if clock and clock.paused:
            return "paused"
        timeout_s = STALE_IN_LOCKSTEP_S
        if (speed := clock.speed if clock else run.speed) != "max":
            period_s = run.announced.model.step_s / speed
            timeout_s = max(STALE_AFTER_PERIODS * period_s, STALE_AFTER_S)
        return "stale" if self.silent_s > timeout_s else "live"

    def rank(self) -> tuple[int, int, float]:
        """A sort key, worst first: in alarm, silent, healthy, and ended."""
        run, status = self.run, self.status
        if run is None or run.state is None or status not in ("live", "paused"):
            return (3 if status == "ended" else 1), _NO_ALARM, 0.0
        (low_pu, high_pu), figures = run.announced.model.band_pu, run.state.figures
        margin_pu = min(figures["v_min_pu"] - low_pu, high_pu - figures["v_max_pu"])
        margin_pu = -math.inf if math.isnan(margin_pu) else margin_pu
        priority = min((a.priority for a in run.annunciator.alarms if a.active), default=_NO_ALARM)
        return (0 if priority < _NO_ALARM or margin_pu < 0 else 2), priority, margin_pu

    def overview(self) -> dict[str, Any]:
        """The feeder's row in the list of all feeders."""
        assert self.run
        run, model = self.run, self.run.announced.model
        return {
            "name": self.name,
            "run": run.run,
            "status": self.status,
            "controller": run.announced.controller.name,
            "buses": len(model.feeder.bus_ids),
            "plants": len(model.plants.ids),
            "band_pu": model.band_pu,
            "figures": run.state.figures if run.state else {},
            "alarms": run.annunciator.alarms,
            "recent": {
                key: run.trend.recent(key, _RECENT_ROWS) for key in ("v_min_pu", "v_max_pu")
            },
        }

    def _apply_status(self, service: str, payload: bytes) -> None:
        if not payload:
            self.services.pop(service, None)
        elif service in self.services or len(self.services) < _MAX_SERVICES:
            self.services[service] = str(json_object(payload).get("status"))[:20]

    def _apply_model(self, payload: bytes) -> None:
        if not payload:  # the retained message was cleared: the feeder is gone
            self.run = None
        elif self.run is None or self.run.run != messages.decode_model(payload).run:
            self.run = RunView(payload)
        elif payload != self.run.model_payload:
            self.run.apply_model(payload)
