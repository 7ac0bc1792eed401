import json

from rig.scenarios import plant, reference_day, steady, write
from rig.waiting import until


def test_killed_at_noon_it_is_missed_and_restarted_it_resumes_within_three_steps(
    voltroom, mosquitto, watch, tmp_path
):
    """Lockstep gives each step a second of waiting, so a busy machine does not fail it."""
    watcher = watch(mosquitto.port)
    scenario = write(tmp_path, reference_day(start="12:00"))
    controller = voltroom("control", "--mqtt", mosquitto.url)
    voltroom("simulate", scenario, "--speed", "max", "--timeout", 1, "--mqtt", mosquitto.url)
    watcher.first("state", step=10)
    controller.popen.kill()
    until(lambda: watcher.all("state")[-1]["pv"]["commander"] == ["own"] * 6)
    fallen_back = watcher.all("state")[-1]["step"]

    voltroom("control", "--mqtt", mosquitto.url)
    until(lambda: watcher.all("state")[-1]["step"] > fallen_back + 60)
    received = list(watcher.received)
    up = max(k for k, each in enumerate(received) if each.topic.endswith("status/controller"))
    first = json.loads(
        [each for each in received[:up] if each.topic.endswith("/state")][-1].payload
    )
    first = first["step"]
    assert watcher.first("state", step=first + 3)["pv"]["commander"] == ["mqtt"] * 6
    for step in range(first + 3, first + 20):
        assert max(watcher.first("state", step=step)["bus"]["v_pu"]) < 1.052


def test_a_band_that_cannot_be_held_is_one_alarm_and_one_end(voltroom, mosquitto, watch, tmp_path):
    watcher = watch(mosquitto.port)
    relief = [{"at_s": 200, "do": "load", "scale": 0.3}]
    scenario = write(tmp_path, steady(0, 1.0, [plant(18, 100)], steps=50, schedule=relief))
    voltroom.run(scenario, "--speed", "max", "--mqtt", mosquitto.url).result()
    alarm, end = watcher.all("events", kind="band_not_held")
    assert (alarm["step"], alarm["active"], end["active"]) == (0, True, False)
    assert "bus 33" in alarm["message"] or "bus 18" in alarm["message"]
