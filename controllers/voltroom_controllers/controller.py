"""What every controller is: built from a model, then asked once for each state."""

from typing import Protocol

from numpy.linalg import LinAlgError

from voltroom_simulator.errors import NoSolutionError
from voltroom_simulator.inverters.commands import Setpoints
from voltroom_simulator.state import State


class Controller(Protocol):
    def decide(self, state: State) -> Setpoints:
        """The answer to a solved state. The caller fills in `run` and `step`."""
        ...


def answer(controller: Controller, state: State, run: str | None = None) -> Setpoints:
    """The controller's answer, addressed. With no voltages, or no solution, it is empty."""
    try:
        setpoints = controller.decide(state) if state.solved else Setpoints()
    except (NoSolutionError, LinAlgError) as error:
        alert = f"The controller has no new setpoints: {error}."
        setpoints = Setpoints(why={"alerts": {"no_decision": alert}})
    return setpoints.model_copy(update={"run": run, "step": state.step})
