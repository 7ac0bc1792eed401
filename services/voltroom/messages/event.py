"""The events topic."""

from datetime import datetime

from voltroom.messages.wire import encode
from voltroom_simulator.model.events import Event


def encode_event(run: str, event_id: str, step: int, time: datetime, event: Event) -> bytes:
    """`event_id` is unique within the run, so that a message sent twice is kept once."""
    where = {"run": run, "id": event_id, "step": step, "time": time}
    what = {"kind": event.kind, "severity": event.severity, "message": event.message}
    return encode({**where, **what, **event.details})
