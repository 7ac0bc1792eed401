"""`study hosting`: the capacity of the feeder and of each bus, in each mode."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from voltroom_studies.closed_loop.play import Progress
from voltroom_studies.closed_loop.subject import Subject
from voltroom_studies.planning.base_case import BaseCase, check_outputs, ids_of, write_answer
from voltroom_studies.planning.hosting.capacity import LATENESS_STEP_S, Capacity, Case
from voltroom_studies.planning.hosting.options import HostingOptions
from voltroom_studies.planning.limits import LIMIT_WORDS
from voltroom_studies.planning.options import checked_options
from voltroom_studies.planning.workers import Workers
from voltroom_studies.reporting.results import RESULT_VERSION

MOST_BUSES, MOST_UNBALANCED_BUSES = 60, 8  # unless they are named

Row = dict[str, Any]


def study_hosting(
    feeder: Subject,
    *,
    overrides: Mapping[str, Any] = {},
    out: str | Path | None = None,
    report: str | Path | None = None,
    progress: Progress | None = None,
    client: Any = None,
    **options: Any,
) -> dict[str, Any]:
    """How much new PV a feeder or a scenario can take in each mode, and which limit it meets.

    Options: modes, buses (empty for the feeder's capacity alone), power_factor,
    max_waste_pct, step_s, model, existing, capacitors, rating_kva, max_loading_pct. The other
    arguments are as for `study_site`.
    """
    asked = checked_options(HostingOptions, options)
    setting = BaseCase(feeder, overrides, asked, daily=True)
    check_outputs(setting.inputs, out, report)
    buses = _buses(setting)
    setting.choose_clearest_day()
    capacity = Capacity(setting, asked)
    # The slowest come first, so that no worker is left with one of them at the end.
    cases = [Case(mode, bus) for bus in (None, *buses) for mode in asked.modes]
    cases.sort(key=lambda case: (case.bus is not None, case.mode != "optimal"))
    answers = Workers(client, progress).map("capacities", capacity, cases, in_processes=True)
    rows = dict(zip(cases, answers, strict=True))

    whole = {mode: rows[Case(mode, None)] for mode in asked.modes}
    if not capacity.optimal_holds_loading and whole.get("optimal", {}).get("limit") == "loading":
        setting.notes.append(
            "optimal does not steer for this loading limit. It holds the ratings in a balanced "
            "feeder's own file, at 100 %: see that with --max-loading 100."
        )
    if "optimal" in whole and asked.step_s > LATENESS_STEP_S:
        setting.notes.append(
            "optimal acts one step late, so steps this long understate what it hosts. Use --step "
            "15min or less to compare it with the local modes."
        )
    best = max(whole, key=lambda mode: whole[mode]["capacity_kw"])
    capacity_kw, worth = whole[best]["capacity_kw"], _worth_of_coordination(whole)
    conclusion = _conclusion(best, whole[best], worth)
    result = {
        "version": RESULT_VERSION,
        "conclusion": conclusion,
        "answer": {"mode": best, "capacity_kw": capacity_kw} if capacity_kw else None,
        "prevented_by": None if capacity_kw else whole[best]["limit"],
        "coordination": worth,
        "modes": whole,
        "buses": [
            {"bus": bus, "modes": {mode: rows[Case(mode, bus)] for mode in asked.modes}}
            for bus in buses
        ],
        "without_pv": capacity.without_pv,
        "peak_load_kw": setting.peak_load_kw,
        "weather": capacity.weather,
        "notes": setting.notes,
    }
    if out and capacity_kw:
        write_answer(capacity.scenario(Case(best, None), capacity_kw), out, conclusion)
    if report:
        from voltroom_studies.planning.hosting.report import write_hosting

        write_hosting(Path(report), setting.scenario, result)
    return result


def _buses(setting: BaseCase) -> list[str]:
    feeder, named = setting.feeder, setting.options.buses
    if named is not None:
        return ids_of(feeder, setting.sites()) if feeder.is_balanced else list(named)
    sites = setting.sites()
    buses, most = ids_of(feeder, sites), MOST_BUSES
    if len(sites) > most or not feeder.is_balanced:
        buses = ids_of(feeder, sites[np.argsort(feeder.distance_pu()[sites], kind="stable")])
    if not feeder.is_balanced:  # a plant takes all the phases of its bus
        source = feeder.bus_ids[feeder.source].partition(".")[0]
        whole = dict.fromkeys(node.partition(".")[0] for node in buses)
        buses, most = [bus for bus in whole if bus != source], MOST_UNBALANCED_BUSES
    if len(buses) > most:
        setting.notes.append(
            f"{most} of the {len(buses):,} buses are tried, from near to far. --buses names others."
        )
        return [buses[k] for k in np.linspace(0, len(buses) - 1, most).round().astype(int)]
    return buses


def _worth_of_coordination(whole: Mapping[Any, Row]) -> Row | None:
    local_kw = {mode: row["capacity_kw"] for mode, row in whole.items() if mode != "optimal"}
    if not local_kw or "optimal" not in whole:
        return None
    optimal_kw, best = whole["optimal"]["capacity_kw"], max(local_kw, key=local_kw.__getitem__)
    return {
        "best_local_mode": best,
        "gain_kw": optimal_kw - local_kw[best],
        "gain_over_kw": {mode: optimal_kw - each_kw for mode, each_kw in local_kw.items()},
    }


def _conclusion(best: str, row: Row, worth: Row | None) -> str:
    limit = LIMIT_WORDS[row["limit"]]
    if not row["capacity_kw"]:
        return f"The feeder can host no new PV: {limit} prevents it."
    text = f"The feeder hosts {row['capacity_kw'] / 1000:g} MW under {best}, up to {limit}."
    if not worth:
        return text
    gains_kw, rival = worth["gain_over_kw"], worth["best_local_mode"]
    against = [
        f"{gains_kw[mode] / 1000:+.3g} MW against {mode}"
        for mode in dict.fromkeys(("ieee1547", rival))
        if mode in gains_kw
    ]
    among = ", the best local mode" if len(gains_kw) > 1 else ""
    return f"{text} Coordinated control is worth {' and '.join(against)}{among}."
