"""What every controller is: built from a model, then asked once for each state."""

from typing import Protocol

from numpy.linalg import LinAlgError

from voltroom_simulator.base.errors import NoSolutionError
from voltroom_simulator.model.commands import SetpointArrays
from voltroom_simulator.model.state import State


class Controller(Protocol):
    def decide(self, state: State) -> SetpointArrays:
        """The answer to a solved state. The caller fills in its `step`."""
        ...


def answer(controller: Controller, state: State) -> SetpointArrays:
    """The controller's answer to any state. With no voltages, or no solution, it is empty."""
    try:
        commands, _, *rest = controller.decide(state) if state.solved else _NOTHING
    except (NoSolutionError, LinAlgError) as error:
        alerts = {"no_decision": f"The controller has no new setpoints: {error}."}
        return SetpointArrays(step=state.step, explain=lambda: {"alerts": alerts}, alerts=alerts)
    return SetpointArrays(commands, state.step, *rest)  # type: ignore[arg-type]


_NOTHING = SetpointArrays()
