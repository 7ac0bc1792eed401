"""`study hosting` with default flags on a utility's feeder, beside OpenDSS's bare solutions.

    python benchmarks/bench_hosting.py [MASTER.dss]

The default is EPRI's J1, from ../shared/opendss. The study runs in one process, and both sides are
timed by CPU time, so the result does not depend on the number of cores.
"""

import resource
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import opendssdirect

from timing import verdict
from voltroom import study_hosting
from voltroom_studies.planning import workers

J1 = Path(__file__).parents[2] / "shared/opendss/J1/Master_withPV.dss"
MOST_SOLUTIONS, MOST_GB = 200_000, 2.0


class BareSolutions:
    """The plain engine at its own tolerance, with controls off and the load moving by 4 %."""

    def __init__(self, master: Path) -> None:
        opendssdirect.Basic.AllowChangeDir(False)
        self._dss = opendssdirect.NewContext()
        self._dss.Commands([f'redirect "{master}"', "set mode=snapshot controlmode=off", "solve"])
        self.count, self.spent_s = 0, 0.0

    def take_a_turn(self, *_: object) -> None:
        started_s = time.process_time()
        for _ in range(50):
            self.count += 1
            self._dss.Solution.LoadMult(0.5 + 0.02 * (self.count % 2))
            self._dss.Solution.Solve()
        self.spent_s += time.process_time() - started_s


def main(master: Path) -> None:
    bare, started_s = BareSolutions(master), time.process_time()
    with TemporaryDirectory() as folder, patch.object(workers, "cores", lambda: 1):
        files = {"out": Path(folder, "hosting.toml"), "report": Path(folder, "hosting.html")}
        result = study_hosting(master, progress=bare.take_a_turn, **files)
    ours_s, each_s = time.process_time() - started_s - bare.spent_s, bare.spent_s / bare.count
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    for mode, row in result["modes"].items():
        print(f"{mode:>14} {row['capacity_kw']:>8,g} kW  {row['limit']} {row['limit_at'] or ''}")
    print(
        f"{master.name}: {ours_s:.0f} s, or {ours_s / each_s:,.0f} bare solutions of "
        f"{1000 * each_s:.2f} ms: {verdict(ours_s <= MOST_SOLUTIONS * each_s)}\n"
        f"Memory, with the peer's model: {peak_gb:.2f} GB: {verdict(peak_gb < MOST_GB)}"
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute() if sys.argv[1:] else J1)
