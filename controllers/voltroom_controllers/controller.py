"""What every controller is: built from a model, then asked once for each state."""

from typing import Protocol

from voltroom_simulator.inverters.commands import Setpoints
from voltroom_simulator.state import State


class Controller(Protocol):
    def decide(self, state: State) -> Setpoints:
        """The answer to a solved state. The caller fills in `run` and `step`."""
        ...


def answer(controller: Controller, state: State, run: str | None = None) -> Setpoints:
    """The controller's answer, addressed. A state with no voltages gets an empty one."""
    setpoints = controller.decide(state) if state.solved else Setpoints()
    return setpoints.model_copy(update={"run": run, "step": state.step})
