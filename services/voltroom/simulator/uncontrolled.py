"""The same day without control, played beside the real one in time that the real one can spare."""

import time
from collections import deque
from contextlib import suppress
from typing import Any

from voltroom.messages.insight import figures_of, totals_of
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.scenario.actions import Action
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.simulation import Simulation

_LOCKSTEP_SHARE = 0.2  # of the wall time
_MOST_CREDIT_S = 0.05
_MOST_STEPS_AT_ONCE = 20
_BREATH_S = 0.002  # between its steps, for messages to pass


class UncontrolledDay:
    """Where its steps are too dear it falls behind, and `report` says at which step it is."""

    def __init__(self, scenario: Scenario) -> None:
        self._simulation = Simulation(scenario, uncontrolled=True)
        self._actions: deque[tuple[int, Action]] = deque()
        self._cost_s = 0.0  # of a step, in CPU time, which a busy machine does not inflate
        self._credit_s, self._credited_s = _MOST_CREDIT_S, time.monotonic()
        self.report = self._report()

    def follow(self, step: int, action: Action) -> None:
        """The real feeder had this done to it after this step."""
        self._actions.append((step, action))
        self._act_on_those_due()  # now if it can, while the clock allows for reading a file

    def keep_up(self, step: int, spare_s: float | None) -> None:
        """Just before `step` is published. With no limit given, it takes a share of the time."""
        now_s = time.monotonic()
        earned_s, self._credited_s = _LOCKSTEP_SHARE * (now_s - self._credited_s), now_s
        self._credit_s = min(self._credit_s + earned_s, _MOST_CREDIT_S + self._cost_s)
        for _ in range(_MOST_STEPS_AT_ONCE):
            left_s = self._credit_s if spare_s is None else spare_s - (time.monotonic() - now_s)
            if not self._is_behind(step) or self._cost_s > left_s:
                return
            spent_s = self._advance()
            self._credit_s -= spent_s if spare_s is None else 0.0

    def use_pause(self, step: int, wait_s: float | None) -> float | None:
        """Take one step if it fits well within the wait. Returns how long to sleep then."""
        if not self._is_behind(step) or (wait_s is not None and wait_s < 2 * self._cost_s + 0.005):
            return wait_s
        self._advance()
        return _BREATH_S

    def _is_behind(self, step: int) -> bool:
        return self._simulation.state.step < step and not self._simulation.finished

    def _act_on_those_due(self) -> None:
        while self._actions and self._actions[0][0] <= self._simulation.state.step:
            with suppress(InputError):  # such as a file that has gone since
                self._simulation.act(self._actions.popleft()[1])

    def _advance(self) -> float:
        started_s = time.thread_time()
        self._simulation.advance()
        self._simulation.take_events()
        self.report = self._report()
        spent_s = time.thread_time() - started_s
        self._act_on_those_due()
        # One slow step, as when code is first loaded, must not bar all later ones.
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
