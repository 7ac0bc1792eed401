"""A limit on a topic that anyone may write to, so that a flood costs a step little."""

import re
import time

from voltroom_simulator.model.events import Event

# In short messages. A long one counts for several, and so does one that makes an event.
BURST, PER_SECOND = 5000.0, 200.0
_BYTES_OF_A_SHORT_ONE = 2000
_COST_OF_AN_EVENT = 20.0
_OVER_AFTER_S = 2.0
_STEP = re.compile(rb'"step"\s*:\s*(\d{1,18})')


class RateLimiter:
    """A controller keeps its say in a flood: the first answer to a step gets through."""

    def __init__(self, kind: str, fate: str, alarm: str) -> None:
        """`fate` says what becomes of the messages that are over the limit."""
        self.dropped = 0
        self._kind, self._fate, self._alarm = kind, fate, alarm
        self._per_step = 0.0
        self._credit, self._credited_s = BURST, time.monotonic()
        self._step = self._answered = -1
        self._dropped_s = 0.0
        self._is_alarmed = False
        self._dropped_told = 0

    def next_step(self, step: int, plants: int = 0, waited_s: float = 0.0) -> None:
        """`waited_s` is the step's time, for a reader that catches up and does not live it."""
        self._answered = self._answered if step >= self._step else -1  # a new run starts from 0
        self._step, self._per_step = step, 4.0 * plants  # each may have a controller of its own
        self._earn(self._per_step + PER_SECOND * waited_s)

    def admits(self, payload: bytes) -> bool:
        now_s = time.monotonic()
        self._earn(PER_SECOND * (now_s - self._credited_s))
        self._credited_s = now_s
        named = self._answered < self._step and _STEP.search(payload)
        if named and self._answered < int(named[1]) <= self._step:
            self._answered = int(named[1])
            return True
        if self._credit > 0:
            self._credit -= 1 + len(payload) / _BYTES_OF_A_SHORT_ONE
            return True
        self.dropped, self._dropped_s = self.dropped + 1, now_s
        return False

    def charge_event(self) -> None:
        self._credit -= _COST_OF_AN_EVENT

    def take_events(self) -> list[Event]:
        """One when a flood begins, and one with its count when it is over."""
        if self.dropped == self._dropped_told:
            return []
        if not self._is_alarmed:
            self._is_alarmed = True
            message = f"The {self._kind} topic is flooded. What is over the limit is {self._fate}."
            return [Event(self._alarm, "alarm", message, {"active": True})]
        if time.monotonic() - self._dropped_s < _OVER_AFTER_S:
            return []
        count = self.dropped - self._dropped_told
        self._is_alarmed, self._dropped_told = False, self.dropped
        message = f"The flood of {self._kind} is over: {count:,} were {self._fate}."
        return [Event(self._alarm, "info", message, {"active": False, "count": count})]

    def _earn(self, credit: float) -> None:
        self._credit = min(self._credit + credit, BURST + self._per_step)
