"""Letting timed controls, such as tap changers, act within a step of any length."""

import math
from collections.abc import Iterable, Iterator

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.devices.device import Device
from voltroom_simulator.devices.grid import Grid, Measurements
from voltroom_simulator.devices.switchgear import Capacitors, Regulators
from voltroom_simulator.model.events import Event

_MOST_MOVES = 200
"""The most rounds of moves in one step. It is six times a regulator's whole range, so only
controls that hunt reach it."""


class TimedControls:
    """Divides a step into sub-steps, in each of which a control can move once.

    The controls see the last step's solution for their shortest delay, or until one moves. For
    the rest of the step they see the new step's, which is solved again after each move. So a step
    of 900 s has the moves that 15 steps of 60 s would have.
    """

    def __init__(self, devices: Iterable[Device]) -> None:
        self.devices = [each for each in devices if each.delays_s]
        delays_s = [each.delays_s for each in self.devices if each.delays_s]
        self._first_s = min((first_s for first_s, _ in delays_s), default=math.inf)
        self._next_s = min((next_s for _, next_s in delays_s), default=math.inf)
        self._sub_step_s, self._sub_steps_left = math.inf, 0

    def begin(self, step_s: float, has_solution: bool = True) -> list[Event]:
        """The moves on the last solution. In an infinite step, the controls come to rest."""
        if not self.devices:
            return []
        if step_s == math.inf:
            self._sub_step_s, self._sub_steps_left = math.inf, _MOST_MOVES
            return []
        self._sub_steps_left = max(1, math.ceil(step_s / min(self._next_s, self._first_s) - 1e-9))
        self._sub_step_s = step_s / self._sub_steps_left
        count = max(1, math.floor(min(step_s, self._first_s) / self._sub_step_s + 1e-9))
        if not has_solution:
            self._sub_steps_left -= count
        return self._run(count) if has_solution else []

    def finish(self) -> Iterator[list[Event]]:
        """Each round of moves in the rest of the step. Solve before the first, and after each."""
        for _ in range(_MOST_MOVES):
            if not (moves := self._sub_steps_left and self._run(self._sub_steps_left)):
                return
            yield moves

    def _run(self, count: int) -> list[Event]:
        """Let up to `count` sub-steps pass, and stop after the first that has a move."""
        at_once = 1
        while count:
            count, self._sub_steps_left = count - at_once, self._sub_steps_left - at_once
            elapsed_s = at_once * self._sub_step_s
            if moves := [move for each in self.devices for move in each.regulate(elapsed_s)]:
                return moves
            if elapsed_s == math.inf:
                break
            at_once = 1 if any(each.is_timing for each in self.devices) else count
        return []


def come_to_rest(
    grid: Grid, p_kw: FloatArray, capacitors: Capacitors | None = None
) -> Measurements:
    """Solve with this power by terminal, and let the feeder's controls move until they stop.

    Give `capacitors` if some of them are being held.
    """
    controls = TimedControls([Regulators(grid), capacitors or Capacitors(grid)])
    controls.begin(math.inf)
    grid.solve(p_kw, 0 * p_kw)
    for _ in controls.finish():
        grid.solve(p_kw, 0 * p_kw)
    grid.commit(solved=True)
    return grid.measured
