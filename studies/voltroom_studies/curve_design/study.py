"""The whole design: optima, clusters, curves, and their check against the standard's defaults."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from voltroom_controllers.local import designed_curves
from voltroom_simulator.analysis.hunting import Loops
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.model.model import Model
from voltroom_simulator.scenario.building import assemble
from voltroom_simulator.scenario.controller import FixedCurves
from voltroom_simulator.scenario.settings import Scenario
from voltroom_studies.closed_loop.play import Progress, with_controller
from voltroom_studies.curve_design.fitting import Clustering, by_plants, by_points, fit_curve
from voltroom_studies.curve_design.optima import Optima, find_optima
from voltroom_studies.curve_design.verification import Day, variations, verify
from voltroom_studies.reporting.results import RESULT_VERSION, check_writable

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
    out: str | Path | None = None,
    report: str | Path | None = None,
    progress: Progress = lambda *_: None,
) -> dict[str, Any]:
    """Fixed Q(U) curves for the scenario's plants, and how they do beside the IEEE 1547 defaults.

    `out` is where to write them for the `curves` controller, and `report` where to write HTML.
    """
    check_writable(out, report)
    if out:
        _refuse_to_replace_other_files(Path(out))
    others = variations(scenario)
    progress("curves", 0, len(others) + 1)
    optima = find_optima(scenario)
    best, *rejected = _designs(scenario, optima)
    days = {"as_designed": {"curves": best.day, "ieee1547": verify(scenario, None)}}
    for name, other in others.items():
        progress("curves", len(days), len(others) + 1)
        days[name] = {"curves": verify(other, best.curves), "ieee1547": verify(other, None)}
    if out:
        try:
            Path(out).write_text(best.curves.as_toml(), encoding="utf-8")
        except OSError as error:
            raise InputError(f"cannot write {out}: {error.strerror}.") from None
    if report:
        from voltroom_studies.curve_design.report import write_design

        write_design(Path(report), scenario, optima, [best, *rejected], days)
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
