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
from voltroom_studies.planning.siting.options import MEASURES, SiteOptions, Variant
from voltroom_studies.planning.siting.results import Rows, conclusion_of
from voltroom_studies.planning.siting.sweep import (
    Judge,
    Sweep,
    daylight,
    peak_in_full_sun,
    with_one_more,
)
from voltroom_studies.planning.workers import Workers
from voltroom_studies.reporting.results import RESULT_VERSION

_MOST_SETS_LISTED = 100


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
    asked = checked_options(SiteOptions, options)
    setting = BaseCase(feeder, overrides, asked, daily=asked.is_daily)
    check_outputs(setting.inputs, out, report)
    network, candidates = Network(setting), setting.sites()
    require_a_bus_each(asked.plants, candidates)
    if asked.is_daily or out:
        setting.choose_clearest_day()
    moments = (
        daylight(setting, network, asked.step_s) if asked.is_daily else peak_in_full_sun(network)
    )
    judge = Judge(setting, network, moments)
    variants = asked.variants(setting.peak_load_kw, network.source_pu)
    workers = Workers(client, progress)
    sweep = Sweep(judge, workers, variants, MEASURES[asked.by], moments.load_kva.size)
    rows = Rows(asked, network, moments, variants)

    result: dict[str, Any] = {
        "version": RESULT_VERSION,
        "by": asked.by,
        "weather": moments.description,
    }
    singles = sweep.rank(candidates[:, None])
    if asked.by == "vsi":
        vsi, result["collapse_load_scale"] = network.vsi_near_collapse()
        singles = singles.in_order(np.argsort(vsi[singles.sites[:, 0]], kind="stable"))
        weakest = (singles.sites[:count].T for count in range(2, asked.plants + 1))
        rankings = [singles, *map(sweep.rank, weakest)]
        ranking = [
            row | {"vsi": float(vsi[bus])}
            for row, (bus,) in zip(rows.best(singles), singles.sites, strict=True)
        ]
    else:
        rankings = [singles]
        for count in range(2, asked.plants + 1):
            sites, are_all = with_one_more(rankings[-1].sites, candidates)
            rankings.append(sweep.rank(sites))
            if not are_all:
                setting.notes.append(f"Sets of {count} buses were built on the best smaller sets.")
        ranking = rows.best(rankings[-1], _MOST_SETS_LISTED if asked.plants > 1 else None)

    last, by_plants = rankings[-1], [rows.best(each, 1)[0] for each in rankings]
    answer, limit = by_plants[-1], by_plants[-1]["limit"]
    result |= {
        "conclusion": conclusion_of(answer),
        "answer": None if limit else answer,
        "prevented_by": limit,
        "ranking": ranking,
        "sweep": [rows.row(last.sites[0], *each) for each in enumerate(last.figures[0])],
        "by_plants": by_plants,
        "without_pv": rows.figures(judge.without_pv),
        "prices": asked.prices.model_dump(),
        "notes": setting.notes,
    }
    if out and not limit:
        plants = _plants(variants[last.best_variant[0]], answer["buses"], asked.model)
        write_answer(with_plants(setting.scenario, plants), out, result["conclusion"])
    if report:
        from voltroom_studies.planning.siting.report import write_siting

        write_siting(Path(report), setting.scenario.feeder_name, result, rows.best(singles))
    return result


def _plants(variant: Variant, buses: list[str], model: str) -> list[PlantSettings]:
    each_kw, each_kva = variant.size_kw / len(buses), variant.rated_kva / len(buses)
    return [new_plant(bus, each_kw, model, variant.command, rated_kva=each_kva) for bus in buses]
