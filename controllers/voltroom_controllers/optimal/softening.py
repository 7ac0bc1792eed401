"""The inverter delay that the curves are made for, which grows when the plants hunt."""

import math

from voltroom_simulator.model.state import State

_SOFTER, _LONGEST_DELAY_S = 1.6, 60.0
"""Hunting multiplies the assumed delay by the first, up to the second. Judgements: three rounds
cover a delay of four times the given one.
"""

_SOFTENED_FOR_S = 6 * 3600.0
"""A round is undone after this long with no hunting, in case that had another cause."""

_ALARM_LASTS_S = 180.0
"""The feeder's `hunting` alarm outlasts the hunting, so it is heeded again only after this."""

_MOST_BY_ALARM = 3.0
"""The alarm may be another plant's, so it is not heeded beyond this many times the given delay."""

_QUIET_PU = 0.0005
"""Noise moves the plan to and fro, so the alarm is not heeded with more than this."""


class AssumedDelay:
    """A longer delay makes the curves slower. It returns slowly to the given one.

    Hunting is found by `PlantMonitor` in steady conditions, and between clouds by the feeder's own
    alarm, which sees every swing. The constants are judgements.
    """

    def __init__(self, given_s: float, step_s: float) -> None:
        self.delay_s = self._given_s = given_s
        self._step_s = step_s
        self._changed_step: int | None = None

    @property
    def is_raised(self) -> bool:
        return self._changed_step is not None

    def update(self, state: State, is_hunting: bool, noise_pu: float) -> bool:
        """Follow a state. Returns whether hunting has just been answered."""
        since_s = math.inf
        if self._changed_step is not None:
            since_s = (state.step - self._changed_step) * self._step_s
        if is_hunting or (
            "hunting" in state.alarms
            and since_s > _ALARM_LASTS_S
            and self.delay_s < _MOST_BY_ALARM * self._given_s
            and noise_pu < _QUIET_PU
        ):
            self.delay_s = min(_SOFTER * self.delay_s, _LONGEST_DELAY_S)
            self._changed_step = state.step
            return True
        if _SOFTENED_FOR_S < since_s < math.inf:
            self.delay_s = max(self.delay_s / _SOFTER, self._given_s)
            self._changed_step = state.step if self.delay_s > 1.001 * self._given_s else None
        return False
