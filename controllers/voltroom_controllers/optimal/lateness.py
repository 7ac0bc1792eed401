"""How late the setpoints act, and which of them each plant has."""

from collections import deque

import numpy as np

from voltroom_controllers.optimal.curve_table import CurveTable
from voltroom_simulator.base.arrays import BoolArray, FloatArray, IntArray, extremes
from voltroom_simulator.model.state import State

_LATEST_S, _LATEST_PERIODS = 45.0, 2.5
"""The loop counts as open beyond the longer of these, and as closed again within half of it.

A judgement: a cloud passes in about a minute, so a later plan was made for other weather. On the
demo, a plan that is 45 s late still spends a tenth less than the fixed curves do.
"""


class Lateness:
    """Measures each plant's lateness, from the step that its newest setpoints answered.

    A plant's readings are `age_s` old. When they were taken, the oldest answer that had not reached
    the plant had been on its way for some time. The lateness is the sum of the two. It is zero
    while each answer arrives before the next decision, and for a plant that reports neither.
    """

    def __init__(self, controlled: BoolArray, step_s: float) -> None:
        self._controlled, self._step_s = controlled, step_s
        self._places: IntArray | slice = (
            slice(None) if controlled.all() else controlled.nonzero()[0]
        )
        self._sent: deque[tuple[int, CurveTable]] = deque()
        self._first_step = 0
        self._answered: FloatArray | int = -1
        self._none_s, self._none = np.zeros(len(controlled)), np.zeros(len(controlled), np.bool_)
        self.late_s: FloatArray = self._none_s
        self.too_late: BoolArray = self._none
        self.is_on_time = True
        self.in_force: CurveTable | None = None  # the curves that the readings were taken under

    @property
    def last_sent(self) -> CurveTable | None:
        return self._sent[-1][1] if self._sent else None

    def observe(self, state: State, period_steps: int) -> None:
        """Take the state of a decision, `period_steps` after the last."""
        if not self._sent:
            self._first_step = state.step
            return
        newest_step, self.in_force = self._sent[-1]
        answered = state.tables["pv"].get("answered_step") if "pv" in state.tables else None
        has_arrived = answered is None or extremes(answered[self._places])[0] >= newest_step
        self.is_on_time = has_arrived and (state.age_s is None or not state.age_s.any())
        latest_s = max(_LATEST_S, _LATEST_PERIODS * period_steps * self._step_s)
        if self.is_on_time:
            self.late_s, self.too_late, self._answered = self._none_s, self._none, newest_step
        else:
            self._measure(state, answered, period_steps)
            self.too_late = self.late_s > np.where(self.too_late, latest_s / 2, latest_s)
        while (newest_step - self._sent[0][0]) * self._step_s > latest_s:
            self._sent.popleft()

    def sent(self, step: int, curves: CurveTable) -> None:
        self._sent.append((step, curves))

    def _measure(self, state: State, answered: FloatArray | None, period_steps: int) -> None:
        age_s = self._none_s if state.age_s is None else np.nan_to_num(state.age_s)
        read_step = state.step - age_s / self._step_s
        answered = read_step - 1 if answered is None else np.fmin(answered, read_step - 1)
        # A simulator that has been restarted forgets what had arrived.
        answered = self._answered = np.maximum(answered, self._answered)
        waiting_steps = read_step - np.maximum(answered + period_steps, self._first_step)
        self.late_s = self._controlled * (age_s + np.maximum(waiting_steps, 0) * self._step_s)
        steps = [step for step, _ in self._sent]
        received = np.searchsorted(steps, answered, "right") - 1
        self.in_force = None
        for place in np.unique(received[self._controlled & (received >= 0)]).tolist():
            curves = self._sent[place][1]
            self.in_force = (self.in_force or curves).keeping(curves, received == place)
