"""A design's outcome as figures with confidence intervals, and the limit that binds."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.network.feeder import Feeder
from voltroom_studies.planning.confidence import mean_interval, share_interval
from voltroom_studies.planning.setting import ids_of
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
