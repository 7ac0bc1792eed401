"""When a controller decides: at every state, or once in each `period_s`."""

from voltroom_controllers.base import Controller, answer
from voltroom_simulator.model.commands import SetpointArrays
from voltroom_simulator.model.setpoints import default_valid_s
from voltroom_simulator.model.state import State


class DecisionSchedule:
    """Periods are a whole number of steps, and are counted from step 0.

    A decision is due at the first state that is seen of each period, so a controller that joins
    late, or misses a state in real time, does not wait for the next period.
    """

    def __init__(self, period_s: float | None, step_s: float) -> None:
        self.steps = max(1, round((period_s or 0.0) / step_s))
        self._valid_s = period_s and default_valid_s(period_s)
        self._decided_period = -1

    def is_due(self, step: int) -> bool:
        return self.steps == 1 or step // self.steps != self._decided_period

    def answer(self, controller: Controller, state: State) -> SetpointArrays:
        """The controller's answer. Unless it says how long it is valid, it outlasts the period."""
        self._decided_period = state.step // self.steps
        setpoints = answer(controller, state)
        if self._valid_s and not setpoints.valid_s:
            return setpoints._replace(valid_s=self._valid_s)
        return setpoints
