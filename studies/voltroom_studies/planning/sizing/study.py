"""`study size`: the sites and sizes with the least mean loss that satisfy every limit."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from voltroom_simulator.base.errors import InputError
from voltroom_simulator.model.setpoints import PlantCommand
from voltroom_studies.closed_loop.play import Progress
from voltroom_studies.closed_loop.subject import Subject
from voltroom_studies.planning.base_case import BaseCase, check_outputs, ids_of, write_answer
from voltroom_studies.planning.network import Network
from voltroom_studies.planning.options import checked_options
from voltroom_studies.planning.plants import new_plant, require_a_bus_each, with_plants
from voltroom_studies.planning.sizing import results
from voltroom_studies.planning.sizing.evaluator import Design, DesignEvaluator
from voltroom_studies.planning.sizing.options import MAX_PLANTS, SizeOptions
from voltroom_studies.planning.sizing.search import Search
from voltroom_studies.planning.workers import Workers
from voltroom_studies.reporting.results import RESULT_VERSION

_SWEEP_POINTS = 20
_FLAT_RATIO = 1.01
"""Choices of presentation: the sizes that the report plots, and the ratio to the answer's loss
within which another size is reported as equally good.
"""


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
    chosen = checked_options(SizeOptions, options)
    base = BaseCase(feeder, overrides, chosen, daily=False)
    check_outputs(base.inputs, out, report)
    network = Network(base)
    candidates, plants = _candidates(base, network, chosen)
    sizes_kw = chosen.sizes_for(base.peak_load_kw)
    evaluator = DesignEvaluator(base, network, chosen)
    workers = Workers(client, progress)

    search = Search(evaluator, workers, candidates, sizes_kw)
    each_best = [search.best(plants, factor) for factor in chosen.power_factors]
    best = min(each_best, key=search.merit)
    least_loss, next_better = _better_but_infeasible(search, best)
    sweep = _size_sweep(best, chosen, sizes_kw)
    no_pv = Design((), (), 1.0)
    shown = list(dict.fromkeys([no_pv, *each_best, least_loss, next_better or best, *sweep]))
    outcomes = dict(zip(shown, workers.map("figures", evaluator.outcome, shown), strict=True))
    result_rows = results.ResultRows(evaluator, outcomes[no_pv])
    rows = {design: result_rows.row(design, outcome) for design, outcome in outcomes.items()}

    feasible = rows[best]["feasible"]
    binding = (
        results.binding_limit(outcomes[best], outcomes[next_better])
        if feasible and next_better
        else None
    )
    if feasible and not binding and max(best.sizes_kw) == sizes_kw[-1] and len(sizes_kw) > 1:
        binding = "largest_size"
    low_pct, high_pct = rows[best]["held_interval_pct"]
    if low_pct < chosen.confidence_pct < high_pct:
        base.notes.append("It is too near the confidence to be sure: another seed may differ.")
    if feasible and (rows[best]["saved_kw"] or 0) < 0:  # None: no solution without the PV
        base.notes.append("Even this raises the losses: they are least with no new PV.")
    along = (outcomes[design] for design in sweep)
    obstacle = results.preventing_limit(outcomes[best], along, evaluator.allowed_failures)
    result = {
        "answer": rows[best] if feasible else None,
        "binding_limit": binding,
        "prevented_by": None if feasible else obstacle,
        "nearest": None if feasible else rows[best],
        "flat_kw": _flat_range_kw(rows[best], [rows[each] for each in sweep]) if feasible else None,
        "without_limits": rows[least_loss],
        "without_pv": rows[no_pv],
        "by_power_factor": [rows[each] for each in each_best],
        "sweep": [rows[each] for each in sweep],
        "candidates": ids_of(network.feeder, candidates),
        "exhaustive": search.is_exhaustive(plants),
        "samples": chosen.samples,
        "confidence_pct": chosen.confidence_pct,
        "seed": base.scenario.seed,
        "weather": evaluator.weather,
        "notes": base.notes,
    }
    conclusion = results.conclusion_of(result)
    result = {"version": RESULT_VERSION, "conclusion": conclusion, **result}
    if out and feasible:
        _write_design(out, base, chosen, best, conclusion)
    if report:
        from voltroom_studies.planning.sizing.report import write_sizing

        losses_kw = {"no new PV": outcomes[no_pv].loss_kw, "with it": outcomes[best].loss_kw}
        write_sizing(Path(report), base.scenario.feeder_name, result, losses_kw)
    return result


def _candidates(base: BaseCase, network: Network, chosen: SizeOptions) -> tuple[list[int], int]:
    """Return the candidate buses, by default the weakest by bus VSI, and how many to choose."""
    buses = base.sites()
    if chosen.buses is None:
        vsi = network.vsi_near_collapse()[0]
        buses = buses[np.argsort(vsi[buses], kind="stable")[: chosen.candidates]]
    plants = chosen.plants or (len(buses) if chosen.buses else 1)
    require_a_bus_each(plants, buses)
    if plants > MAX_PLANTS:
        raise InputError(f"at most {MAX_PLANTS} plants are sized. Say how many with --plants.")
    return buses.tolist(), plants


def _better_but_infeasible(search: Search, best: Design) -> tuple[Design, Design | None]:
    """Return the best design if there were no limits, and the next better one than `best`."""
    better = [
        design
        for design, verdict in search.verdicts.items()
        if not verdict.is_feasible
        and search.estimated_loss_kw[design] < search.estimated_loss_kw[best]
    ]
    if not better:
        return best, None
    better.sort(key=lambda design: search.estimated_loss_kw[design])
    in_place = [design for design in better if design.buses == best.buses]
    return better[0], (in_place or better)[-1]


def _size_sweep(best: Design, chosen: SizeOptions, sizes_kw: list[float]) -> list[Design]:
    """Return designs at the same sites, with all sizes scaled together."""
    if len(best.buses) == 1:
        count = sizes_kw.index(best.sizes_kw[0]) * 2
        sweep_kw = sizes_kw if chosen.sizes_kw else sizes_kw[: max(count, _SWEEP_POINTS)]
        return [best._replace(sizes_kw=(size_kw,)) for size_kw in sweep_kw]
    factors = np.arange(1, _SWEEP_POINTS + 1) / (_SWEEP_POINTS / 2)
    scaled_kw = np.outer(factors, best.sizes_kw).round(9).tolist()
    return [best._replace(sizes_kw=tuple(each)) for each in scaled_kw]


def _flat_range_kw(best: Mapping[str, Any], sweep: list[dict[str, Any]]) -> list[float]:
    as_good = [
        row["total_kw"]
        for row in (best, *sweep)
        if row["feasible"] and row["mean_loss_kw"] <= _FLAT_RATIO * best["mean_loss_kw"]
    ]
    return [min(as_good), max(as_good)]


def _write_design(
    out: str | Path, base: BaseCase, chosen: SizeOptions, best: Design, conclusion: str
) -> None:
    command = PlantCommand(power_factor=best.power_factor)
    plants = [
        new_plant(
            bus, size_kw, chosen.model, command, rated_kva=round(best.kva_per_kw * size_kw, 6)
        )
        for bus, size_kw in zip(ids_of(base.feeder, best.buses), best.sizes_kw, strict=True)
    ]
    base.choose_clearest_day()
    scenario = with_plants(base.scenario, plants)
    harmonics = chosen.harmonics_overriding(scenario.harmonics)
    if chosen.pv_spectrum:
        own = {plant.id: chosen.pv_spectrum for plant in scenario.pv[-len(plants) :]}
        harmonics = harmonics.model_copy(update={"plant_spectra": harmonics.plant_spectra | own})
    if harmonics.model_fields_set:
        scenario = scenario.model_copy(update={"harmonics": harmonics})
    write_answer(scenario, out, conclusion)
