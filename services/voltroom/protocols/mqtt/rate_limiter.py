"""A limit on a topic that anyone may write to, so that a flood costs a step little."""

import re
import time

from voltroom_simulator.model.events import Event

BURST, PER_SECOND = 5000.0, 200.0
"""The bucket's size and refill rate, in tokens. A short message takes one.

Both are judgements, between a client's honest burst and the time that a flood may take of a step.
"""

_BYTES_PER_TOKEN = 2000
_TOKENS_PER_EVENT = 20.0
"""A long message takes more tokens, and so does one that causes an event.

Both are rough judgements of the work that they make, against that of a short message.
"""

_CLEAR_AFTER_S = 2.0
"""The time without a drop after which a flood is over. A judgement, to keep the alarm steady."""

_STEP = re.compile(rb'"step"\s*:\s*(\d{1,18})')


class RateLimiter:
    """A token bucket for one topic, which gains four more tokens for each plant at each step.

    The first message that names a new `step` is never dropped, so a flood cannot shut out a
    controller.
    """

    def __init__(self, kind: str, verb: str, alarm: str) -> None:
        """`verb`, such as "dropped", words the events. `alarm` is their kind."""
        self.dropped = 0
        self._kind, self._verb, self._alarm = kind, verb, alarm
        self._per_step = 0.0
        self._tokens, self._refilled_s = BURST, time.monotonic()
        self._step = self._answered = -1
        self._dropped_s = 0.0
        self._is_alarmed = False
        self._dropped_reported = 0

    def next_step(self, step: int, plants: int = 0, waited_s: float = 0.0) -> None:
        """Refill for a new step.

        `waited_s` is the step's wall time, for a reader that catches up faster than the run played.
        """
        self._answered = self._answered if step >= self._step else -1  # a new run starts from 0
        self._step, self._per_step = step, 4.0 * plants  # each may have a controller of its own
        self._refill(self._per_step + PER_SECOND * waited_s)

    def admits(self, payload: bytes) -> bool:
        """Whether to handle this message. If not, it is counted as dropped."""
        now_s = time.monotonic()
        self._refill(PER_SECOND * (now_s - self._refilled_s))
        self._refilled_s = now_s
        named = self._answered < self._step and _STEP.search(payload)
        if named and self._answered < int(named[1]) <= self._step:
            self._answered = int(named[1])
            return True
        if self._tokens > 0:
            self._tokens -= 1 + len(payload) / _BYTES_PER_TOKEN
            return True
        self.dropped, self._dropped_s = self.dropped + 1, now_s
        return False

    def charge_event(self) -> None:
        self._tokens -= _TOKENS_PER_EVENT

    def take_events(self) -> list[Event]:
        """The event, if any, that a flood has begun, or has ended with a count."""
        if self.dropped == self._dropped_reported:
            return []
        if not self._is_alarmed:
            self._is_alarmed = True
            message = f"The {self._kind} topic is flooded. What is over the limit is {self._verb}."
            return [Event(self._alarm, "alarm", message, {"active": True})]
        if time.monotonic() - self._dropped_s < _CLEAR_AFTER_S:
            return []
        count = self.dropped - self._dropped_reported
        self._is_alarmed, self._dropped_reported = False, self.dropped
        message = f"The flood of {self._kind} is over: {count:,} were {self._verb}."
        return [Event(self._alarm, "info", message, {"active": False, "count": count})]

    def _refill(self, tokens: float) -> None:
        self._tokens = min(self._tokens + tokens, BURST + self._per_step)
