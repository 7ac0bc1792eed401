"""Whole processes, with a real broker and a real database, and things going wrong."""

import socket

import pytest

from rig.influx import InfluxDB
from rig.scenarios import cloudy, steady, write
from rig.shipped import assert_same_as_journal, journalled
from rig.waiting import until


@pytest.fixture
def own_influx(tmp_path):
    server = InfluxDB(tmp_path).start()
    yield server
    server.stop()


def test_nothing_is_lost_or_doubled_by_a_crash_of_the_database_or_the_recorder(
    voltroom, mosquitto, own_influx, watch, tmp_path
):
    influx, data_dir = own_influx, tmp_path / "voltroom-data"
    watcher = watch(mosquitto.port)
    on_broker = "--name", "ieee33", "--mqtt", mosquitto.url, "--json"

    def record():
        return voltroom("record", "--influx", influx.url, *on_broker)

    def published():
        return sum(each.topic.endswith("/state") for each in list(watcher.received))

    def let_steps_pass():
        goal = published() + 15
        until(lambda: published() >= goal)

    def wait_until_shipped():
        query = f"SELECT step FROM feeder WHERE step >= {published()}"
        until(lambda: influx.rows(query))

    recorder = record()
    watcher.first("status/recorder", status="up")
    assert "already writes" in record().refusal()
    controller = voltroom("control", *on_broker)
    scenario = write(tmp_path, cloudy(step_s=1, controller={"name": "sensitivity"}))
    simulator = voltroom("simulate", scenario, "--speed", 15, *on_broker)
    watcher.first("setpoints")
    wait_until_shipped()

    influx.stop()
    watcher.first("events", kind="influx_unavailable", active=True)
    let_steps_pass()
    influx.start()
    wait_until_shipped()

    recorder.popen.kill()
    let_steps_pass()
    recorder = record()
    wait_until_shipped()

    controller.stop()
    summary = simulator.stop()
    until(lambda: influx.rows("SELECT * FROM event WHERE kind = 'run_ended'"))
    recorder.stop()
    steps = assert_same_as_journal(influx, "voltroom", data_dir, summary["run"])
    assert steps == list(range(summary["steps"]))
    assert journalled(data_dir, summary["run"], "setpoints") == watcher.all("setpoints")
    assert "not in InfluxDB" not in recorder.stderr


def test_a_run_ends_with_all_of_it_in_the_database(voltroom, influx, database, tmp_path):
    scenario, env = write(tmp_path, cloudy(steps=60)), {"VOLTROOM_INFLUX_BUCKET": database}
    run = voltroom.run(scenario, "--speed", "max", "--influx", influx.url, env=env).result()["run"]
    steps = assert_same_as_journal(influx, database, tmp_path / "voltroom-data", run)
    assert steps == list(range(60))


def test_a_database_that_hangs_holds_up_no_step_and_a_full_journal_says_so(voltroom, tmp_path):
    scenario, env = write(tmp_path, steady(steps=400)), {"VOLTROOM_JOURNAL_LIMIT_MB": "1"}
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"http://127.0.0.1:{silent.getsockname()[1]}"
        process = voltroom.run(scenario, "--speed", "max", "--influx", url, env=env)
        summary = process.result()
    assert (summary["steps"], summary["timeouts"]) == (400, 0)
    assert "`voltroom ship` sends them" in process.stderr and "never shipped" in process.stderr
    events = journalled(tmp_path / "voltroom-data", summary["run"], "events")
    assert "alarm" in {event["severity"] for event in events if event["kind"] == "journal_full"}
