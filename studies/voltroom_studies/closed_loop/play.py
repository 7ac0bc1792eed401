"""A scenario under a controller with no network between them. The numbers are lockstep's."""

from collections.abc import Callable, Iterator
from typing import Any

from voltroom_controllers.base import Controller, order
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.model.events import Event
from voltroom_simulator.model.state import State
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.simulation import Simulation

Progress = Callable[[str, int, int], None]  # what is being done, how much is done, of how much


def play(
    simulation: Simulation, controller: Controller, hear: Callable[[Event], None] = lambda _: None
) -> Iterator[State]:
    """Every state of the run, from state 0."""
    yield simulation.state
    while not simulation.finished:
        simulation.follow(order(controller, simulation.reported))
        state = simulation.advance()
        for event in simulation.take_events():
            hear(event)
        yield state


def with_controller(scenario: Scenario, **settings: Any) -> Scenario:
    controller = scenario.controller.model_copy(update=settings)
    return scenario.model_copy(update={"controller": controller})


def steps_of(simulation: Simulation) -> int:
    if simulation.inputs.steps is None:
        raise InputError("this scenario's weather loops for ever. Give --steps.")
    return simulation.inputs.steps
