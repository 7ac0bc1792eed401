"""What `study size` found, in sentences."""

from collections.abc import Mapping
from typing import Any

from voltroom_studies.planning.limits import LIMIT_WORDS


def plants_in_words(row: Mapping[str, Any]) -> str:
    plants = zip(row["sizes_kw"], row["buses"], strict=True)
    words = " + ".join(f"{size_kw:,g} kW at bus {bus}" for size_kw, bus in plants) or "no new PV"
    return words + ("" if row["power_factor"] == 1 else f", power factor {row['power_factor']:g}")


def conclusion_of(result: Mapping[str, Any]) -> str:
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
