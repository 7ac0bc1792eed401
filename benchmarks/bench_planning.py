"""The batch solver beside power-grid-model's batch mode. Target: 5 times faster.

Both get the same samples and threads, have the network built beforehand, stop when no voltage moves
by 1e-8 pu, and return only the voltages. The peer has its updates as columns, its fastest form.
Then the peak memory of `study size`, in a process of its own. Target: under 500 MB.
"""

import os
import subprocess
import sys
import time
from functools import partial
from tempfile import TemporaryDirectory

import numpy as np

from bench_power_flow import TOLERANCE_PU, peer_model
from networks import feeder_of
from timing import race
from voltroom_simulator.network.feeder import Feeder
from voltroom_simulator.readers.feeders.loading import load_feeder
from voltroom_simulator.solvers.powerflow.batch import BatchFlow
from voltroom_studies.planning.workers import cores

STUDY = "study size pea51 --buses 38 --sizes 100:2000:100 --samples 5000 --background 15"


def race_batches(feeder: Feeder, samples: int) -> None:
    random, buses = np.random.default_rng(1), len(feeder.bus_ids)
    load_kva = feeder.load_kva * random.normal(1, 0.1, (samples, 1))
    pv_kva = np.zeros_like(load_kva)
    pv_kva[:, feeder.distance_pu().argmax()] = random.uniform(0, feeder.load_kw.sum() / 2, samples)
    source_pu = random.normal(1, 0.015, samples)
    net_va = 1e3 * (load_kva - pv_kva - feeder.fixed_kva)
    updates = {
        "sym_load": {"p_specified": net_va.real.copy(), "q_specified": net_va.imag.copy()},
        "source": {"u_ref": source_pu[:, None]},
    }
    flow, model = BatchFlow(feeder, tolerance_pu=TOLERANCE_PU), peer_model(feeder)
    for threads in sorted({1, cores()}):
        ours = partial(flow.solve, load_kva, pv_kva, source_pu, threads=threads)
        for method in ("iterative_current", "newton_raphson"):
            peer = partial(
                model.calculate_power_flow,
                update_data=updates,
                threading=threads if threads > 1 else -1,
                error_tolerance=TOLERANCE_PU,
                calculation_method=method,
                output_component_types={"node": ["u_pu", "u_angle"]},
            )
            apart_pu = np.abs(np.abs(ours()) - peer()["node"]["u_pu"]).max()
            assert apart_pu < 2 * TOLERANCE_PU, apart_pu
            case = f"{buses:>5} buses, {samples} samples, {threads} thread(s), {method:<17}"
            print(case, race(ours, peer, rounds=9), flush=True)


def measure_study() -> None:
    with TemporaryDirectory() as folder:
        started_s = time.perf_counter()
        command = [sys.executable, "-m", "voltroom", *STUDY.split()]
        with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) as process:
            _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    megabytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    print(f"voltroom {STUDY}: {megabytes:.0f} MB, {time.perf_counter() - started_s:.1f} s")


def main() -> None:
    print(__doc__.splitlines()[0])
    measure_study()  # first, since a child's peak is never below its parent's size at the fork
    race_batches(load_feeder("pea51"), 5000)
    race_batches(feeder_of(1000), 500)


if __name__ == "__main__":
    main()
