"""Troubles around a simulator that it can only report: a stepped clock, and rival controllers."""

import time

from voltroom_simulator.model.events import Event
from voltroom_simulator.model.setpoints import Setpoints

_CLOCK_STEP_S = 2.0
_CONTESTED_STEPS, _CALM_STEPS = 3, 10


class ClockWatch:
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


class RivalWatch:
    """Users' own controllers take no lease. Two show as two different answers to one state."""

    def __init__(self) -> None:
        self._last = Setpoints()
        self._contested_step, self._contests = -1, 0

    def events(self, obeyed: Setpoints) -> list[Event]:
        last, self._last, step = self._last, obeyed, obeyed.step
        if step is None or step == self._contested_step:
            return []
        commands = obeyed.pv.items() if step == last.step else ()
        if any(last.pv.get(plant, command) != command for plant, command in commands):
            self._contested_step, self._contests = step, self._contests + 1
            if self._contests == _CONTESTED_STEPS:
                message = "States get two answers for the same plants. The later one is obeyed."
                return [Event("controllers_compete", "alarm", message, {"active": True})]
        elif self._contests and step - self._contested_step > _CALM_STEPS:
            was_raised, self._contests = self._contests >= _CONTESTED_STEPS, 0
            if was_raised:
                message = "Each state gets one answer again."
                return [Event("controllers_compete", "info", message, {"active": False})]
        return []
