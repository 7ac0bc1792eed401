"""The same day under several controllers."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext

from voltroom_controllers.own_class import ImportedClass, OwnClass, OwnController
from voltroom_controllers.registry import EXTERNAL, check_name, make_controller
from voltroom_simulator.analysis.totals import Summary
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.model.events import Event
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.simulation import Simulation
from voltroom_studies.closed_loop.day_trace import DayTrace
from voltroom_studies.closed_loop.play import Progress, play, steps_of, with_controller
from voltroom_studies.reporting.results import OutputPath

_NOTED_EVENTS = ("input_note", "curve_hunts", "setpoints_clipped", "setpoints_ignored")


def compare(
    scenario: Scenario,
    controllers: Sequence[str | OwnClass],
    progress: Progress | None = None,
    note: Callable[[str], None] = warnings.warn,
    report: OutputPath = None,
) -> dict[str, Summary]:
    """The summary of the same day under each controller: a name, "module:Class" or a class.

    `note` is called with anything that was assumed about the inputs, such as a filled gap.
    `report` is where to write an HTML report, if anywhere.
    """
    candidates = _by_name(controllers)
    summaries: dict[str, Summary] = {}
    traces: dict[str, DayTrace] = {}
    noted: set[tuple[str, str]] = set()

    def note_once(event: Event) -> None:
        is_general = event.kind == "input_note"
        subject = event.kind, event.message if is_general else name
        if event.kind in _NOTED_EVENTS and subject not in noted:
            noted.add(subject)
            note(event.message if is_general else f"Under {name}: {event.message}")

    for name, own in candidates.items():
        settings = with_controller(scenario, name=EXTERNAL if own else name)
        if settings.controller.name == "curves":
            from voltroom_studies.curve_design.study import with_curves

            settings = with_curves(settings, note)
        simulation = Simulation(settings)
        steps, model = steps_of(simulation), simulation.model
        traces[name] = DayTrace(simulation)
        with own.active() if isinstance(own, ImportedClass) else nullcontext(own) as own_class:
            controller = (
                OwnController(name, own_class, model)
                if own_class
                else make_controller(settings.controller, model)
            )
            for state in play(simulation, controller, note_once):
                if report:
                    traces[name].add(state)
                if progress and (state.step % 100 == 0 or state.step + 1 == steps):
                    progress(name, state.step + 1, steps)
        summaries[name] = simulation.totals.summary()
    if report:
        from voltroom_studies.comparison.report import comparison_report

        comparison_report(scenario, summaries, traces).write(report)
    return summaries


def _by_name(controllers: Sequence[str | OwnClass]) -> dict[str, ImportedClass | OwnClass | None]:
    """Each controller's class, or None for a built-in one. A bad name fails before any run."""
    found: dict[str, ImportedClass | OwnClass | None] = {}
    for given in dict.fromkeys(controllers):
        name = given if isinstance(given, str) else given.__name__
        if name in found:
            raise InputError(f'two controllers are named "{name}". Rename a class.')
        if not isinstance(given, str):
            found[name] = given
        elif ":" in name:
            found[name] = ImportedClass(name)
        else:
            check_name(name)
            found[name] = None
    return found
