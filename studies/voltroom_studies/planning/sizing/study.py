"""`study size`: the sites and sizes with the least mean loss that hold every limit."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from voltroom_simulator.analysis.harmonics.settings import HarmonicSettings
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.model.setpoints import PlantCommand
from voltroom_studies.closed_loop.play import Progress
from voltroom_studies.closed_loop.subject import Subject
from voltroom_studies.planning.base_case import BaseCase, check_outputs, ids_of, write_answer
from voltroom_studies.planning.network import Network
from voltroom_studies.planning.options import checked_options
from voltroom_studies.planning.plants import new_plant, require_a_bus_each, with_plants
from voltroom_studies.planning.sizing.options import MAX_PLANTS, SizeOptions
from voltroom_studies.planning.sizing.results import (
    Findings,
    conclusion_of,
    limit_that_grows,
    limit_that_prevents,
)
from voltroom_studies.planning.sizing.samples import draw_samples
from voltroom_studies.planning.sizing.search import Search
from voltroom_studies.planning.sizing.trial import Design, Trial
from voltroom_studies.planning.workers import Workers
from voltroom_studies.reporting.results import RESULT_VERSION

_SWEEP_POINTS = 20
_FLAT = 1.01  # losses within this factor of the answer's are as good


def study_size(
    feeder: Subject,
    *,
    overrides: Mapping[str, Any] = {},
    out: str | Path | None = None,
    report: str | Path | None = None,
    progress: Progress | None = None,
    client: Any = None,
    **options: Any,
) -> dict[str, Any]:
    """Size new PV by probability, on a feeder or in a scenario.

    Options: buses, plants, candidates, sizes_kw, power_factors, samples, confidence_pct,
    load_sigma_pct, source_sigma_pu, background_pct, pv_spectrum, summation, short_circuit_mva,
    thd_limit_pct, model, existing, capacitors, rating_kva, max_loading_pct. The other arguments
    are as for `study_site`.
    """
    asked = checked_options(SizeOptions, options)
    setting = BaseCase(feeder, overrides, asked, daily=False)
    check_outputs(setting.inputs, out, report)
    network = Network(setting)
    candidates, plants = _candidates(setting, network, asked)
    sizes_kw = asked.sizes_for(setting.peak_load_kw)
    samples, weather = draw_samples(setting, asked)
    harmonics = asked.harmonics_over(setting.scenario.harmonics)
    trial = Trial(network, samples, setting.scenario.band_pu, harmonics, asked)
    workers = Workers(client, progress)

    search = Search(trial, workers, candidates, sizes_kw, network.rows_per_batch)
    each_best = [search.best(plants, factor) for factor in asked.power_factors]
    best = min(each_best, key=search.merit)
    least_loss, rival = _passed_over(search, best)
    line = _line_through(best, asked, sizes_kw)
    no_pv = Design((), (), 1.0)
    shown = list(dict.fromkeys([no_pv, *each_best, least_loss, rival or best, *line]))
    outcomes = dict(zip(shown, workers.map("figures", trial.outcome, shown), strict=True))
    findings = Findings(trial, network.feeder, outcomes[no_pv])
    rows = {design: findings.row(design, outcome) for design, outcome in outcomes.items()}

    holds = rows[best]["feasible"]
    binding = limit_that_grows(outcomes[best], outcomes[rival]) if holds and rival else None
    if holds and not binding and max(best.sizes_kw) == sizes_kw[-1] and len(sizes_kw) > 1:
        binding = "largest_size"
    low_pct, high_pct = rows[best]["held_interval_pct"]
    if low_pct < asked.confidence_pct < high_pct:
        setting.notes.append("It is too near the confidence to be sure: another seed may differ.")
    if holds and (rows[best]["saved_kw"] or 0) < 0:  # None: no solution without the PV
        setting.notes.append("Even this raises the losses: they are least with no new PV.")
    along = (outcomes[design] for design in line)
    obstacle = limit_that_prevents(outcomes[best], along, trial.allowed_failures)
    result = {
        "answer": rows[best] if holds else None,
        "binding_limit": binding,
        "prevented_by": None if holds else obstacle,
        "nearest": None if holds else rows[best],
        "flat_kw": _flat_kw(rows[best], [rows[each] for each in line]) if holds else None,
        "without_limits": rows[least_loss],
        "without_pv": rows[no_pv],
        "by_power_factor": [rows[each] for each in each_best],
        "sweep": [rows[each] for each in line],
        "candidates": ids_of(network.feeder, candidates),
        "exhaustive": search.is_whole(plants),
        "samples": asked.samples,
        "confidence_pct": asked.confidence_pct,
        "seed": setting.scenario.seed,
        "weather": weather,
        "notes": setting.notes,
    }
    conclusion = conclusion_of(result)
    result = {"version": RESULT_VERSION, "conclusion": conclusion, **result}
    if out and holds:
        _write_design(out, setting, asked, best, harmonics, conclusion)
    if report:
        from voltroom_studies.planning.sizing.report import write_sizing

        losses_kw = {"no new PV": outcomes[no_pv].loss_kw, "with it": outcomes[best].loss_kw}
        write_sizing(Path(report), setting.scenario.feeder_name, result, losses_kw)
    return result


def _candidates(setting: BaseCase, network: Network, asked: SizeOptions) -> tuple[list[int], int]:
    """The buses to choose from, and how many to choose."""
    buses = setting.sites()
    if asked.buses is None:
        vsi = network.vsi_near_collapse()[0]
        buses = buses[np.argsort(vsi[buses], kind="stable")[: asked.candidates]]
    plants = asked.plants or (len(buses) if asked.buses else 1)
    require_a_bus_each(plants, buses)
    if plants > MAX_PLANTS:
        raise InputError(f"at most {MAX_PLANTS} plants are sized. Say how many with --plants.")
    return buses.tolist(), plants


def _passed_over(search: Search, best: Design) -> tuple[Design, Design | None]:
    """The least loss were there no limits; and the next better design, which a limit stops."""
    better = [
        design
        for design, verdict in search.verdicts.items()
        if not verdict.holds and search.rough_kw[design] < search.rough_kw[best]
    ]
    if not better:
        return best, None
    better.sort(key=lambda design: search.rough_kw[design])
    in_place = [design for design in better if design.buses == best.buses]
    return better[0], (in_place or better)[-1]


def _line_through(best: Design, asked: SizeOptions, sizes_kw: list[float]) -> list[Design]:
    """The same sites, larger and smaller together."""
    if len(best.buses) == 1:
        far = sizes_kw.index(best.sizes_kw[0]) * 2
        line_kw = sizes_kw if asked.sizes_kw else sizes_kw[: max(far, _SWEEP_POINTS)]
        return [best._replace(sizes_kw=(size_kw,)) for size_kw in line_kw]
    factors = np.arange(1, _SWEEP_POINTS + 1) / (_SWEEP_POINTS / 2)
    scaled_kw = np.outer(factors, best.sizes_kw).round(9).tolist()
    return [best._replace(sizes_kw=tuple(each)) for each in scaled_kw]


def _flat_kw(best: Mapping[str, Any], line: list[dict[str, Any]]) -> list[float]:
    as_good = [
        row["total_kw"]
        for row in (best, *line)
        if row["feasible"] and row["mean_loss_kw"] <= _FLAT * best["mean_loss_kw"]
    ]
    return [min(as_good), max(as_good)]


def _write_design(
    out: str | Path,
    setting: BaseCase,
    asked: SizeOptions,
    best: Design,
    harmonics: HarmonicSettings,
    conclusion: str,
) -> None:
    command = PlantCommand(power_factor=best.power_factor)
    plants = [
        new_plant(bus, size_kw, asked.model, command, rated_kva=round(best.kva_per_kw * size_kw, 6))
        for bus, size_kw in zip(ids_of(setting.feeder, best.buses), best.sizes_kw, strict=True)
    ]
    setting.choose_clearest_day()
    scenario = with_plants(setting.scenario, plants)
    if asked.pv_spectrum:
        own = {plant.id: asked.pv_spectrum for plant in scenario.pv[-len(plants) :]}
        harmonics = harmonics.model_copy(update={"plant_spectra": harmonics.plant_spectra | own})
    if harmonics.model_fields_set:
        scenario = scenario.model_copy(update={"harmonics": harmonics})
    write_answer(scenario, out, conclusion)
