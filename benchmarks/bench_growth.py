"""Ten times the buses, or the steps. Targets: at most 12 times the time, and memory stays flat.

This is the simulator alone, from reading its feeder to its summary, with an inverter on its own
curves at every tenth bus, and the stability and harmonic watches on. The time is CPU time.
"""

import statistics
import tempfile
import time
from pathlib import Path
from typing import Any

import psutil

from networks import cloudy_noon
from timing import spread, verdict
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.simulation import Simulation

TARGET, ROUNDS = 12, 5
FLAT_MB = 5


def played(tables: dict[str, Any]) -> Simulation:
    simulation = Simulation(Scenario.model_validate(tables))
    while not simulation.finished:
        simulation.advance()
        simulation.take_events()
    assert simulation.totals.summary()["unsolved_steps"] == 0
    return simulation


def cpu_s(tables: dict[str, Any]) -> float:
    started_s = time.thread_time()
    played(tables)
    return time.thread_time() - started_s


def compare(title: str, less: dict[str, Any], more: dict[str, Any]) -> None:
    pairs = [(cpu_s(less), cpu_s(more)) for _ in range(ROUNDS)]
    ratios = [more_s / less_s for less_s, more_s in pairs]
    less_s, more_s = (statistics.median(side) for side in zip(*pairs, strict=True))
    print(
        f"{title}: {less_s:.3f} s and {more_s:.3f} s, times {spread(ratios)}: "
        f"{verdict(statistics.median(ratios) <= TARGET)}",
        flush=True,
    )


def memory(tables: dict[str, Any], steps: int) -> None:
    simulation, most_mb = Simulation(Scenario.model_validate(tables)), [0.0]
    for step in range(10 * steps):
        simulation.advance()
        simulation.take_events()
        if step % 100 == 0:
            most_mb.append(max(most_mb[-1], psutil.Process().memory_info().rss / 1e6))
    early_mb, late_mb = most_mb[steps // 100], most_mb[-1]
    print(
        f"Most memory in {steps:,} steps {early_mb:.1f} MB, and in {10 * steps:,} steps "
        f"{late_mb:.1f} MB: {verdict(late_mb - early_mb < FLAT_MB)}"
    )


def main() -> None:
    print(__doc__.splitlines()[0])
    with tempfile.TemporaryDirectory() as name:
        of = {
            buses: cloudy_noon(Path(name), buses, buses // 10, step_s=1, steps=300)
            for buses in (100, 1000, 10_000)
        }
        played(of[100])
        # In tenths of a second, so that the sun stays up and all steps are alike.
        brief = of[100] | {"step_s": 0.1}
        memory(brief | {"steps": None}, 10_000)
        compare("100 and 1,000 buses", of[100], of[1000])
        compare("1,000 and 10,000 buses", of[1000], of[10_000])
        compare("2,000 and 20,000 steps", brief | {"steps": 2000}, brief | {"steps": 20_000})


if __name__ == "__main__":
    main()
