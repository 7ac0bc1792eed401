"""From a published state to its paint, and what 20 open connections do to the simulator.

The peer is a bare MQTT subscriber of the same states: no page can be quicker than that.
Run it with Chromium installed: python benchmarks/bench_console.py [FEEDER]
"""

import json
import re
import selectors
import shutil
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import paho.mqtt.client as paho
import psutil
from playwright.sync_api import sync_playwright

ROUND_S = 6
CONNECTIONS = 20

# A task that is queued in an animation frame runs once that frame has been painted.
_TIME_PAINTS = """() => {
  window.delays = [];
  let last = null;
  addEventListener("painted", ({ detail }) => {
    if (detail.step !== last) setTimeout(() => delays.push(Date.now() - 1000 * detail.published_s));
    last = detail.step;
  });
}"""


class Subscriber:
    def __init__(self, port: int) -> None:
        self.delays_ms: list[float] = []
        self.late_steps = 0
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self.client.on_message = self._take
        self.client.connect("127.0.0.1", port)
        self.client.subscribe("voltroom/+/state")
        self.client.loop_start()

    def _take(self, _: object, __: object, message: paho.MQTTMessage) -> None:
        arrived_s, state = time.time(), json.loads(message.payload)
        self.delays_ms.append(1000 * (arrived_s - state["published_s"]))
        self.late_steps = state["late_steps"]


@contextmanager
def demo(flags: list[str]) -> Iterator[tuple[psutil.Process, int, int]]:
    """The running process, with its HTTP and MQTT ports."""
    ports = ["--http-port", "0", "--mqtt-port", "0", "--modbus-port", "0"]
    command = [sys.executable, "-m", "voltroom", "run", "--no-browser", *ports, *flags]
    with tempfile.TemporaryDirectory() as folder:
        process = subprocess.Popen(
            [*command, "--data-dir", folder], stdout=subprocess.PIPE, text=True
        )
        try:
            assert process.stdout
            found = (re.search(r"(?:Console|MQTT) +\S+:(\d+)", line) for line in process.stdout)
            printed = (int(match[1]) for match in found if match)
            http_port, mqtt_port = next(printed), next(printed)
            yield psutil.Process(process.pid), http_port, mqtt_port
        finally:
            process.terminate()
            process.wait()


def time_paints(port: int, subscriber: Subscriber) -> None:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1600, "height": 960})
        page.goto(f"http://127.0.0.1:{port}/")
        page.wait_for_selector("#room[data-step]", timeout=120_000)
        page.wait_for_timeout(2000)
        page.evaluate(_TIME_PAINTS)
        subscriber.delays_ms.clear()
        page.wait_for_timeout(3000 * ROUND_S)
        delays_ms, bare_ms = page.evaluate("delays"), list(subscriber.delays_ms)
        browser.close()
    ours, peer = statistics.median(delays_ms), statistics.median(bare_ms)
    print(
        f"Published to painted: median {ours:.0f} ms, 95th percentile "
        f"{statistics.quantiles(delays_ms, n=20)[-1]:.0f} ms, {len(delays_ms)} of {len(bare_ms)} "
        f"states painted. To a bare subscriber: {peer:.1f} ms; ours / peer = {ours / peer:.1f}"
    )


def hold_open(port: int, count: int) -> None:
    """A quarter of the connections never read, like browsers that have hung."""
    with ExitStack() as stack, selectors.DefaultSelector() as selector:
        for k in range(count):
            client = stack.enter_context(socket.create_connection(("127.0.0.1", port)))
            client.sendall(b"GET /api/stream HTTP/1.1\r\nHost: localhost\r\n\r\n")
            if k % 4:
                selector.register(client, selectors.EVENT_READ)
        ends_s = time.monotonic() + ROUND_S
        while (left_s := ends_s - time.monotonic()) > 0:
            for key, _ in selector.select(left_s):
                assert key.fileobj.recv(1 << 20), "the console hung up"


def count_late_steps(process: psutil.Process, port: int, subscriber: Subscriber) -> None:
    totals = {0: [0.0, 0.0, 0.0], CONNECTIONS: [0.0, 0.0, 0.0]}

    def readings() -> tuple[int, int, float]:
        return subscriber.late_steps, len(subscriber.delays_ms), sum(process.cpu_times()[:2])

    for count in (0, CONNECTIONS) * 3:
        before = readings()
        hold_open(port, count)
        changes = zip(totals[count], before, readings(), strict=True)
        totals[count] = [total + now - was for total, was, now in changes]
    for count, (late, steps, cpu_s) in totals.items():
        print(
            f"{count:2} connections: {late:.0f} of {steps:.0f} steps late, "
            f"{1000 * cpu_s / steps:.1f} ms of CPU a step"
        )


if __name__ == "__main__":
    other_feeder = ["--feeder", sys.argv[1], "--speed", "5"] if sys.argv[1:] else []
    with demo(other_feeder) as (process, http, mqtt):
        peer = Subscriber(mqtt)
        time_paints(http, peer)
        count_late_steps(process, http, peer)
        peer.client.disconnect()
