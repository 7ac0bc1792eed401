"""What `study site` found, in sentences."""

from collections.abc import Mapping
from typing import Any

from voltroom_studies.planning.limits import LIMIT_WORDS


def mode_in_words(row: Mapping[str, Any]) -> str:
    if row["hold_v_pu"]:
        return f"holding {row['hold_v_pu']:g} pu"
    return f"power factor {row['power_factor']:g}"


def conclusion_of(best: Mapping[str, Any]) -> str:
    several = len(best["buses"]) > 1
    where = f"{'shared between buses' if several else 'at bus'} {', '.join(best['buses'])}"
    plant = f"{best['size_kw']:,g} kW {where}, {mode_in_words(best)}"
    if best["limit"]:
        return f"No answer: the best plant, {plant}, is stopped by {LIMIT_WORDS[best['limit']]}."
    years = best["payback_years"]
    return f"Best: {plant}." + (f" It repays its cost in {years:.1f} years." if years else "")
