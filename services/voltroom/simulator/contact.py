"""When a controller was last heard from, and whether it keeps its own clock."""

import math
import time

_ROUND_S = 0.5
"""Requests within this time of a round's start belong to it. A judgement, above a scan's gaps."""

_ROUNDS_OF_A_RHYTHM = 3
"""Rounds of requests that show a period. A judgement: two may be a person with a Modbus tool."""

_LEAST_PATIENCE_S = 2.0
"""The least time for a first answer, whatever the timeout. A judgement, to allow for a scan."""

OWN_CLOCK_ADVICE = (
    "Give --speed 1 to run in real time. For lockstep, it has to answer each state: over Modbus "
    'by writing the step to Ack of unit 247, and over MQTT with "step" in its setpoints.'
)


class ControllerContact:
    """The times of a controller's Modbus requests and setpoints, on the monotonic clock.

    A controller that keeps its own clock knows nothing of lockstep. It goes on polling, or sends
    setpoints that name no step, while the first state stays unanswered.
    """

    def __init__(self) -> None:
        self.has_commanded = self.names_no_step = False
        self.last_s = -math.inf
        self._first_s = self._round_s = -math.inf
        self._rounds, self._longest_gap_s = 0, 0.0

    @property
    def is_made(self) -> bool:
        return self._rounds > 0

    @property
    def longest_gap_s(self) -> float | None:
        """The longest time between two requests, or None until there is a rhythm to judge by."""
        return self._longest_gap_s if self._rounds >= _ROUNDS_OF_A_RHYTHM else None

    def note(self, is_command: bool) -> None:
        now_s = time.monotonic()
        if now_s - self._round_s > _ROUND_S:
            if self._rounds:
                self._longest_gap_s = max(self._longest_gap_s, now_s - self.last_s)
            else:
                self._first_s = now_s
            self._round_s, self._rounds = now_s, self._rounds + 1
        self.last_s = now_s
        self.has_commanded |= is_command

    def keeps_own_clock(self, timeout_s: float) -> bool:
        """Whether it has gone on for longer than the timeout. Ask while no state is answered."""
        patience_s = max(timeout_s, _LEAST_PATIENCE_S)
        if self.names_no_step:
            return time.monotonic() - self._first_s > patience_s
        return self._rounds >= _ROUNDS_OF_A_RHYTHM and self.last_s - self._first_s > patience_s
