"""What every controller is: built from a model, then asked once for each state."""

from collections.abc import Callable
from typing import Protocol, TypeVar

from numpy.linalg import LinAlgError

from voltroom_simulator.base.errors import NoSolutionError
from voltroom_simulator.model.curve_table import Order
from voltroom_simulator.model.setpoints import Setpoints
from voltroom_simulator.model.state import State

_Decision = TypeVar("_Decision")


class Controller(Protocol):
    """It may also have `compute(state)`: the same decision in a form that is quicker to make."""

    def decide(self, state: State) -> Setpoints:
        """The answer to a solved state. The caller fills in `run` and `step`."""
        ...


def answer(controller: Controller, state: State, run: str | None = None) -> Setpoints:
    """The controller's answer, addressed. With no voltages, or no solution, it is empty."""
    return _asked(controller.decide, state).model_copy(update={"run": run, "step": state.step})


def order(controller: Controller, state: State) -> Order:
    """The same answer for a simulation in this process, which needs no message."""
    return _asked(getattr(controller, "compute", controller.decide), state)


def _asked(decide: Callable[[State], _Decision], state: State) -> _Decision | Setpoints:
    try:
        return decide(state) if state.solved else Setpoints()
    except (NoSolutionError, LinAlgError) as error:
        alert = f"The controller has no new setpoints: {error}."
        return Setpoints(why={"alerts": {"no_decision": alert}})
