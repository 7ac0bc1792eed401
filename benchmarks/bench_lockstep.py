"""A lockstep step beside a bare MQTT round trip of the same size. Target: within 2 times.

ieee33 with six inverters under clouds, in steps of 1 s, with everything on that is on by default.
Both sides are two processes on one Mosquitto, and take turns: the run pauses for the peer.
"""

import json
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from deployment import Deployment, Watcher, deployment, until, write
from networks import CLOUDY_IEEE33
from step_work import seconds_by_part
from timing import duration, spread, verdict

TARGET, ROUNDS, TURN_S = 2.0, 11, 0.7


def act(events: Watcher, name: str, do: str) -> tuple[int, float]:
    """The step at which the simulator did it, and when that was heard."""
    request = str(time.monotonic())
    events.publish(f"voltroom/{name}/actions", {"request": request, "action": {"do": do}})
    received = until(
        lambda: [each for each in events.received if request.encode() in each.payload]
    )[0]
    return json.loads(received.payload)["step"], received.timestamp


def seconds_per_step(events: Watcher, name: str) -> float:
    first, started_s = act(events, name, "resume")
    time.sleep(TURN_S)
    last, ended_s = act(events, name, "pause")
    return (ended_s - started_s) / (last - first)


def sample(port: int, topic: str) -> bytes:
    """The hundredth message, by which time a run is in its stride."""
    watcher = Watcher(port, [topic])
    until(lambda: len(watcher.received) >= 100, 300)
    watcher.close()
    return watcher.received[99].payload


@contextmanager
def bare_pair(services: Deployment, question: bytes, reply: bytes) -> Iterator[Callable[[], float]]:
    script = Path(__file__).with_name("bare_round_trip.py")
    with ExitStack() as held:
        for end, payload in (("answer", reply), ("ask", question)):
            (services.folder / end).write_bytes(payload)
            command = [
                sys.executable,
                script,
                end,
                str(services.broker.port),
                services.folder / end,
            ]
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            process = held.enter_context(subprocess.Popen(command, text=True, **pipes))
            held.callback(process.kill)
            process.stdout.readline()

        def seconds_per_trip() -> float:
            print(TURN_S, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield seconds_per_trip


def through_mosquitto(controller: str) -> None:
    with deployment() as services:
        events = services.watch("voltroom/bench/events")
        services.ready("control", "bench")
        services.simulate("bench", CLOUDY_IEEE33, "--speed", "max", "--controller", controller)
        state = sample(services.broker.port, "voltroom/bench/state")
        setpoints = sample(services.broker.port, "voltroom/bench/setpoints")
        act(events, "bench", "pause")
        with bare_pair(services, state, setpoints) as seconds_per_trip:
            pairs = [(seconds_per_step(events, "bench"), seconds_per_trip()) for _ in range(ROUNDS)]
        assert not events.all("events", kind="timeout")
    ratios = [step_s / trip_s for step_s, trip_s in pairs]
    step_s, trip_s = (statistics.median(side) for side in zip(*pairs, strict=True))
    print(
        f"{controller:>8}, {len(state):,} and {len(setpoints):,} bytes: a step {duration(step_s)}, "
        f"a bare trip {duration(trip_s)}: step / trip = {spread(ratios)}: "
        f"{verdict(statistics.median(ratios) <= TARGET)}",
        flush=True,
    )
    work_s = seconds_by_part(CLOUDY_IEEE33 | {"controller": {"name": controller}})
    parts = ", ".join(f"{part} {each_s * 1e6:.0f}" for part, each_s in work_s.items())
    print(f"{'':>9} Its work with no broker is {duration(sum(work_s.values()))}: {parts}")


def in_one_process(controller: str) -> None:
    with deployment() as services:
        scenario = write(services.folder, CLOUDY_IEEE33)
        flags = "--name", "bench", "--speed", "max", "--controller", controller
        port = services.shell.run(scenario, *flags, "--data-dir", services.folder).mqtt_port
        sample(port, "voltroom/bench/state")
        events = Watcher(port, ["voltroom/bench/events"])
        act(events, "bench", "pause")
        steps_ms = [1e3 * seconds_per_step(events, "bench") for _ in range(ROUNDS)]
        events.close()
    print(f"{controller:>8}, `voltroom run` with journal and console: {spread(steps_ms)} ms a step")


def main() -> None:
    print(__doc__.splitlines()[0])
    for measure in (through_mosquitto, in_one_process):
        for controller in ("ieee1547", "optimal"):
            measure(controller)


if __name__ == "__main__":
    main()
