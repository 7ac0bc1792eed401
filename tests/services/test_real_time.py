import signal
from datetime import datetime

import pytest

from rig.scenarios import steady, write
from rig.waiting import until


def test_steps_keep_their_grid_with_nobody_answering(voltroom, mosquitto, watch, tmp_path):
    watcher = watch(mosquitto.port)
    flags = "--mqtt", mosquitto.url, "--speed", 200, "--steps", 21, "--json"
    voltroom("simulate", write(tmp_path, steady()), *flags).result()
    watcher.first("events", kind="run_ended")
    states = watcher.all("state")
    assert [state["step"] for state in states] == list(range(21))
    first, last = (datetime.fromisoformat(states[k]["time"]) for k in (0, -1))
    assert (last - first).total_seconds() == 200
    assert states[-1]["published_s"] - states[0]["published_s"] > 0.95  # never early


def test_an_impossible_speed_makes_steps_late_and_skips_none(voltroom, tmp_path):
    summary = voltroom.run(write(tmp_path, steady(steps=1500)), "--speed", "1e9").result()
    assert summary["late_steps"] == 1499
    (run,) = voltroom("runs", "--json").result()["runs"]
    assert (run["steps"], run["missing_steps"]) == (1500, 0)


@pytest.mark.parametrize(
    ("number", "speed"), [(signal.SIGINT, "500"), (signal.SIGTERM, "max")], ids=["Ctrl-C", "TERM"]
)
def test_a_signal_stops_cleanly_with_every_published_step_journalled(
    number, speed, voltroom, watch, tmp_path
):
    process = voltroom.run(write(tmp_path, steady()), "--speed", speed)
    watcher = watch(process.mqtt_port)
    until(lambda: len(watcher.all("state")) > 20)
    summary = process.stop(number)
    (run,) = voltroom("runs", "--json").result()["runs"]
    assert run["summary"] == summary
    assert run["steps"] == summary["steps"] < 8640
    assert watcher.all("state")[-1]["step"] < run["steps"]
