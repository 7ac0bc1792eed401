"""Which states a controller has answered, how soon, and how long lockstep waits for it."""

import time

from voltroom.process.health import Histogram
from voltroom_simulator.simulation import Simulation

_REPEAT_FIRST_S = 0.5
_STEPS_TIMED = 1000


class ResponseTracker:
    """The first state has no timeout: it is sent again and again, until a controller is there."""

    def __init__(self, simulation: Simulation, timeout_s: float) -> None:
        self.timeout_s, self.latencies = timeout_s, Histogram()
        self._simulation, self._first_step = simulation, simulation.state.step
        self._answered_step: int | None = None
        self._sent_s: dict[int, float] = {}
        self._patience_ends_s = 0.0

    @property
    def is_first(self) -> bool:
        return self._simulation.state.step == self._first_step

    @property
    def is_answered(self) -> bool:
        return self._answered_step == self._simulation.state.step

    def expect(self) -> None:
        """The newest state has just been sent."""
        now_s, step = time.monotonic(), self._simulation.state.step
        self._patience_ends_s = now_s + (_REPEAT_FIRST_S if self.is_first else self.timeout_s)
        if not self.is_first:  # that wait is a controller's start, and not its latency
            self._sent_s[step] = now_s
            self._sent_s.pop(step - _STEPS_TIMED, None)

    def take(self, step: int) -> None:
        if (sent_s := self._sent_s.pop(step, None)) is not None:
            self._simulation.totals.note_latency(latency_s := time.monotonic() - sent_s)
            self.latencies.add(latency_s)
        if step == self._simulation.state.step:
            self._answered_step = step

    def patience_s(self) -> float:
        return max(self._patience_ends_s - time.monotonic(), 0.0)

    def give_up(self) -> None:
        self._simulation.totals.timeouts += 1
        self._answered_step = self._simulation.state.step
