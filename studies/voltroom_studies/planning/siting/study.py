"""`study site`: the buses ranked, each with its best plant and that plant's payback."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from voltroom_simulator.arrays import FloatArray, IntArray
from voltroom_simulator.errors import InputError
from voltroom_simulator.stability.indices import branch_name
from voltroom_studies.closed_loop import Progress
from voltroom_studies.planning.economics import payback
from voltroom_studies.planning.limits import LIMIT_WORDS
from voltroom_studies.planning.network import Network
from voltroom_studies.planning.options import checked_options
from voltroom_studies.planning.setting import Setting, ids_of, new_plant, with_plants, write_answer
from voltroom_studies.planning.siting.judging import FIGURES, LIMITS, Judge
from voltroom_studies.planning.siting.moments import Moments, daylight, peak_in_full_sun
from voltroom_studies.planning.siting.options import SiteOptions, Variant
from voltroom_studies.planning.siting.sweep import Ranking, Sweep, with_one_more
from voltroom_studies.planning.workers import Workers
from voltroom_studies.subject import Subject

# What decides between plants at one site. But for "vsi", it also ranks the sites.
MEASURES = dict.fromkeys(("voltage", "vsi"), "v_rms_deviation_pu") | {
    "pqvsi": "pqvsi",
    "moi": "moi",
}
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
    setting = Setting(feeder, overrides, asked, daily=asked.is_daily)
    setting.check_outputs(out, report)
    network, candidates = Network(setting), setting.sites()
    if len(candidates) < asked.plants:
        raise InputError(f"{asked.plants} plants need as many buses, and have {len(candidates)}.")
    if asked.is_daily or out:
        setting.choose_clearest_day()
    moments = (
        daylight(setting, network, asked.step_s) if asked.is_daily else peak_in_full_sun(network)
    )
    judge = Judge(setting, network, moments)
    variants = asked.variants(setting.peak_load_kw, network.source_pu)
    workers = Workers(client, progress)
    sweep = Sweep(judge, workers, variants, MEASURES[asked.by], moments.load_kva.size)
    rows = _Rows(asked, network, moments, variants)

    result: dict[str, Any] = {"by": asked.by, "weather": moments.description}
    rankings = [sweep.rank(candidates[:, None])]
    if asked.by == "vsi":
        vsi, result["collapse_load_scale"] = network.vsi_near_collapse()
        order = np.argsort(vsi[rankings[0].sites[:, 0]], kind="stable")
        rankings = [singles := rankings[0].in_order(order)]
        rankings += [sweep.rank(singles.sites[:count].T) for count in range(2, asked.plants + 1)]
        ranking = [
            row | {"vsi": float(vsi[bus])}
            for row, (bus,) in zip(rows.best(singles), singles.sites, strict=True)
        ]
    else:
        for count in range(2, asked.plants + 1):
            sites, are_all = with_one_more(rankings[-1].sites, candidates)
            rankings.append(sweep.rank(sites))
            if not are_all:
                setting.notes.append(f"Sets of {count} buses were built on the best smaller sets.")
        ranking = rows.best(rankings[-1], _MOST_SETS_LISTED if asked.plants > 1 else None)

    last, by_plants = rankings[-1], [rows.best(each, 1)[0] for each in rankings]
    answer, limit = by_plants[-1], by_plants[-1]["limit"]
    result |= {
        "conclusion": _conclusion(answer),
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
        variant, count = variants[last.best_variant[0]], asked.plants
        alike = variant.size_kw / count, asked.model, variant.command
        plants = (
            new_plant(bus, *alike, rated_kva=variant.rated_kva / count) for bus in answer["buses"]
        )
        write_answer(with_plants(setting.scenario, plants), out, result["conclusion"])
    if report:
        from voltroom_studies.planning.siting.report import write_siting

        write_siting(Path(report), setting.scenario.feeder_name, result, rows.best(rankings[0]))
    return result


class _Rows:
    """Arrays of figures as a result's rows."""

    def __init__(
        self, asked: SiteOptions, network: Network, moments: Moments, variants: list[Variant]
    ) -> None:
        self._prices, self._feeder = asked.prices, network.feeder
        self._times, self._variants = moments.times, variants

    def best(self, ranking: Ranking, most: int | None = None) -> list[dict[str, Any]]:
        sets = zip(*(each[:most] for each in ranking), strict=True)
        return [self.row(sites, best, figures[best]) for sites, figures, best in sets]

    def row(self, sites: IntArray, which: int, figures: FloatArray) -> dict[str, Any]:
        buses, variant = ids_of(self._feeder, sites), self._variants[which]
        return {
            "bus": buses[0],
            "buses": buses,
            **variant._asdict(),
            "rated_kva": variant.rated_kva,
            **self.figures(figures),
            **payback(self._prices, variant.size_kw, variant.rated_kva),
        }

    def figures(self, figures: FloatArray) -> dict[str, Any]:
        named: dict[str, Any] = {
            name: float(value) if np.isfinite(value) else None
            for name, value in zip(FIGURES, figures, strict=True)
        }
        step, branch = int(named.pop("pqvsi_step")), named["pqvsi_branch"]
        return named | {
            "loading_pct": named["loading_pct"] or None,
            "pqvsi_time": self._times[step].isoformat() if self._times else None,
            "pqvsi_branch": None if branch is None else branch_name(self._feeder, int(branch)),
            "limit": LIMITS[int(named["limit"])],
        }


def mode_in_words(row: Mapping[str, Any]) -> str:
    if row["hold_v_pu"]:
        return f"holding {row['hold_v_pu']:g} pu"
    return f"power factor {row['power_factor']:g}"


def _conclusion(best: Mapping[str, Any]) -> str:
    several = len(best["buses"]) > 1
    where = f"{'shared between buses' if several else 'at bus'} {', '.join(best['buses'])}"
    plant = f"{best['size_kw']:,g} kW {where}, {mode_in_words(best)}"
    if best["limit"]:
        return f"No answer: the best plant, {plant}, is stopped by {LIMIT_WORDS[best['limit']]}."
    years = best["payback_years"]
    return f"Best: {plant}." + (f" It repays its cost in {years:.1f} years." if years else "")
