"""Real time under `optimal`, with simulator, controller and recorder as separate processes.

On 33 buses at 20 ms, 99 % of steps must be on time and answered before the next. On 10,000 buses
with 1,000 inverters at 1 s, no step may be late in five minutes, 99 % of setpoints must come within
a step, and all must fit in 1 GB. A step is late when its state is half a step behind the clock.
"""

import argparse
import time
from typing import Any

from deployment import Deployment, Timeliness, costs, deployment, percentiles_ms, timeliness
from networks import CLOUDY_IEEE33, cloudy_noon
from timing import verdict


def play(
    services: Deployment, tables: dict[str, Any], seconds: float, with_influx: bool
) -> tuple[Timeliness, float]:
    """Prints the figures, and returns them with the megabytes of all but InfluxDB."""
    steps = round(seconds / tables["step_s"])
    influx = services.influx() if with_influx else None
    shipping = ("--influx", influx.url) if influx else ()
    recorder = services.ready("record", "bench", "--data-dir", services.folder, *shipping)
    services.ready("control", "bench")
    watcher = services.watch("voltroom/bench/state", "voltroom/bench/setpoints")
    flags = "--speed", 1, "--steps", steps + 1, "--controller", "optimal"
    simulator, samples = services.simulate("bench", tables, *flags), []
    while simulator.popen.poll() is None:
        if watcher.received and "simulate" in (now := costs()):
            samples.append((time.monotonic(), now))
        time.sleep(0.5)
    assert simulator.result()["steps"] == steps + 1
    if influx:
        (stored,) = influx.rows("SELECT count(loss_kw) FROM feeder")
        print(f"  {stored['count']:,} states were in InfluxDB when the run ended")
    recorder.stop()
    (run,) = services.shell("runs", "--json", "--data-dir", services.folder).result()["runs"]
    kept = timeliness(watcher)
    print(f"  {steps:,} steps, {kept.late_steps} late; {run['steps']:,} states are in the journal")
    print(f"  {kept.answered_before_the_next / steps:.2%} answered before the next")
    print(f"  Jitter             {percentiles_ms(kept.lags_s)}")
    print(f"  State to setpoints {percentiles_ms(kept.latencies_s)}")
    (first_s, first), (last_s, last) = samples[0], samples[-1]
    most_mb = {name: max(each[name].resident_mb for _, each in samples) for name in first}
    for name, mb in most_mb.items():
        cores = (last[name].cpu_s - first[name].cpu_s) / (last_s - first_s)
        print(f"  {name:<10} {cores:4.0%} of a core, {mb:4.0f} MB at most")
    return kept, sum(mb for name, mb in most_mb.items() if name != "influxd")


def small_and_quick(seconds: float, with_influx: bool) -> None:
    print("33 buses, 6 inverters, a step of 20 ms", flush=True)
    with deployment() as services:
        kept, _ = play(services, CLOUDY_IEEE33 | {"step_s": 0.02}, seconds, with_influx)
    steps = len(kept.lags_s)
    good = min(steps - kept.late_steps, kept.answered_before_the_next)
    print(f"  99 % on time and answered: {verdict(good >= 0.99 * steps)}", flush=True)


def large(seconds: float, with_influx: bool) -> None:
    print("10,000 buses, 1,000 inverters, a step of 1 s", flush=True)
    with deployment() as services:
        tables = cloudy_noon(services.folder, 10_000, 1000, step_s=1)
        kept, total_mb = play(services, tables, seconds, with_influx)
    share = sum(each < 1 for each in kept.latencies_s) / len(kept.latencies_s)
    print(f"  No late step in {seconds:g} s: {verdict(kept.late_steps == 0)}")
    print(f"  {share:.1%} of setpoints within a step: {verdict(share >= 0.99)}")
    print(f"  {total_mb:,.0f} MB for the services and the broker: {verdict(total_mb < 1000)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small-s", type=float, default=60, help="0 leaves that case out")
    parser.add_argument("--large-s", type=float, default=300, help="0 leaves that case out")
    parser.add_argument("--influx", action="store_true", help="ship the journal to an InfluxDB too")
    asked = parser.parse_args()
    print(__doc__.splitlines()[0])
    for case, seconds in ((small_and_quick, asked.small_s), (large, asked.large_s)):
        if seconds:
            case(seconds, asked.influx)


if __name__ == "__main__":
    main()
