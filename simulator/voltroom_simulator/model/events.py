"""Events, which tell an operator what happens during a run, and the alarms that raise them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

_HYSTERESIS = 0.05
"""An alarm on a limit clears this share of the limit inside it, so that a value which hovers
there does not chatter. A judgement."""


@dataclass(frozen=True)
class Event:
    kind: str
    severity: Literal["info", "warning", "alarm"]
    message: str
    details: Mapping[str, Any] = field(default_factory=dict)


def listed(ids: Sequence[str]) -> str:
    """The first few, for a message."""
    return ", ".join(ids[:6]) + (f" and {len(ids) - 6} more" if len(ids) > 6 else "")


class Latch:
    """An alarm: one event when its condition begins, and one when it ends."""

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
