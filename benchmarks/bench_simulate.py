"""`simulate` beside `compare`, on the same day. Target: within 1.3 times its time.

Then its peak memory on 1,000 buses, which should grow only by the quantities that were asked for.
"""

import gc
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

from networks import cloudy_noon
from timing import spread, verdict
from voltroom import compare, load_scenario, simulate
from voltroom_simulator.scenario.settings import Scenario

STEPS, ROUNDS = 4000, 7


def cpu_s(work: Callable[[], object]) -> float:
    started_s = time.process_time()
    work()
    return time.process_time() - started_s


def peak_mb(work: Callable[[], object]) -> float:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main() -> None:
    for name, delay_s in (("ieee1547", 0), ("ieee1547", 1), ("optimal", 1)):
        scenario = load_scenario("demo", {"steps": STEPS, "inverters.delay_s": delay_s})
        ours, peer = partial(simulate, scenario, name), partial(compare, scenario, [name])
        ours(), peer()
        gc.freeze()
        ratios = [cpu_s(ours) / cpu_s(peer) for _ in range(ROUNDS)]
        is_met = sorted(ratios)[ROUNDS // 2] <= 1.3
        print(f"{name}, delay {delay_s} s: ours / compare = {spread(ratios)}, {verdict(is_met)}")
    with tempfile.TemporaryDirectory() as folder:
        memory(Scenario.model_validate(cloudy_noon(Path(folder), 1000, 20)))


def memory(large: Scenario) -> None:
    for quantities, columns in ((["pv.p_kw"], len(large.pv)), (["bus.v_pu"], 1000)):
        short, long = (
            peak_mb(partial(simulate, large, "none", {"steps": steps}, quantities=quantities))
            for steps in (1000, 3000)
        )
        held_mb = 2000 * 8 * (columns + 1) / 1e6  # with the times
        print(f"{quantities}: 2,000 steps add {long - short:.2f} MB, and hold {held_mb:.2f} MB")


if __name__ == "__main__":
    main()
