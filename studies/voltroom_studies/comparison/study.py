"""The same day under several controllers."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from voltroom_controllers.own_class import OwnClass
from voltroom_simulator.analysis.totals import Summary
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.model.events import Event
from voltroom_simulator.scenario.reading import ScenarioSource
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.simulation import Simulation
from voltroom_studies.closed_loop.candidate import Candidate
from voltroom_studies.closed_loop.day_trace import DayTrace
from voltroom_studies.closed_loop.play import Progress, play, steps_of
from voltroom_studies.closed_loop.subject import scenario_to_play
from voltroom_studies.comparison.verdicts import judged_offline
from voltroom_studies.reporting.results import OutputPath

NOTED_EVENTS = (
    "input_note",
    "curve_hunts",
    "curve_refused",
    "setpoints_clipped",
    "setpoints_ignored",
)


def compare(
    scenario: ScenarioSource,
    controllers: Sequence[str | OwnClass],
    progress: Progress | None = None,
    note: Callable[[str], None] = warnings.warn,
    report: OutputPath = None,
    overrides: Mapping[str, Any] = {},
) -> dict[str, Summary]:
    """The summary of the same day under each controller: a name, "module:Class" or a class.

    If the scenario has an `[expect]` table, each summary also has `passed` and `expectations`.
    `note` is called with anything that was assumed about the inputs, such as a filled gap.
    `report` is where to write an HTML report, if anywhere.
    """
    scenario = scenario_to_play(scenario, overrides)
    candidates = _by_name(controllers)
    summaries: dict[str, Summary] = {}
    traces: dict[str, DayTrace] = {}
    noted: set[tuple[str, str]] = set()

    def note_once(event: Event) -> None:
        is_general = event.kind == "input_note"
        subject = event.kind, event.message if is_general else name
        if event.kind in NOTED_EVENTS and subject not in noted:
            noted.add(subject)
            note(event.message if is_general else f"Under {name}: {event.message}")

    for name, candidate in candidates.items():
        simulation = simulation_under(candidate, scenario, note)
        steps, traces[name] = steps_of(simulation), DayTrace(simulation)
        with candidate.controlling(simulation) as controller:
            for state in play(simulation, controller, note_once):
                if report:
                    traces[name].add(state)
                if progress and (state.step % 100 == 0 or state.step + 1 == steps):
                    progress(name, state.step + 1, steps)
        summary = simulation.totals.summary()
        summaries[name] = summary | judged_offline(scenario.expect, summary)
    if report:
        from voltroom_studies.comparison.report import comparison_report

        comparison_report(scenario, summaries, traces).write(report)
    return summaries


def simulation_under(
    candidate: Candidate, scenario: Scenario, note: Callable[[str], None]
) -> Simulation:
    """A simulation for the candidate to control. `curves` gets its curves designed if need be."""
    scenario = candidate.scenario_for(scenario)
    if scenario.controller.name == "curves":
        from voltroom_studies.curve_design.study import with_curves

        scenario = with_curves(scenario, note)
    return Simulation(scenario)


def _by_name(controllers: Sequence[str | OwnClass]) -> dict[str, Candidate]:
    found: dict[str, Candidate] = {}
    for candidate in map(Candidate, dict.fromkeys(controllers)):
        if found.setdefault(candidate.name, candidate) is not candidate:
            raise InputError(f'two controllers are named "{candidate.name}". Rename a class.')
    return found
