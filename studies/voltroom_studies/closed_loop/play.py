"""The one closed loop. Offline, its numbers are those of lockstep."""

from collections.abc import Callable, Iterator
from typing import Any

from voltroom_controllers.base import Controller, answer
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.model.events import Event
from voltroom_simulator.model.setpoints import default_valid_s
from voltroom_simulator.model.state import State
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.simulation import Simulation

Progress = Callable[[str, int, int], None]  # what is being done, how much is done, of how much


def play(
    simulation: Simulation,
    controller: Controller | None = None,
    on_event: Callable[[Event], None] | None = lambda _: None,
    period_s: float = 0.0,
) -> Iterator[State]:
    """Yield the present state, and each later one to the end of the run.

    The controller answers each reported state, or one in each `period_s`. With no controller the
    caller applies setpoints between states, as a live service does with those from the network.
    `on_event` takes each step's events; with None they are left for the caller.
    """
    period_steps = max(1, round(period_s / simulation.model.step_s))
    yield simulation.state
    while not simulation.finished:
        if controller and simulation.state.step % period_steps == 0:
            setpoints = answer(controller, simulation.reported)
            if period_s and not setpoints.valid_s:
                setpoints = setpoints._replace(valid_s=default_valid_s(period_s))
            simulation.apply(setpoints)
        state = simulation.advance()
        if on_event:
            for event in simulation.take_events():
                on_event(event)
        yield state


def with_controller(scenario: Scenario, **settings: Any) -> Scenario:
    controller = scenario.controller.model_copy(update=settings)
    return scenario.model_copy(update={"controller": controller})


def steps_of(simulation: Simulation) -> int:
    if simulation.inputs.steps is None:
        raise InputError("this scenario's weather loops for ever. Give --steps.")
    return simulation.inputs.steps
