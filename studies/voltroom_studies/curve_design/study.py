"""The whole study: curves by each method, and their check against the standard's defaults."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from voltroom_simulator.base.errors import InputError, suggestion
from voltroom_simulator.base.read_once import caching_reads
from voltroom_simulator.model.model import Model
from voltroom_simulator.readers.tables.text import write_text
from voltroom_simulator.scenario.building import assemble
from voltroom_simulator.scenario.controller import FixedCurves
from voltroom_simulator.scenario.reading import ScenarioSource
from voltroom_simulator.scenario.settings import Scenario
from voltroom_studies.closed_loop.play import Progress, with_controller
from voltroom_studies.closed_loop.subject import scenario_to_play
from voltroom_studies.curve_design.constraints import Stabiliser, by_limits
from voltroom_studies.curve_design.days import Day, affordable, verify
from voltroom_studies.curve_design.fitting import Clustering, by_plants, by_points, fit_curve
from voltroom_studies.curve_design.optima import Optima, find_optima
from voltroom_studies.curve_design.search import GROUP_DAYS, SHARED_DAYS, CurveSearch
from voltroom_studies.reporting.results import RESULT_VERSION, OutputPath, Row, check_writable

Method = Literal["optimise", "kmeans"]

_SEARCH_WORK, _VERIFYING_WORK = 3e6, 5e7
"""The most work in one day of the search, and in one that verifies. They are judgements, which
keep each part of the study to about a minute."""

CASE_TITLES = {
    "as_designed": "As designed",
    "light_load": "Load × 0.7",
    "low_source": "Source − 0.02 pu",
    "high_source": "Source + 0.02 pu",
}


class Fit(NamedTuple):
    """The curves from one way of clustering, and the day that they gave."""

    clustered: str  # "points" or "plants"
    clustering: Clustering
    curves: FixedCurves
    day: Day


class Design(NamedTuple):
    """The curves of the chosen method, the K-means fits with the better first, and the days.

    `days` is by case, and then by "curves" or "ieee1547". `played` is their scenario.
    """

    method: Method
    curves: FixedCurves
    optima: Optima
    fits: list[Fit]
    played: Scenario
    days: dict[str, dict[str, Day]]

    @property
    def how_played(self) -> str:
        delayed = [plant for plant in assemble(self.played)[0].pv if plant.delay_s]
        inverters = "the scenario's delays" if delayed else "inverters that have no delay"
        return f"The days were played in steps of {self.played.step_s:g} s, with {inverters}."


def design_curves(
    scenario: ScenarioSource,
    out: OutputPath = None,
    report: OutputPath = None,
    progress: Progress = lambda *_: None,
    method: Method = "optimise",
    overrides: Mapping[str, Any] = {},
) -> Row:
    """Fixed curves for the scenario's plants, and how they do beside the IEEE 1547 defaults.

    `method` is "optimise", for Q(U) and P(U) that are optimised on the simulated day, or "kmeans",
    for Q(U) by Ruangchan's method. `out` is where to write them for the `curves` controller, and
    `report` where to write HTML.
    """
    if method not in get_args(Method):
        raise InputError(f'unknown method "{method}". {suggestion(method, get_args(Method))}')
    scenario = scenario_to_play(scenario, overrides)
    check_writable(out, report)
    if out:
        _refuse_to_replace_other_files(Path(out))
    with caching_reads({}):
        design = _design(scenario, method, progress)
    if out:
        write_text(Path(out), design.curves.as_toml())
    if report:
        from voltroom_studies.curve_design.report import design_report

        design_report(scenario, design).write(report)
    fit = design.fits[0]
    return {
        "version": RESULT_VERSION,
        "method": method,
        "clustered": fit.clustered,
        "k": fit.clustering.k,
        "elbow": [{"k": k, "sum_of_squares": s} for k, s in fit.clustering.sum_of_squares.items()],
        "curves": design.curves.model_dump(mode="json")["curve"],
        "kmeans": fit.day.figures,
        "verification": {
            case: {name: day.figures for name, day in both.items()}
            for case, both in design.days.items()
        },
        "notes": [design.how_played],
    }


def with_curves(scenario: Scenario, note: Callable[[str], None]) -> Scenario:
    """The scenario, with curves designed for it if it names none."""
    if scenario.controller.curves:
        return scenario
    note("No curves were named, so they are designed on this same day. Name others with --curves.")
    with caching_reads({}):
        return with_controller(scenario, curves=_optimised(scenario, find_optima(scenario)))


def _design(scenario: Scenario, method: Method, progress: Progress) -> Design:
    optimises = method == "optimise"
    total, done = len(CASE_TITLES) + optimises * (SHARED_DAYS + GROUP_DAYS), count(1)
    progress("curves", 0, total)
    optima, played = find_optima(scenario), affordable(scenario, _VERIFYING_WORK)
    fits = _fits(played, optima, _stabiliser(scenario))
    curves = fits[0].curves
    if optimises:
        curves = _optimised(scenario, optima, lambda: progress("curves", next(done), total))
    days: dict[str, dict[str, Day]] = {}
    for name, case in _cases(played).items():
        days[name] = {"curves": verify(case, curves), "ieee1547": verify(case, None)}
        progress("curves", total - len(CASE_TITLES) + len(days), total)
    return Design(method, curves, optima, fits, played, days)


def _cases(scenario: Scenario) -> dict[str, Scenario]:
    """The day itself, and three that the curves were not designed on."""
    lighter = scenario.load.model_copy(update={"scale": 0.7 * scenario.load.scale})
    source_pu = assemble(scenario)[0].source_pu
    return {
        "as_designed": scenario,
        "light_load": scenario.model_copy(update={"load": lighter}),
        "low_source": scenario.model_copy(update={"source_pu": source_pu - 0.02}),
        "high_source": scenario.model_copy(update={"source_pu": source_pu + 0.02}),
    }


def _stabiliser(scenario: Scenario) -> Stabiliser:
    scenario, model, _ = assemble(scenario)
    delays_s = np.array([plant.delay_s or 0.0 for plant in scenario.pv])
    return Stabiliser(model, delays_s, scenario.controller.inverter_delay_s)


def _optimised(
    scenario: Scenario, optima: Optima, on_day: Callable[[], None] = lambda: None
) -> FixedCurves:
    search = CurveSearch(affordable(scenario, _SEARCH_WORK), _stabiliser(scenario), on_day)
    return search.best(optima.v_pu.max(axis=0))


def _fits(scenario: Scenario, optima: Optima, stabiliser: Stabiliser) -> list[Fit]:
    """One for each way of clustering, ranked by time out of band and then by energy."""
    model, fits = stabiliser.model, []
    for clustered, method in (("points", by_points), ("plants", by_plants)):
        clustering = method(optima, scenario.seed)
        curves = _fitted(model, optima, clustering)
        curves = stabiliser.stable(curves) or stabiliser.slowest(curves)
        fits.append(Fit(clustered, clustering, curves, verify(scenario, curves)))

    def rank(fit: Fit) -> tuple[float, float]:
        figures = fit.day.figures
        return figures["out_of_band_s"], figures["loss_kwh"] + figures["curtailed_kwh"]

    return sorted(fits, key=rank)


def _fitted(model: Model, optima: Optima, clustering: Clustering) -> FixedCurves:
    """A curve for each cluster that has a plant, or several if its plants' limits differ."""
    plants, curves = model.plants, []
    for cluster in np.unique(clustering.of_plant):
        inside = clustering.of_point == cluster
        points = optima.v_pu[inside], optima.q_share[inside]
        for alike in by_limits(model, optima.plants[clustering.of_plant == cluster].tolist()):
            curve = fit_curve(*points, model.band_pu[1], plants.curve_limits[alike[0]])
            curves.append(curve.model_copy(update={"plants": tuple(plants.ids[k] for k in alike)}))
    return FixedCurves(curve=tuple(curves))


def _refuse_to_replace_other_files(out: Path) -> None:
    with suppress(OSError):  # writing it will name the cause
        if out.is_file() and (content := out.read_bytes()) and b"[[curve]]" not in content:
            raise InputError(f"{out} holds no curves, and is left as it is. Give another --out.")
