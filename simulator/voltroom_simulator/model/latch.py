"""An observer's alarm: one event when its condition begins, and one when it ends."""

from typing import Any

from voltroom_simulator.model.events import Event

_HYSTERESIS = 0.05  # of the limit, so that a value which hovers there does not chatter


class Latch:
    def __init__(self, kind: str, cleared: str) -> None:
        self._kind, self._cleared = kind, cleared
        self.active: tuple[str, ...] = ()  # its kind, while it holds

    def changes(self, holds: bool) -> bool:
        """Take the condition as it is now. If it is new, the caller owes an `event`."""
        if holds == bool(self.active):
            return False
        self.active = (self._kind,) if holds else ()
        return True

    def changes_above(self, value: float, limit: float) -> bool:
        return self.changes(value > (limit - _HYSTERESIS * abs(limit) if self.active else limit))

    def changes_below(self, value: float, limit: float) -> bool:
        return self.changes_above(-value, -limit)

    def event(self, message: str, **details: Any) -> Event:
        """The message is for when it has begun."""
        if self.active:
            return Event(self._kind, "alarm", message, {"active": True, **details})
        return Event(self._kind, "info", self._cleared, {"active": False})
