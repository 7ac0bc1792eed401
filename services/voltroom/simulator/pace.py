"""The simulator's clock: when the next step is due, and whether the wall clock has jumped."""

import math
import time

from voltroom.messages.actions import Pacing, Speed
from voltroom_simulator.model.events import Event

LATE_AFTER_PERIODS = 0.5
"""A step is late if its lag is longer. Past half a period, it is nearer the next step's time."""

_SPARE_PERIODS, _MIN_SPARE_PERIODS = 0.1, 0.04
"""How long the run without control may delay a step: the first less the lag, or else the second.

Both are judgements, well below `LATE_AFTER_PERIODS`. More keeps that run up to date on a slower
machine, and adds jitter to the real one.
"""

_CLOCK_STEP_S = 2.0
"""The least jump of the wall clock that is reported. A judgement: it passes over a leap second."""


class Pace:
    """The schedule of steps, under a speed and an operator's pause.

    Step n is due at origin + n step_s / speed on the monotonic clock, so lag does not add up. The
    origin is set anew whenever the pace changes.
    """

    def __init__(self, step_s: float, speed: float | None) -> None:
        self.speed = speed  # None is lockstep
        self.paused = False
        self.steps_asked = 0  # single steps that an operator asked for while paused
        self._step_s = step_s
        self.restart()

    def restart(self) -> None:
        """Make the next step due one period from now."""
        self._origin_s, self._steps = time.monotonic(), 0

    def change(self, action: Pacing | Speed) -> str:
        """Apply an operator's action, and return a sentence for the log."""
        self.restart()
        if isinstance(action, Speed):
            self.speed = None if action.speed == "max" else action.speed
            return f"Speed set to {f'{self.speed:g}× real time' if self.speed else 'lockstep'}."
        self.paused = action.do != "resume"
        self.steps_asked = self.steps_asked + 1 if action.do == "step" else 0
        return {"pause": "Paused.", "resume": "Resumed.", "step": "Stepped once."}[action.do]

    def wait_s(self) -> float | None:
        """The time until the next step: negative if it is overdue, and None during a pause."""
        if self.paused:
            return 0.0 if self.steps_asked else None
        if self.speed is None:
            return 0.0
        return self._origin_s + (self._steps + 1) * self._step_s / self.speed - time.monotonic()

    def count_step(self) -> tuple[float, bool]:
        """Count a finished step. Returns its lag in seconds, and whether it is late."""
        lag_s = max(-(self.wait_s() or 0.0), 0.0)
        self._steps += 1
        self.steps_asked = max(self.steps_asked - 1, 0)
        return lag_s, lag_s * (self.speed or 0.0) > LATE_AFTER_PERIODS * self._step_s

    def spare_s(self, lag_s: float) -> float | None:
        """How long a finished step may be delayed for other work, or None in lockstep."""
        if self.paused:
            return math.inf
        if self.speed is None:
            return None
        period_s = self._step_s / self.speed
        return max(_SPARE_PERIODS * period_s - lag_s, _MIN_SPARE_PERIODS * period_s)


class ClockStepDetector:
    """Reports a jump of the wall clock against the monotonic clock."""

    def __init__(self) -> None:
        self._offset_s = time.time() - time.monotonic()

    def events(self) -> list[Event]:
        before_s, wall_s, after_s = time.monotonic(), time.time(), time.monotonic()
        if after_s - before_s > _CLOCK_STEP_S / 4:  # the process was held up between the readings
            return []
        by_s, self._offset_s = wall_s - after_s - self._offset_s, wall_s - after_s
        if abs(by_s) < _CLOCK_STEP_S:
            return []
        message = f"The wall clock moved by {by_s:+,.0f} s. Time stamps follow it; steps do not."
        return [Event("clock_stepped", "warning", message, {"by_s": by_s})]
