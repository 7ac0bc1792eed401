"""When the simulator's next step is due: its speed, and an operator's pause."""

import math
import time

from voltroom.messages.actions import Pacing, Speed

LATE_AFTER_PERIODS = 0.5
_SPARE_PERIODS = 0.1
_ALWAYS_SPARE_PERIODS = 0.04


class Pace:
    """Steps fall on a grid of the monotonic clock, which starts anew when the pace changes."""

    def __init__(self, step_s: float, speed: float | None) -> None:
        self.speed = speed  # None is lockstep
        self.paused = False
        self.steps_asked = 0  # by hand, while paused
        self._step_s = step_s
        self.restart()

    def restart(self) -> None:
        self._origin_s, self._steps = time.monotonic(), 0

    def change(self, action: Pacing | Speed) -> str:
        """Returns a sentence for the log."""
        self.restart()
        if isinstance(action, Speed):
            self.speed = None if action.speed == "max" else action.speed
            return f"Speed set to {f'{self.speed:g}× real time' if self.speed else 'lockstep'}."
        self.paused = action.do != "resume"
        self.steps_asked = self.steps_asked + 1 if action.do == "step" else 0
        return {"pause": "Paused.", "resume": "Resumed.", "step": "Stepped once."}[action.do]

    def wait_s(self) -> float | None:
        """Until the next step: negative if it is overdue, and None if there is none to come."""
        if self.paused:
            return 0.0 if self.steps_asked else None
        if self.speed is None:
            return 0.0
        return self._origin_s + (self._steps + 1) * self._step_s / self.speed - time.monotonic()

    def count_step(self) -> tuple[float, bool]:
        """Call it when a step is done. Returns its lag in seconds, and whether that is late."""
        lag_s = max(-(self.wait_s() or 0.0), 0.0)
        self._steps += 1
        self.steps_asked = max(self.steps_asked - 1, 0)
        return lag_s, lag_s * (self.speed or 0.0) > LATE_AFTER_PERIODS * self._step_s

    def spare_s(self, lag_s: float) -> float | None:
        """How long a finished step may be held back for other work. In lockstep, None."""
        if self.paused:
            return math.inf
        if self.speed is None:
            return None
        period_s = self._step_s / self.speed
        return max(_SPARE_PERIODS * period_s - lag_s, _ALWAYS_SPARE_PERIODS * period_s)
