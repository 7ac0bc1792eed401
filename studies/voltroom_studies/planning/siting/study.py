"""`study site`: the buses ranked, each with its best plant and that plant's payback."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from voltroom_simulator.devices.pv.settings import PlantSettings
from voltroom_studies.closed_loop.play import Progress
from voltroom_studies.closed_loop.subject import Subject
from voltroom_studies.planning.base_case import BaseCase, check_outputs, write_answer
from voltroom_studies.planning.network import Network
from voltroom_studies.planning.options import checked_options
from voltroom_studies.planning.plants import new_plant, require_a_bus_each, with_plants
from voltroom_studies.planning.siting.options import MEASURES, PlantOption, SiteOptions
from voltroom_studies.planning.siting.results import ResultRows, conclusion_of
from voltroom_studies.planning.siting.sweep import (
    SiteEvaluator,
    Sweep,
    daylight,
    peak_in_full_sun,
    with_one_more,
)
from voltroom_studies.planning.workers import Workers
from voltroom_studies.reporting.results import RESULT_VERSION

_MAX_SETS_LISTED = 100


def study_site(
    feeder: Subject,
    *,
    overrides: Mapping[str, Any] = {},
    out: str | Path | None = None,
    report: str | Path | None = None,
    progress: Progress | None = None,
    client: Any = None,
    **options: Any,
) -> dict[str, Any]:
    """Rank the sites for new PV on a feeder or in a scenario, best first.

    Options: by, plants, buses, sizes_kw, power_factors, hold_v_pu, prices, step_s, model, existing,
    capacitors, rating_kva, max_loading_pct. `overrides` has a scenario's dotted keys. `out` is
    where to write the answer as a scenario, and `client` is a Dask client to run on.
    """
    chosen = checked_options(SiteOptions, options)
    base_case = BaseCase(feeder, overrides, chosen, daily=chosen.is_daily)
    check_outputs(base_case.inputs, out, report)
    network, candidates = Network(base_case), base_case.sites()
    require_a_bus_each(chosen.plants, candidates)
    if chosen.is_daily or out:
        base_case.choose_clearest_day()
    points = (
        daylight(base_case, network, chosen.step_s)
        if chosen.is_daily
        else peak_in_full_sun(network)
    )
    evaluator = SiteEvaluator(base_case, network, points)
    plant_options = chosen.plant_options(base_case.peak_load_kw, network.source_pu)
    workers = Workers(client, progress)
    sweep = Sweep(evaluator, workers, plant_options, MEASURES[chosen.by], points.load_kva.size)
    rows = ResultRows(chosen, network, points, plant_options)

    result: dict[str, Any] = {
        "version": RESULT_VERSION,
        "by": chosen.by,
        "weather": points.description,
    }
    singles = sweep.rank(candidates[:, None])
    if chosen.by == "vsi":
        vsi, result["collapse_load_scale"] = network.vsi_near_collapse()
        singles = singles.in_order(np.argsort(vsi[singles.sites[:, 0]], kind="stable"))
        weakest = (singles.sites[:count].T for count in range(2, chosen.plants + 1))
        rankings = [singles, *map(sweep.rank, weakest)]
        ranking = [
            row | {"vsi": float(vsi[bus])}
            for row, (bus,) in zip(rows.best(singles), singles.sites, strict=True)
        ]
    else:
        rankings = [singles]
        for count in range(2, chosen.plants + 1):
            sites, is_exhaustive = with_one_more(rankings[-1].sites, candidates)
            rankings.append(sweep.rank(sites))
            if not is_exhaustive:
                base_case.notes.append(
                    f"Sets of {count} buses were built on the best smaller sets."
                )
        ranking = rows.best(rankings[-1], _MAX_SETS_LISTED if chosen.plants > 1 else None)

    last, by_plants = rankings[-1], [rows.best(each, 1)[0] for each in rankings]
    answer, limit = by_plants[-1], by_plants[-1]["limit"]
    result |= {
        "conclusion": conclusion_of(answer),
        "answer": None if limit else answer,
        "prevented_by": limit,
        "ranking": ranking,
        "sweep": [rows.row(last.sites[0], *each) for each in enumerate(last.figures[0])],
        "by_plants": by_plants,
        "without_pv": rows.figures(evaluator.without_pv),
        "prices": chosen.prices.model_dump(),
        "notes": base_case.notes,
    }
    if out and not limit:
        plants = _plants(plant_options[last.best_option[0]], answer["buses"], chosen.model)
        write_answer(with_plants(base_case.scenario, plants), out, result["conclusion"])
    if report:
        from voltroom_studies.planning.siting.report import write_siting

        write_siting(Path(report), base_case.scenario.feeder_name, result, rows.best(singles))
    return result


def _plants(option: PlantOption, buses: list[str], model: str) -> list[PlantSettings]:
    each_kw, each_kva = option.size_kw / len(buses), option.rated_kva / len(buses)
    return [new_plant(bus, each_kw, model, option.command, rated_kva=each_kva) for bus in buses]
