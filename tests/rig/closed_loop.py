"""A scenario played under its controller, keeping all that was said."""

from dataclasses import dataclass, field

from rig.scenarios import simulate
from voltroom_controllers.registry import make_controller
from voltroom_controllers.schedule import DecisionSchedule


@dataclass
class Played:
    model: object
    summary: dict = None
    states: list = field(default_factory=list)
    answers: list = field(default_factory=list)  # to each state but the last, or in each period
    events: list = field(default_factory=list)

    @property
    def last(self):
        return self.states[-1]

    @property
    def why(self):
        return self.answers[-1].why

    @property
    def spent_kwh(self):
        return self.summary["loss_kwh"] + self.summary["curtailed_kwh"]


def played(tables, believing=lambda model: model, receiving=lambda state: state, sending=None):
    """The three functions may spoil the controller's model, its states and its setpoints."""
    simulation = simulate(tables)
    controller = make_controller(simulation.scenario.controller, believing(simulation.model))
    run = Played(simulation.model, states=[simulation.state])
    schedule = DecisionSchedule(simulation.scenario.controller.period_s, simulation.model.step_s)
    while not simulation.finished:
        if schedule.is_due(simulation.state.step):
            setpoints = schedule.answer(controller, receiving(simulation.reported)).message()
            run.answers.append(setpoints)
            simulation.apply(sending(setpoints) if sending else setpoints)
        run.states.append(simulation.advance())
    run.events, run.summary = simulation.take_events(), simulation.totals.summary()
    return run
