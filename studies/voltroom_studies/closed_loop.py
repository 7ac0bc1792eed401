"""A scenario under a controller with no network between them. The numbers are lockstep's."""

import warnings
from collections.abc import Callable, Iterator, Sequence

from voltroom_controllers.controller import Controller, answer
from voltroom_controllers.registry import check_name, make_controller
from voltroom_simulator.errors import InputError
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.simulation import Simulation
from voltroom_simulator.state import State
from voltroom_simulator.summary import Summary

Progress = Callable[[str, int, int], None]  # what is being done, how much is done, of how much


def play(simulation: Simulation, controller: Controller) -> Iterator[State]:
    """Every state of the run, from state 0."""
    yield simulation.state
    while not simulation.finished:
        simulation.apply(answer(controller, simulation.reported))
        simulation.take_events()  # or they would pile up
        yield simulation.advance()


def compare(
    scenario: Scenario,
    controllers: Sequence[str],
    progress: Progress | None = None,
    note: Callable[[str], None] = warnings.warn,
) -> dict[str, Summary]:
    """The summary of the same day under each of the named controllers.

    `note` hears of anything that was assumed about the inputs, such as a filled gap.
    """
    for name in controllers:
        check_name(name)
    summaries: dict[str, Summary] = {}
    for name in dict.fromkeys(controllers):
        settings = scenario.controller.model_copy(update={"name": name})
        simulation = Simulation(scenario.model_copy(update={"controller": settings}))
        steps = simulation.conditions.steps
        if steps is None:
            raise InputError("this scenario's weather loops for ever. Give --steps.")
        for text in () if summaries else simulation.conditions.notes:
            note(text)
        for state in play(simulation, make_controller(settings, simulation.model)):
            if progress and (state.step % 100 == 0 or state.step + 1 == steps):
                progress(name, state.step + 1, steps)
        summaries[name] = simulation.tally.summary()
    return summaries
