"""The one closed loop. Offline, its numbers are those of lockstep."""

from collections.abc import Callable, Iterator
from typing import Any

from voltroom_controllers.alerts import AlertLog
from voltroom_controllers.base import Controller
from voltroom_controllers.schedule import DecisionSchedule
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.model.events import Event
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

    The controller answers each reported state, or one in each `period_s`, which is by default the
    scenario's. With no controller the caller applies setpoints between states, as a live service
    does with those from the network. `on_event` takes each step's events, the controller's alerts
    among them; with None they are left for the caller.
    """
    period_s = period_s or simulation.scenario.controller.period_s or 0.0
    schedule = DecisionSchedule(period_s, simulation.model.step_s)
    alerts = AlertLog(schedule.steps)
    yield simulation.state
    while not simulation.finished:
        if controller and schedule.is_due(simulation.state.step):
            simulation.apply(setpoints := schedule.answer(controller, simulation.reported))
            if setpoints.alerts or alerts.last_held:
                simulation.add_events(alerts.events(simulation.state.step, setpoints.alerts))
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
