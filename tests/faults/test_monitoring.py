import json
import logging
import socket
import subprocess

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from rig.needs import REPOSITORY, program
from rig.scenarios import steady, write
from rig.waiting import until
from voltroom.process import logs
from voltroom.process.health import METRICS, Health, Histogram, prometheus_text

SERVICES = ("simulator", "controller", "recorder", "console")


def test_run_shows_health_metrics_and_a_json_log(voltroom, mosquitto, watch, tmp_path):
    watcher = watch(mosquitto.port)
    scenario = write(tmp_path, steady(speed=100))
    run = voltroom.run(scenario, "--mqtt", mosquitto.url, "--log-format", "json")
    http = httpx.Client(base_url=run.monitor_url, trust_env=False, timeout=60)
    assert http.base_url.host == "127.0.0.1"
    watcher.first("state", step=5)
    watcher.publish("voltroom/ieee33/setpoints", "nonsense")
    refusal = watcher.first("events", kind="setpoints_refused")
    assert http.get("healthz").json()["faults"] == {name: [] for name in SERVICES}

    def scraped():
        families = text_string_to_metric_families(http.get("metrics").text)
        return {(s.name, *sorted(s.labels.values())): s.value for f in families for s in f.samples}

    until(lambda: scraped()["voltroom_answer_latency_seconds_count", "simulator"])
    found = scraped()
    steps = found["voltroom_steps_total", "simulator"]
    assert steps > 5 and found["voltroom_refusals_total", "simulator"] == 1
    assert found["voltroom_step_lag_seconds_bucket", "+Inf", "simulator"] == steps - 1
    assert found["voltroom_feeders", "controller"] == found["voltroom_feeders", "console"] == 1
    assert found["process_resident_memory_bytes",] > 1e7
    assert (http.get("other").status_code, http.post("metrics").status_code) == (404, 405)
    for request in (b"\xff\r\n\r\n", b"GET " + b"x" * 20_000, b""):
        with socket.create_connection(("127.0.0.1", http.base_url.port)) as client:
            client.sendall(request)

    mosquitto.stop()
    cut_off = {name: ["no broker"] for name in SERVICES}
    until(lambda: http.get("healthz").json()["faults"] == cut_off)
    assert http.get("healthz").status_code == 503
    mosquitto.start()
    until(lambda: http.get("healthz").is_success)
    run.stop()
    lines = [json.loads(line) for line in run.stderr.splitlines()]
    (line,) = (each for each in lines if each.get("kind") == "setpoints_refused")
    assert (line["level"], line["command"], line["feeder"]) == ("warning", "run", "ieee33")
    assert all(line[key] == refusal[key] for key in ("run", "step", "message"))


def test_a_refusal_is_json_too(voltroom):
    line = json.loads(voltroom("control", "--log-format", "json", "--mqtt", "ftp://x").refusal())
    assert line["level"] == "error" and "--mqtt" in line["message"]


@pytest.fixture
def log(monkeypatch):
    logger = logging.getLogger("voltroom")
    for name in ("handlers", "propagate", "level"):
        monkeypatch.setattr(logger, name, getattr(logger, name))  # so that they are put back
    logs.set_up()
    return logger


def test_repeated_lines_are_left_out_and_counted(log, capsys, monkeypatch):
    for number in range(251):
        if number == 250:
            monkeypatch.setattr(logs, "_WINDOW_S", 0.0)
        log.warning("Bad message %d.", number)
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) == 101 and "250. (150 lines like this were left out.)" in lines[-1]


def test_every_metric_is_documented():
    page = (REPOSITORY / "docs/operations.md").read_text(encoding="utf-8")
    assert [name for name in METRICS if f"`{name}`" not in page] == []


def test_prometheus_finds_no_fault_in_any_metric():
    (durations := Histogram()).add(0.03)
    metrics = {name: durations if name.endswith("_seconds") else 1 for name in METRICS}
    page = prometheus_text([Health(service, metrics) for service in SERVICES])
    assert page.count(b"# TYPE voltroom_") == len(METRICS)
    check = [program("promtool"), "check", "metrics"]
    checked = subprocess.run(check, input=page, capture_output=True)
    assert (checked.returncode, checked.stderr) == (0, b"")
