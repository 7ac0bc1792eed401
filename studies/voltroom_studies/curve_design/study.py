"""The whole design: optima, clusters, curves, and their check against the standard's defaults."""

import math
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from voltroom_controllers.local import designed_curves
from voltroom_controllers.registry import make_controller
from voltroom_simulator.analysis.hunting import Loops
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.model.model import Model
from voltroom_simulator.readers.tables.text import write_text
from voltroom_simulator.scenario.building import assemble
from voltroom_simulator.scenario.controller import FixedCurves
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.simulation import Simulation
from voltroom_studies.closed_loop.day_trace import DayTrace
from voltroom_studies.closed_loop.play import Progress, play, with_controller
from voltroom_studies.curve_design.fitting import Clustering, by_plants, by_points, fit_curve
from voltroom_studies.curve_design.optima import Optima, coarser, find_optima
from voltroom_studies.reporting.results import RESULT_VERSION, OutputPath, Row, check_writable

STEP_S = 60.0
"""The shortest step of a verifying day. A judgement: a design plays nine days, so it is coarse."""

CASE_TITLES = {
    "as_designed": "As designed",
    "light_load": "Load × 0.7",
    "low_source": "Source − 0.02 pu",
    "high_source": "Source + 0.02 pu",
}
_TOTALS = ("out_of_band_s", "v_min_pu", "v_max_pu", "loss_kwh", "curtailed_kwh", "reactive_kvarh")


class Day(NamedTuple):
    """The figures and the trace of one day under fixed curves."""

    figures: dict[str, Any]
    trace: DayTrace

    @property
    def cost(self) -> tuple[float, float]:
        """What designs are ranked by: time out of band, then lost and curtailed energy."""
        energy_kwh = self.figures["loss_kwh"] + self.figures["curtailed_kwh"]
        return self.figures["out_of_band_s"], energy_kwh


def variations(scenario: Scenario) -> dict[str, Scenario]:
    """Days that the curves were not designed on."""
    lighter = scenario.load.model_copy(update={"scale": 0.7 * scenario.load.scale})
    changes: dict[str, dict[str, Any]] = {
        "light_load": {"load": lighter},
        "low_source": {"source_pu": scenario.source_pu - 0.02},
        "high_source": {"source_pu": scenario.source_pu + 0.02},
    }
    return {name: scenario.model_copy(update=change) for name, change in changes.items()}


def verify(scenario: Scenario, curves: FixedCurves | None) -> Day:
    """Play a day under the curves, or under the IEEE 1547 defaults if there are none.

    The oversizing that an inverter needs is √(1 + (Q/P)²) − 1, for its largest |Q| and its rated P.
    Source: Ruangchan 2019.
    """
    name = "curves" if curves else "ieee1547"
    scenario = with_controller(coarser(scenario, STEP_S), name=name, curves=curves)
    simulation = Simulation(scenario)
    plants, trace = simulation.model.plants, DayTrace(simulation)
    head_kvar, most_q_per_kw = -math.inf, 0.0
    for state in play(simulation, make_controller(scenario.controller, simulation.model)):
        trace.add(state)
        if state.solved and state.step:  # state 0 comes before the curves
            head_kvar = max(head_kvar, state.head_kvar)
            most_q_per_kw = max(most_q_per_kw, float(np.abs(state.q_kvar / plants.rated_kw).max()))
    summary = simulation.totals.summary()
    figures = {key: summary[key] for key in _TOTALS}
    figures["peak_head_kvar"] = head_kvar if math.isfinite(head_kvar) else None
    figures["oversizing_pct"] = 100 * (math.hypot(1, most_q_per_kw) - 1)
    return Day(figures, trace)


_RESPONSES_S = (5.0, 7.0, 10.0, 15.0, 20.0, 30.0, 60.0, 90.0)
"""The response times to try. They start at IEEE 1547's default for category B and end at the 90 s
of its slowest type test. The steps between are a judgement.
"""


class Design(NamedTuple):
    """The curves from one way of clustering, and the day that they gave."""

    clustered: str  # "points" or "plants"
    clustering: Clustering
    curves: FixedCurves
    day: Day


def design_curves(
    scenario: Scenario,
    out: OutputPath = None,
    report: OutputPath = None,
    progress: Progress = lambda *_: None,
) -> Row:
    """Fixed Q(U) curves for the scenario's plants, and how they do beside the IEEE 1547 defaults.

    `out` is where to write them for the `curves` controller, and `report` where to write HTML.
    """
    check_writable(out, report)
    if out:
        _refuse_to_replace_other_files(Path(out))
    others = variations(scenario)
    progress("curves", 0, len(others) + 1)
    optima = find_optima(scenario)
    designs = _designs(scenario, optima)
    best = designs[0]
    days = {"as_designed": {"curves": best.day, "ieee1547": verify(scenario, None)}}
    for name, other in others.items():
        progress("curves", len(days), len(others) + 1)
        days[name] = {"curves": verify(other, best.curves), "ieee1547": verify(other, None)}
    if out:
        write_text(Path(out), best.curves.as_toml())
    if report:
        from voltroom_studies.curve_design.report import design_report

        design_report(scenario, optima, designs, days).write(report)
    return {
        "version": RESULT_VERSION,
        "clustered": best.clustered,
        "k": best.clustering.k,
        "elbow": [{"k": k, "sum_of_squares": s} for k, s in best.clustering.sum_of_squares.items()],
        "curves": best.curves.model_dump(mode="json")["curve"],
        "verification": {
            case: {name: day.figures for name, day in both.items()} for case, both in days.items()
        },
    }


def _refuse_to_replace_other_files(out: Path) -> None:
    with suppress(OSError):  # writing it will name the cause
        if out.is_file() and (content := out.read_bytes()) and b"[[curve]]" not in content:
            raise InputError(f"{out} holds no curves, and is left as it is. Give another --out.")


def with_curves(scenario: Scenario, note: Callable[[str], None]) -> Scenario:
    """The scenario, with curves designed for it if it names none."""
    if scenario.controller.curves:
        return scenario
    note("No curves were named, so they are designed on this same day. Name others with --curves.")
    return with_controller(scenario, curves=_designs(scenario, find_optima(scenario))[0].curves)


def _designs(scenario: Scenario, optima: Optima) -> list[Design]:
    """A design for each way of clustering, the better one first."""
    model, designs = assemble(scenario)[1], []
    for clustered, method in (("points", by_points), ("plants", by_plants)):
        clustering = method(optima, scenario.seed)
        curves = _with_stable_response(_fitted(model, optima, clustering), model, scenario)
        designs.append(Design(clustered, clustering, curves, verify(scenario, curves)))
    return sorted(designs, key=lambda design: design.day.cost)


def _fitted(model: Model, optima: Optima, clustering: Clustering) -> FixedCurves:
    """A curve for each cluster that has a plant."""
    curves = []
    for cluster in np.unique(clustering.of_plant):
        inside = clustering.of_point == cluster
        ids = tuple(model.plants.ids[k] for k in optima.plants[clustering.of_plant == cluster])
        curve = fit_curve(optima.v_pu[inside], optima.q_share[inside])
        curves.append(curve.model_copy(update={"plants": ids}))
    return FixedCurves(curve=tuple(curves))


def _with_stable_response(curves: FixedCurves, model: Model, scenario: Scenario) -> FixedCurves:
    """The curves with the shortest response time at which they do not hunt."""
    loops = Loops(model, scenario.controller.inverter_delay_s)
    for response_s in _RESPONSES_S:
        slower = (curve.model_copy(update={"response_s": response_s}) for curve in curves.curve)
        curves = FixedCurves(curve=tuple(slower))
        commands = designed_curves(model, curves).commands
        if loops.culprit([commands.get(plant_id) for plant_id in model.plants.ids]) is None:
            break
    return curves
