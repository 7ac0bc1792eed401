"""Timing our code beside a peer's, in turns, so that both meet the same machine."""

import statistics
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple


class Race(NamedTuple):
    ours_s: float
    peer_s: float
    ratios: list[float]  # the peer's time over ours, round by round

    def __str__(self) -> str:
        return (
            f"ours {duration(self.ours_s)}, peer {duration(self.peer_s)}: "
            f"peer / ours = {spread(self.ratios)}"
        )


def seconds_per_call(work: Callable[[], object], at_least_s: float = 0.02) -> float:
    calls, started_s = 0, time.perf_counter()
    while (spent_s := time.perf_counter() - started_s) < at_least_s or not calls:
        work()
        calls += 1
    return spent_s / calls


def race(ours: Callable[[], object], peer: Callable[[], object], rounds: int = 21) -> Race:
    """Median times per call, after one call each to warm up."""
    ours(), peer()
    pairs = [(seconds_per_call(ours), seconds_per_call(peer)) for _ in range(rounds)]
    ours_s, peer_s = (statistics.median(side) for side in zip(*pairs, strict=True))
    return Race(ours_s, peer_s, [theirs / own for own, theirs in pairs])


def duration(seconds: float) -> str:
    return f"{seconds * 1e6:,.1f} µs" if seconds < 0.01 else f"{seconds * 1e3:,.1f} ms"


def spread(values: Sequence[float]) -> str:
    low, middle, high = statistics.quantiles(values, n=4, method="inclusive")
    return f"{middle:.3g} (quartiles {low:.3g} to {high:.3g})"


def verdict(is_met: bool) -> str:
    return "met" if is_met else "MISSED"
