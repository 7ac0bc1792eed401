"""The findings of `study size`: rows with 95 % confidence intervals, and the limit that binds."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from voltroom_simulator.base.arrays import FloatArray
from voltroom_studies.planning.base_case import ids_of
from voltroom_studies.planning.limits import LIMIT_WORDS
from voltroom_studies.planning.sizing.evaluator import (
    LIMITS,
    MEASURES,
    Design,
    DesignEvaluator,
    Outcome,
)
from voltroom_studies.reporting.results import Row


class ResultRows:
    """Turns a design's outcome into a row of the result."""

    def __init__(self, evaluator: DesignEvaluator, without_pv: Outcome) -> None:
        self._limits, self._allowed_failures = evaluator.limits, evaluator.allowed_failures
        self._feeder, self._without_pv = evaluator.network.feeder, without_pv

    def row(self, design: Design, outcome: Outcome) -> dict[str, Any]:
        count = len(outcome.loss_kw)
        limits = {
            name: _held(int(violated.sum()), count)
            for name, violated in zip(LIMITS, outcome.violated.T, strict=True)
        }
        for (name, measure), limit, values in zip(
            MEASURES.items(), self._limits, outcome.measures.T, strict=True
        ):
            level = self._quantile(values, -1 if name == "low_voltage" else 1)
            if name == "loading" and np.isinf(self._feeder.rating_kva).all():
                level = None
            limits[name] |= {"measure": measure, "at_confidence": level, "limit": float(limit)}
        return {
            "buses": ids_of(self._feeder, design.buses),
            "sizes_kw": list(design.sizes_kw),
            "total_kw": float(sum(design.sizes_kw)),
            "power_factor": design.power_factor,
            **_mean("mean_loss", outcome.loss_kw),
            **_mean("saved", self._without_pv.loss_kw - outcome.loss_kw),
            "feasible": outcome.failures <= self._allowed_failures,
            **_held(outcome.failures, count),
            "limits": limits,
        }

    def _quantile(self, values: FloatArray, sign: int) -> float | None:
        """Return the bound that a measure keeps at the confidence, or None if too few solve."""
        ordered = np.sort(sign * values)  # NaN sorts last, as the worst
        level = sign * ordered[-1 - self._allowed_failures]
        return float(level) if np.isfinite(level) else None


def binding_limit(held: Outcome | None, failed: Outcome) -> str:
    """Name the limit whose failures rise most from one design to the other."""
    before = held.violated.sum(axis=0) if held else 0
    return LIMITS[int(np.argmax(failed.violated.sum(axis=0) - before))]


def preventing_limit(
    nearest: Outcome, other_sizes: Iterable[Outcome], allowed_failures: int
) -> str:
    """Name a limit that no size satisfies, or else the one that `nearest` violates most."""
    fewest = np.min([each.violated.sum(axis=0) for each in (nearest, *other_sizes)], axis=0)
    if fewest.max() > allowed_failures:
        return LIMITS[int(fewest.argmax())]
    return binding_limit(None, nearest)


def _held(failures: int, count: int) -> dict[str, Any]:
    share = 1 - failures / count
    interval = [100 * each for each in share_interval(share, count)]
    return {"held_pct": 100 * (count - failures) / count, "held_interval_pct": interval}


def _mean(name: str, values_kw: FloatArray) -> dict[str, Any]:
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


def conclusion_of(result: Row) -> str:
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
