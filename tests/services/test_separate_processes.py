import httpx
import pytest

from rig.mosquitto import Mosquitto
from rig.scenarios import steady, write
from rig.waiting import until

SERVICES = {"simulate": "simulator", "control": "controller"}
SERVICES |= {"record": "recorder", "console": "console"}


def status(watcher, command):
    received = watcher.all(f"status/{SERVICES[command]}")
    return received[-1]["status"] if received else None


@pytest.mark.parametrize(
    "order",
    [("simulate", "console", "record", "control"), ("control", "record", "console", "simulate")],
    ids=" ".join,
)
def test_the_services_find_each_other_in_any_order(order, voltroom, mosquitto, watch, tmp_path):
    watcher = watch(mosquitto.port)
    scenario = write(tmp_path, steady(800, steps=30))
    started = {}
    for command in order:
        if command == "simulate":
            started[command] = voltroom(
                command, scenario, "--speed", "max", "--mqtt", mosquitto.url, "--json"
            )
        else:
            # Started early, a service has no feeder to show its status on unless it is named.
            name = ("--name", "ieee33") if "simulate" not in started else ()
            started[command] = voltroom(command, *name, "--mqtt", mosquitto.url, "--json")
        until(lambda command=command: status(watcher, command))

    summary = started.pop("simulate").result()
    assert summary["timeouts"] == 0 and watcher.first("state", step=29)["alarms"] == []
    feeders = httpx.get(started["console"].page_url + "api/feeders", trust_env=False).json()
    assert [each["name"] for each in feeders["feeders"]] == ["ieee33"]
    until(lambda: any(run["ended"] for run in voltroom("runs", "--json").result()["runs"]))
    for process in started.values():
        process.stop()
    until(lambda: {status(watcher, command) for command in order} == {"down"})
    (run,) = voltroom("runs", "--json").result()["runs"]
    assert (run["run"], run["steps"]) == (summary["run"], 30)


def test_services_wait_for_the_broker_and_outlive_its_restart(voltroom, watch, tmp_path, request):
    broker = Mosquitto(tmp_path)
    request.addfinalizer(broker.stop)
    scenario = write(tmp_path, steady())
    simulator = voltroom("simulate", scenario, "--speed", 100, "--mqtt", broker.url, "--json")
    controller = voltroom("control", "--mqtt", broker.url, "--json")
    for process in (simulator, controller):
        process.printed("is waiting for")
    for _ in range(2):
        broker.start()
        watcher = watch(broker.port)
        assert watcher.first("setpoints")["run"] == watcher.first("model")["run"]
        watcher.close()
        broker.stop()
    assert simulator.stop()["steps"] > 0


def test_a_killed_controller_shows_as_down_and_the_inverters_fall_back(
    voltroom, mosquitto, watch, tmp_path
):
    watcher = watch(mosquitto.port)
    voltroom("simulate", write(tmp_path, steady()), "--speed", 100, "--mqtt", mosquitto.url)
    controller = voltroom("control", "--controller", "none", "--mqtt", mosquitto.url)
    until(lambda: any(state["pv"]["q_kvar"] == [0] * 6 for state in watcher.all("state")))
    until(lambda: status(watcher, "control") == "up")
    controller.popen.kill()
    until(lambda: status(watcher, "control") == "down")
    until(lambda: min(watcher.all("state")[-1]["pv"]["q_kvar"]) < -300)
    assert watcher.first("events", kind="setpoints_expired")
