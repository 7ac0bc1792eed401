"""The services as separate processes on a Mosquitto of their own, and what they cost."""

import json
import statistics
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from rig.influx import InfluxDB
from rig.mosquitto import Mosquitto
from rig.processes import Process, Shell
from rig.scenarios import write
from rig.waiting import until
from rig.watcher import Watcher


class Cost(NamedTuple):
    cpu_s: float
    resident_mb: float


class Deployment:
    def __init__(self, folder: Path, held: ExitStack) -> None:
        self.folder, self._held = folder, held
        self.broker = Mosquitto(folder).start()
        held.callback(self.broker.stop)
        self.shell = Shell(folder)
        held.callback(self.shell.close)

    def start(self, service: str, *flags: object) -> Process:
        return self.shell(service, "--json", "--mqtt", self.broker.url, *flags)

    def simulate(self, name: str, tables: dict[str, Any], *flags: object) -> Process:
        scenario = write(self.folder, tables, f"{name}.toml")
        return self.start("simulate", scenario, "--name", name, *flags)

    def ready(self, command: str, name: str, *flags: object) -> Process:
        """Start a controller or a recorder for one feeder, and wait until it listens."""
        service = {"control": "controller", "record": "recorder"}[command]
        status = self.watch(f"voltroom/{name}/status/{service}")
        process = self.start(command, "--name", name, *flags)
        until(lambda: status.all(service, status="up"), 300)
        return process

    def watch(self, *topics: str) -> Watcher:
        watcher = Watcher(self.broker.port, topics)
        self._held.callback(watcher.close)
        return watcher

    def influx(self) -> InfluxDB:
        database = InfluxDB(self.folder)
        self._held.callback(database.stop)
        return database.start()


@contextmanager
def deployment() -> Iterator[Deployment]:
    with tempfile.TemporaryDirectory() as name, ExitStack() as held:
        yield Deployment(Path(name), held)


def by_service() -> Iterator[tuple[str, psutil.Process]]:
    """This benchmark's processes, each with the name of its command or its server."""
    for child in psutil.Process().children():
        with suppress(psutil.Error, IndexError):  # it has ended
            words = child.cmdline()
            yield words[3] if words[1:3] == ["-m", "voltroom"] else Path(words[0]).name, child


def costs() -> dict[str, Cost]:
    """What they have used so far, summed by name."""
    found: dict[str, Cost] = {}
    for name, child in by_service():
        with suppress(psutil.Error):
            cpu, memory = child.cpu_times(), child.memory_info()
            cpu_s, resident_mb = found.get(name, (0.0, 0.0))
            found[name] = Cost(cpu_s + cpu.user + cpu.system, resident_mb + memory.rss / 1e6)
    return found


class Timeliness(NamedTuple):
    """Of every step but the last, which nobody has to answer."""

    late_steps: int
    lags_s: list[float]  # from a step's place on the clock's grid to its state
    latencies_s: list[float]  # from a state to its setpoints; infinite if there were none
    answered_before_the_next: int


def timeliness(watcher: Watcher) -> Timeliness:
    """As heard by a client of its own, which had subscribed to one feeder's two topics."""
    wall_less_monotonic_s = time.time() - time.monotonic()
    states, answered_s = {}, {}
    for message in watcher.received:
        sent = json.loads(message.payload)
        if message.topic.endswith("/state"):
            states[sent["step"]] = sent["published_s"], sent["lag_s"], sent["late_steps"]
        else:
            answered_s.setdefault(sent["step"], message.timestamp + wall_less_monotonic_s)
    steps, never = range(min(states), max(states)), float("inf")
    return Timeliness(
        states[max(states)][2],
        [states[step + 1][1] for step in steps],
        [answered_s.get(step, never) - states[step][0] for step in steps],
        sum(answered_s.get(step, never) < states[step + 1][0] for step in steps),
    )


def percentiles_ms(seconds: Sequence[float]) -> str:
    ordered = sorted(seconds)
    p50, p99 = statistics.median(ordered), ordered[(99 * len(ordered) - 1) // 100]
    return f"p50 {p50 * 1e3:.1f} ms, p99 {p99 * 1e3:.1f} ms, worst {ordered[-1] * 1e3:.1f} ms"
