"""`study size`: the sites and sizes with the least mean loss that satisfy every limit."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.model.setpoints import PlantCommand
from voltroom_studies.closed_loop.play import Progress
from voltroom_studies.closed_loop.subject import Subject, validated
from voltroom_studies.planning.base_case import (
    BaseCase,
    ids_of,
    new_plant,
    require_a_bus_each,
    with_plants,
    write_answer,
)
from voltroom_studies.planning.limits import LIMIT_WORDS
from voltroom_studies.planning.network import Network
from voltroom_studies.planning.sizing.evaluator import (
    LIMITS,
    MEASURES,
    SIGNS,
    Design,
    DesignEvaluator,
    Outcome,
)
from voltroom_studies.planning.sizing.options import MAX_PLANTS, SizeOptions
from voltroom_studies.planning.sizing.search import Search
from voltroom_studies.planning.workers import Workers
from voltroom_studies.reporting.results import RESULT_VERSION, OutputPath, Row, for_json

_SWEEP_POINTS = 20
_FLAT_RATIO = 1.01
"""Choices of presentation: the sizes that the report plots, and the ratio to the answer's loss
within which another size is reported as equally good.
"""


def study_size(
    feeder: Subject,
    *,
    overrides: Mapping[str, Any] = {},
    out: OutputPath = None,
    report: OutputPath = None,
    progress: Progress | None = None,
    client: Any = None,
    **options: Any,
) -> Row:
    """Size new PV by probability, on a feeder or in a scenario.

    Options: buses, plants, candidates, sizes_kw, power_factors, samples, confidence_pct,
    load_sigma_pct, source_sigma_pu, background_pct, pv_spectrum, summation, short_circuit_mva,
    thd_limit_pct, limits_at, iec61727, model, existing, capacitors, rating_kva, max_loading_pct.
    The other arguments are as for `study_site`.
    """
    chosen = validated(SizeOptions, options)
    base = BaseCase(feeder, overrides, chosen, daily=False)
    base.check_outputs(out, report)
    network = Network(base)
    if chosen.limits_at == "plants":
        base.notes.append("The band and THD are judged at the new plants' buses alone.")
    if not chosen.iec61727:
        base.notes.append("IEC 61727's limits on harmonic currents are not applied.")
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
    rows = {each: _row(evaluator, each, outcomes[each], outcomes[no_pv]) for each in shown}

    feasible, binding = rows[best]["feasible"], None
    if feasible and next_better:
        binding = _binding_limit(outcomes[best], outcomes[next_better])
    elif feasible and max(best.sizes_kw) == sizes_kw[-1] and len(sizes_kw) > 1:
        binding = "largest_size"
    low_pct, high_pct = rows[best]["held_interval_pct"]
    if low_pct < chosen.confidence_pct < high_pct:
        base.notes.append("It is too near the confidence to be sure: another seed may differ.")
    if feasible and (rows[best]["saved_kw"] or 0) < 0:  # None: no solution without the PV
        base.notes.append("Even this raises the losses: they are least with no new PV.")
    along = [outcomes[design] for design in sweep]
    obstacle = _preventing_limit(outcomes[best], along, evaluator.allowed_failures)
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
    conclusion = _conclusion(result)
    result = {"version": RESULT_VERSION, "conclusion": conclusion, **result}
    if out and feasible:
        _write_design(out, base, chosen, best, conclusion)
    if report:
        from voltroom_studies.planning.sizing.report import sizing_report

        losses_kw = {"no new PV": outcomes[no_pv].loss_kw, "with it": outcomes[best].loss_kw}
        sizing_report(base.scenario.feeder_name, result, losses_kw).write(report)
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
    loss_kw = search.estimated_loss_kw
    infeasible = (design for design, verdict in search.verdicts.items() if not verdict.is_feasible)
    better = [design for design in infeasible if loss_kw[design] < loss_kw[best]]
    if not better:
        return best, None
    better.sort(key=lambda design: loss_kw[design])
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


def _flat_range_kw(best: Row, sweep: list[Row]) -> list[float]:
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


def _row(evaluator: DesignEvaluator, design: Design, outcome: Outcome, without_pv: Outcome) -> Row:
    """Describe a design and its outcome, with 95 % confidence intervals."""
    feeder, count = evaluator.network.feeder, len(outcome.loss_kw)
    failures = outcome.violated.sum(axis=0).tolist()
    limits = {name: _held(each, count) for name, each in zip(LIMITS, failures, strict=True)}
    # The bound that each measure keeps at the confidence. NaN sorts last, as the worst.
    bounds = SIGNS * np.sort(SIGNS * outcome.measures, axis=0)[-1 - evaluator.allowed_failures]
    for name, bound, limit in zip(
        MEASURES, for_json(bounds), for_json(evaluator.limits), strict=True
    ):
        limits[name] |= {"measure": MEASURES[name], "at_confidence": bound, "limit": limit}
    if np.isinf(feeder.rating_kva).all():
        limits["loading"]["at_confidence"] = None
    return {
        "buses": ids_of(feeder, design.buses),
        "sizes_kw": list(design.sizes_kw),
        "total_kw": float(sum(design.sizes_kw)),
        "power_factor": design.power_factor,
        **_mean("mean_loss", outcome.loss_kw),
        **_mean("saved", without_pv.loss_kw - outcome.loss_kw),
        "feasible": outcome.failures <= evaluator.allowed_failures,
        **_held(outcome.failures, count),
        "limits": limits,
    }


def _binding_limit(held: Outcome, failed: Outcome) -> str:
    """Name the limit whose failures rise most from one design to the other."""
    return LIMITS[int(np.argmax(failed.violated.sum(axis=0) - held.violated.sum(axis=0)))]


def _preventing_limit(nearest: Outcome, other_sizes: list[Outcome], allowed_failures: int) -> str:
    """Name a limit that no size satisfies, or else the one that `nearest` violates most."""
    failures = np.array([each.violated.sum(axis=0) for each in (nearest, *other_sizes)])
    fewest = failures.min(axis=0)
    return LIMITS[int(np.argmax(fewest if fewest.max() > allowed_failures else failures[0]))]


def _held(failures: int, count: int) -> Row:
    interval = [100 * each for each in share_interval(1 - failures / count, count)]
    return {"held_pct": 100 * (count - failures) / count, "held_interval_pct": interval}


def _mean(name: str, values_kw: FloatArray) -> Row:
    if np.isnan(values_kw).any():  # not one sample has a solution
        return {f"{name}_kw": None, f"{name}_interval_kw": None}
    return {f"{name}_kw": float(values_kw.mean()), f"{name}_interval_kw": mean_interval(values_kw)}


_Z = 1.959964
"""The 97.5 % quantile of the standard normal distribution."""


def mean_interval(values: FloatArray) -> list[float]:
    """Return the 95 % confidence interval of the mean, x̄ ± z s / √n."""
    half = _Z * values.std(ddof=1) / np.sqrt(len(values))
    return [float(values.mean() - half), float(values.mean() + half)]


def share_interval(share: float, count: int) -> list[float]:
    """Return Wilson's 95 % interval for a proportion p of n, which is valid at 0 and 1 too.

    (p + z²/2n ± z √(p (1 − p) / n + z²/4n²)) / (1 + z²/n)
    """
    weight = _Z**2 / count
    middle = (share + weight / 2) / (1 + weight)
    half = (weight * share * (1 - share) + weight**2 / 4) ** 0.5 / (1 + weight)
    return [max(0.0, min(middle - half, share)), min(1.0, max(middle + half, share))]


def plants_in_words(row: Row) -> str:
    plants = zip(row["sizes_kw"], row["buses"], strict=True)
    words = " + ".join(f"{size_kw:,g} kW at bus {bus}" for size_kw, bus in plants) or "no new PV"
    return words + ("" if row["power_factor"] == 1 else f", power factor {row['power_factor']:g}")


def _conclusion(result: Row) -> str:
    best = result["answer"] or result["nearest"]
    if limit := result["prevented_by"]:
        return (
            f"Nothing is feasible: {LIMIT_WORDS[limit]} prevents it. The nearest, "
            f"{plants_in_words(best)}, holds all limits in {best['held_pct']:.1f} % of samples, "
            f"and {result['confidence_pct']:g} % are wanted. With no new PV they hold in "
            f"{result['without_pv']['held_pct']:.1f} %."
        )
    limit = result["binding_limit"]
    return f"Best: {plants_in_words(best)}, with a mean loss of {best['mean_loss_kw']:.4g} kW. " + (
        f"What binds is {LIMIT_WORDS[limit]}." if limit else "No limit binds."
    )
