"""The same day under several controllers."""

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

from voltroom_controllers.own_class import OwnClass, OwnController, import_class
from voltroom_controllers.registry import EXTERNAL, check_name, make_controller
from voltroom_simulator.analysis.totals import Summary
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.model.events import Event
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.simulation import Simulation
from voltroom_studies.closed_loop.day_trace import DayTrace
from voltroom_studies.closed_loop.play import Progress, play, steps_of, with_controller

_WORTH_A_NOTE = ("input_note", "curve_hunts", "setpoints_clipped", "setpoints_ignored")


def compare(
    scenario: Scenario,
    controllers: Sequence[str | OwnClass],
    progress: Progress | None = None,
    note: Callable[[str], None] = warnings.warn,
    report: str | Path | None = None,
) -> dict[str, Summary]:
    """The summary of the same day under each controller: a name, "module:Class" or a class.

    `note` hears of anything that was assumed about the inputs, such as a filled gap.
    `report` is where to write an HTML report, if anywhere.
    """
    entrants = _entrants(controllers)
    summaries: dict[str, Summary] = {}
    traces: dict[str, DayTrace] = {}
    noted: set[tuple[str, str]] = set()

    def hear(event: Event) -> None:
        is_general = event.kind == "input_note"
        subject = event.kind, event.message if is_general else name
        if event.kind in _WORTH_A_NOTE and subject not in noted:
            noted.add(subject)
            note(event.message if is_general else f"Under {name}: {event.message}")

    for name, own_class in entrants.items():
        settings = with_controller(scenario, name=EXTERNAL if own_class else name)
        if settings.controller.name == "curves":
            from voltroom_studies.curve_design.study import with_curves

            settings = with_curves(settings, note)
        simulation = Simulation(settings)
        steps, model = steps_of(simulation), simulation.model
        controller = (
            OwnController(name, own_class, model)
            if own_class
            else make_controller(settings.controller, model)
        )
        traces[name] = DayTrace(simulation)
        for state in play(simulation, controller, hear):
            if report:
                traces[name].add(state)
            if progress and (state.step % 100 == 0 or state.step + 1 == steps):
                progress(name, state.step + 1, steps)
        summaries[name] = simulation.totals.summary()
    if report:
        from voltroom_studies.comparison.report import write_comparison

        write_comparison(Path(report), scenario, summaries, traces)
    return summaries


def _entrants(controllers: Sequence[str | OwnClass]) -> dict[str, OwnClass | None]:
    entrants: dict[str, OwnClass | None] = {}
    for name, own_class in map(_entrant, dict.fromkeys(controllers)):
        if name in entrants:
            raise InputError(f'two controllers are named "{name}". Rename a class.')
        entrants[name] = own_class
    return entrants


def _entrant(given: str | OwnClass) -> tuple[str, OwnClass | None]:
    if not isinstance(given, str):
        return given.__name__, given
    if ":" in given:
        return given, import_class(given)
    check_name(given)
    return given, None
