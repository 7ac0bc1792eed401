"""What an operator does, and a replay of it, on their way to a real InfluxDB."""

import json

import httpx

from rig.scenarios import cloudy, write
from rig.shipped import assert_same_as_journal
from rig.waiting import until


def test_an_action_and_its_replay_reach_the_database(
    voltroom, mosquitto, watch, influx, database, tmp_path
):
    def rows(query):
        return influx.rows(query, database)

    env = {"VOLTROOM_INFLUX_BUCKET": database}
    servers = "--mqtt", mosquitto.url, "--influx", influx.url
    scenario = write(tmp_path, cloudy(step_s=1, controller={"name": "ieee1547"}))
    live = voltroom.run(scenario, "--speed", 10, *servers, env=env)
    url, action = f"{live.page_url}api/feeders/ieee33/actions", {"do": "outage", "plant": "pv17"}
    until(lambda: rows("SELECT step FROM feeder WHERE step > 2"))
    assert httpx.post(url, json=action, trust_env=False, timeout=60).is_success
    until(lambda: rows("SELECT step FROM pv WHERE plant = 'pv17' AND status = 'out'"))
    run = live.stop()["run"]
    steps = assert_same_as_journal(influx, database, tmp_path / "voltroom-data", run)

    watcher = watch(mosquitto.port)
    recorder = voltroom("record", "--name", "again", "--data-dir", "second", *servers, env=env)
    watcher.first("status/recorder", status="up")
    again = "--name", "again", "--speed", "max", "--mqtt", mosquitto.url, "--json"
    replayed = voltroom("replay", run, *again).result()["run"]
    until(lambda: rows(f"SELECT * FROM event WHERE run = '{replayed}' AND kind = 'run_ended'"))
    recorder.popen.terminate()
    assert recorder.wait() == 0
    assert assert_same_as_journal(influx, database, tmp_path / "second", replayed) == steps
    acted = rows("SELECT * FROM event WHERE kind = 'action'")
    assert [row["run"] for row in acted] == [run, replayed]
    for row in acted:
        assert row["by"] == "operator" and json.loads(row["details"])["action"] == action
