"""The same scenario without control, simulated beside the real run for comparison."""

import time
from collections import deque
from contextlib import suppress
from typing import Any

from voltroom.messages.insight import figures_of, totals_of
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.scenario.actions import Action
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.simulation import Simulation

_LOCKSTEP_SHARE, _MAX_BUDGET_S = 0.2, 0.05
"""In lockstep, the share of the wall time that it may use, and how much of that it may save up.

Both are judgements. A larger share keeps it up to date on a larger feeder, and slows the real run.
"""

_MAX_STEPS_AT_ONCE, _YIELD_S = 20, 0.002
"""While it catches up: its steps before one state, and the sleep between its steps while idle.

Both are judgements. They leave the event loop time to pass messages on.
"""


class UncontrolledRun:
    """A second simulation with no controller, which uses only time that the real one can spare.

    If its steps cost too much it falls behind, and `report` says which step it has reached. The
    cost of a step is estimated by a moving average. Its weight, its cap on one slow step and the
    margin in `use_idle_time` are judgements, which trade keeping up against a late real step.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._simulation = Simulation(scenario, uncontrolled=True)
        self._actions: deque[tuple[int, Action]] = deque()
        self._cost_s = 0.0  # of a step, in CPU time, which a busy machine does not inflate
        self._budget_s, self._budgeted_at_s = _MAX_BUDGET_S, time.monotonic()
        self.report = self._report()

    def repeat_action(self, step: int, action: Action) -> None:
        """Apply an action at the step after which the real feeder had it."""
        self._actions.append((step, action))
        self._apply_due_actions()  # now, since the clock restarts after a file has been read

    def catch_up(self, step: int, spare_s: float | None) -> None:
        """Advance towards `step` for at most `spare_s`, or with None, within the lockstep share."""
        now_s = time.monotonic()
        earned_s, self._budgeted_at_s = _LOCKSTEP_SHARE * (now_s - self._budgeted_at_s), now_s
        self._budget_s = min(self._budget_s + earned_s, _MAX_BUDGET_S + self._cost_s)
        for _ in range(_MAX_STEPS_AT_ONCE):
            left_s = self._budget_s if spare_s is None else spare_s - (time.monotonic() - now_s)
            if not self._is_behind(step) or self._cost_s > left_s:
                return
            spent_s = self._advance()
            self._budget_s -= spent_s if spare_s is None else 0.0

    def use_idle_time(self, step: int, wait_s: float | None) -> float | None:
        """Take one step if it fits well within the wait. Returns how long to sleep then."""
        if not self._is_behind(step) or (wait_s is not None and wait_s < 2 * self._cost_s + 0.005):
            return wait_s
        self._advance()
        return _YIELD_S

    def _is_behind(self, step: int) -> bool:
        return self._simulation.state.step < step and not self._simulation.finished

    def _apply_due_actions(self) -> None:
        while self._actions and self._actions[0][0] <= self._simulation.state.step:
            with suppress(InputError):  # such as a file that has gone since
                self._simulation.act(self._actions.popleft()[1])

    def _advance(self) -> float:
        started_s = time.thread_time()
        self._simulation.advance()
        self._simulation.take_events()
        self.report = self._report()
        spent_s = time.thread_time() - started_s
        self._apply_due_actions()
        # One slow step, as when code is first loaded, must not rule out all later ones.
        self._cost_s += 0.3 * (min(spent_s, 3 * self._cost_s + 0.002) - self._cost_s)
        return spent_s

    def _report(self) -> dict[str, Any]:
        state = self._simulation.state
        return {
            "step": state.step,
            "time": state.time,
            "v_pu": state.v_pu.round(5),
            "figures": figures_of(state.v_pu, state.p_kw, state.q_kvar, state.loss_kw),
            "totals": totals_of(self._simulation.totals),
        }
