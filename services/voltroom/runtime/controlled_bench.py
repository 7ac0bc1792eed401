"""The bench of the type tests for a user's own controller."""

from voltroom.runtime.live_feeder import LiveFeeder
from voltroom_simulator.model.state import State

MAX_TIMEOUTS_IN_A_ROW = 3
"""A judgement: a controller may miss a step or two, and one that has gone is noticed soon."""


class ControllerLostError(Exception):
    """The controller under test has stopped answering."""


class ControlledBench:
    """Steps a live feeder for the type tests, while a user's controller commands its inverter.

    It gives up on a controller that has gone, since each of thousands of steps would wait for it.
    """

    def __init__(self, feeder: LiveFeeder) -> None:
        self._feeder, self.act = feeder, feeder.act
        self._timeouts = self._in_a_row = 0

    def wait_for_controller(self) -> None:
        self._feeder.step()  # in lockstep, this waits for the first answer
        while not self._feeder.has_controller:
            self.step()

    def step(self) -> State:
        state, timeouts = self._feeder.step(), self._feeder.summary()["timeouts"]
        self._in_a_row = self._in_a_row + 1 if timeouts > self._timeouts else 0
        self._timeouts = timeouts
        if self._in_a_row == MAX_TIMEOUTS_IN_A_ROW:
            raise ControllerLostError(f"The controller left {self._in_a_row} steps unanswered.")
        return state
