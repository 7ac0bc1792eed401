"""A design's outcome as figures with confidence intervals, and the limit that binds."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.network.feeder import Feeder
from voltroom_studies.planning.base_case import ids_of
from voltroom_studies.planning.limits import LIMIT_WORDS
from voltroom_studies.planning.sizing.trial import LIMITS, MEASURES, Design, Outcome, Trial


class Findings:
    def __init__(self, trial: Trial, feeder: Feeder, without_pv: Outcome) -> None:
        self._limits, self._allowed_failures = trial.limits, trial.allowed_failures
        self._feeder, self._without_pv = feeder, without_pv

    def row(self, design: Design, outcome: Outcome) -> dict[str, Any]:
        count = len(outcome.loss_kw)
        limits = {
            name: _held(int(broken.sum()), count)
            for name, broken in zip(LIMITS, outcome.broken.T, strict=True)
        }
        for (name, measure), limit, values in zip(
            MEASURES.items(), self._limits, outcome.measures.T, strict=True
        ):
            level = self._level(values, -1 if name == "low_voltage" else 1)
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

    def _level(self, values: FloatArray, outward: int) -> float | None:
        """What the measure stays within at the confidence. None if samples have no solution."""
        ordered = np.sort(outward * values)  # NaN sorts last, as the worst
        level = outward * ordered[-1 - self._allowed_failures]
        return float(level) if np.isfinite(level) else None


def limit_that_grows(held: Outcome | None, failed: Outcome) -> str:
    """The limit whose failures rise most from one design to the other."""
    before = held.broken.sum(axis=0) if held else 0
    return LIMITS[int(np.argmax(failed.broken.sum(axis=0) - before))]


def limit_that_prevents(
    nearest: Outcome, other_sizes: Iterable[Outcome], allowed_failures: int
) -> str:
    """The limit that no size holds. If each is held at some size, the one that `nearest` breaks."""
    fewest = np.min([each.broken.sum(axis=0) for each in (nearest, *other_sizes)], axis=0)
    if fewest.max() > allowed_failures:
        return LIMITS[int(fewest.argmax())]
    return limit_that_grows(None, nearest)


def _held(failures: int, count: int) -> dict[str, Any]:
    share = 1 - failures / count
    interval = [100 * each for each in share_interval(share, count)]
    return {"held_pct": 100 * (count - failures) / count, "held_interval_pct": interval}


def _mean(name: str, values_kw: FloatArray) -> dict[str, Any]:
    if np.isnan(values_kw).any():  # not one sample has a solution
        return {f"{name}_kw": None, f"{name}_interval_kw": None}
    return {f"{name}_kw": float(values_kw.mean()), f"{name}_interval_kw": mean_interval(values_kw)}


_Z = 1.959964


def mean_interval(values: FloatArray) -> list[float]:
    half = _Z * values.std(ddof=1) / np.sqrt(len(values))
    return [float(values.mean() - half), float(values.mean() + half)]


def share_interval(share: float, count: int) -> list[float]:
    """Wilson's, which stays sensible at a share of 0 or 1."""
    weight = _Z**2 / count
    middle = (share + weight / 2) / (1 + weight)
    half = (weight * share * (1 - share) + weight**2 / 4) ** 0.5 / (1 + weight)
    return [max(0.0, min(middle - half, share)), min(1.0, max(middle + half, share))]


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
