"""The type tests' inverter, live, under a user's controller."""

from typing import Any

from voltroom.runtime.live_feeder import LiveFeeder
from voltroom_simulator.model.state import State

MOST_TIMEOUTS_IN_A_ROW = 3


class ControllerLostError(Exception):
    pass


class ControlledBench:
    """Gives up on a controller that has gone, as each of thousands of steps would wait for it."""

    def __init__(self, feeder: LiveFeeder) -> None:
        self._feeder = feeder
        self._timeouts = self._in_a_row = 0

    def wait_for_controller(self) -> None:
        self._feeder.step()  # in lockstep, this waits for the first answer
        while not self._feeder.has_controller:
            self.step()

    def act(self, do: str, **keys: Any) -> None:
        self._feeder.act(do, **keys)

    def step(self) -> State:
        state, timeouts = self._feeder.step(), self._feeder.summary()["timeouts"]
        self._in_a_row = self._in_a_row + 1 if timeouts > self._timeouts else 0
        self._timeouts = timeouts
        if self._in_a_row == MOST_TIMEOUTS_IN_A_ROW:
            raise ControllerLostError(f"The controller left {self._in_a_row} steps unanswered.")
        return state
