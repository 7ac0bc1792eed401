"""`voltroom conform`, on our inverter and on controllers that are right or wrong on purpose."""

import json
import struct
from contextlib import suppress
from xml.etree import ElementTree

import numpy as np
import paho.mqtt.client as paho
import pytest
from pytest import approx
from typer.testing import CliRunner

from rig import scenarios
from rig.needs import REPOSITORY
from rig.sunspec import Wire, address_of, scanned
from voltroom.cli import app
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.devices.pv.settings import PlantSettings
from voltroom_simulator.model.setpoints import PlantCommand, ieee1547_default
from voltroom_studies.conformance.campaign import Campaign, curves_to_test
from voltroom_studies.conformance.procedure import BuiltInBench, bench_scenario, voltage_steps

PLANT = PlantSettings(id="pv1", bus="1", rated_kw=100, rated_kva=112)
DEFAULT = ieee1547_default(100, 112, 112)
V_PU, Q_SHARE = np.array([0.92, 0.98, 1.02, 1.08]), np.array([0.44, 0, 0, -0.44])
BRIEFLY = "--json", "--tests", "volt-var", "--powers", 100
PATIENTLY = *BRIEFLY, "--timeout", 60


def follow(share, v_pu, sign=1, response_s=5, shift_pu=0):
    target = sign * np.interp(v_pu, V_PU + shift_pu, Q_SHARE)
    return target + (share - target) * 10 ** (-0.5 / response_s)


def verdict(process, folder):
    """The one test's result, once the exit code and all three reports agree with it."""
    code, data = process.wait(), json.loads(process.stdout)
    (test,) = data["tests"]
    assert (code, data["cut_short"]) == (int(not test["passed"]), None)
    assert json.loads((folder / "conform" / "report.json").read_text()) == data
    junit = ElementTree.parse(folder / "conform" / "junit.xml")
    assert len(junit.findall(".//failure")) == int(junit.getroot().get("failures")) == code
    page = (folder / "conform" / "report.html").read_text()
    assert f"{'FAIL' if code else 'PASS'}</h1>" in page
    return test


def test_the_steps_are_those_of_the_procedure():
    volt_var, volt_watt = curves_to_test(PLANT, DEFAULT, ["volt-var", "volt-watt"], further=False)
    high = [1.005, 1.035, 1.05, 1.065, 1.095, 1.085, 1.095, 1.065, 1.05, 1.035, 1.005]
    low = [0.995, 0.965, 0.95, 0.935, 0.905, 0.895, 0.905, 0.935, 0.95, 0.965, 0.995]
    assert voltage_steps(volt_var, (0.88, 1.1)) == [1, *high, 1, *low, 1]
    out = [0.895, 1.045, 1.075, 1.08, 1.085, 1.115]
    assert voltage_steps(volt_watt, (0.88, 1.2)) == [*out, 1.185, *out[::-1]]


def test_our_inverter_passes(voltroom):
    process = voltroom("conform", "--json")
    data = process.result()
    assert "PASS: the built-in inverter passed 18 of 18" in process.stderr
    assert data["passed"] and len(data["tests"]) == 18
    assert data["tests"][0]["measured_response_s"] == approx(5, rel=0.01)


def test_category_a_passes_too():
    curves = curves_to_test(PLANT, ieee1547_default(100, 112, 112, "A"), ["volt-var"], False)
    campaign = Campaign("the built-in inverter", PLANT, curves, [100, 20], (0.88, 1.1))
    campaign.run_built_in()
    assert campaign.passed
    assert campaign.results[0].response_s == approx(10, rel=0.01)


@pytest.mark.parametrize(("response_s", "shift_pu"), [(20, 0), (5, 0.025)])
def test_a_small_fault_passes_and_shows_in_the_figures(response_s, shift_pu):
    curve = {"v_pu": [*V_PU + shift_pu], "q_kvar": [*112 * Q_SHARE], "response_s": response_s}
    curves = curves_to_test(PLANT, DEFAULT, ["volt-var"], further=False)
    campaign = Campaign("a faulty inverter", PLANT, curves, [100], (0.88, 1.1))
    faulty = PlantCommand.model_validate({"volt_var": curve})
    campaign.run_controlled(BuiltInBench(bench_scenario(PLANT, faulty, 0.5)))
    assert campaign.passed
    assert campaign.results[0].response_s == approx(response_s, rel=0.01)
    if shift_pu:
        assert campaign.results[0].worst_error == approx(112 * 0.44 * shift_pu / 0.06, rel=0.01)


@pytest.mark.parametrize(
    "fault", [{}, {"sign": -1}, {"response_s": 50}, {"shift_pu": 0.04}], ids=str
)
def test_a_controller_over_mqtt_passes_unless_it_is_wrong(voltroom, mosquitto, fault):
    def answer(client, _, message):
        state = json.loads(message.payload)
        share = follow(state["pv"]["q_kvar"][0] / 112, state["pv"]["v_pu"][0], **fault)
        setpoints = {"step": state["step"], "pv": {"pv1": {"q_kvar": 112 * share}}}
        client.publish("voltroom/conform/setpoints", json.dumps(setpoints))

    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.on_message = answer
    client.connect("127.0.0.1", mosquitto.port)
    client.socket().setsockopt(6, 1, 1)  # TCP_NODELAY
    client.subscribe("voltroom/conform/state")
    client.loop_start()
    broker = f"mqtt://127.0.0.1:{mosquitto.port}"
    try:
        process = voltroom("conform", *PATIENTLY, "--transport", "mqtt", "--mqtt", broker)
        test = verdict(process, voltroom.folder)
    finally:
        client.disconnect()
        client.loop_stop()
    assert test["passed"] == (not fault)
    assert test["measured_response_s"] == approx(fault.get("response_s", 5) + 0.5, rel=0.02)


def over_modbus(voltroom, *flags):
    process = voltroom("conform", *PATIENTLY, "--transport", "modbus", *flags)
    return process, int(process.printed(r"tcp://127\.0\.0\.1:(\d+)\s")[1])


def test_the_example_controller_passes_over_modbus(voltroom):
    process, port = over_modbus(voltroom)
    voltroom.python(REPOSITORY / "examples" / "modbus_controller.py", port)
    assert verdict(process, voltroom.folder)["passed"]


def test_a_controller_that_ignores_the_scale_factor_fails(voltroom):
    process, port = over_modbus(voltroom)
    device, share, answered = scanned(port), 0.0, None
    volts, controls = address_of(device.models[701][0].LLV), device.models[704][0]
    with Wire(port) as wire, suppress(OSError, struct.error):  # until the feeder has gone
        wire.write(address_of(controls.VarSetEna), 1, 3)
        while True:
            if (step := wire.read(40072, 2, 247)) != answered:
                share = follow(share, int.from_bytes(wire.read(volts, 1)) / 11_000)
                wire.write(address_of(controls.VarSetPct), round(100 * share))
                wire.write(40074, *struct.unpack(">2H", answered := step), unit=247)
    test = verdict(process, voltroom.folder)
    assert not test["passed"]
    assert min(step["steady"]["measured"] for step in test["steps"]) == approx(-0.0044 * 112)


def test_a_controller_that_goes_away_fails_soon(voltroom):
    process, port = over_modbus(voltroom, "--timeout", 0.05)
    with Wire(port) as wire:
        wire.write(40074, 0, 0, unit=247)
    assert process.wait() == 1
    assert "unanswered" in json.loads(process.stdout)["cut_short"]
    assert ElementTree.parse(voltroom.folder / "conform" / "junit.xml").findall(".//error")


def test_a_plant_of_a_scenario_is_tested_on_its_own_curve(voltroom):
    curve = {"v_pu": [0.95, 1.05], "q_kvar": [200, -200], "response_s": 2}
    pv = [scenarios.plant(5, 10), scenarios.plant(17, 500, settings={"volt_var": curve})]
    pv[1]["id"] = "<b>roof</b>"
    file = scenarios.write(voltroom.folder, scenarios.steady(pv=pv))
    data = voltroom("conform", file, "--plant", "<b>roof</b>", *BRIEFLY).result()
    assert data["tests"][0]["curve"]["output"] == [200, -200]
    assert "<b>roof" not in (voltroom.folder / "conform" / "report.html").read_text()
    assert "volt-var" in voltroom("conform", "--tests", "voltvar").refusal()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--modbus-port 0", "needs --transport modbus"),
        ("--mqtt-port 0", "needs --transport mqtt"),
        ("--speed 1", "needs --transport"),
        ("--v-limits 0.95,1.05", "volt-watt curve is flat"),
        ("--v-limits 0.99,1.01 --tests volt-var", "volt-var curve is flat"),
    ],
)
def test_a_pass_that_would_mislead_is_refused(flags, cause, tmp_path):
    line = ["conform", "--out", str(tmp_path), *flags.split()]
    with pytest.raises(InputError, match=cause):
        CliRunner().invoke(app, line, catch_exceptions=False)


def test_a_further_curve_beyond_the_limits_is_not_counted():
    curves = curves_to_test(PLANT, DEFAULT, ["volt-watt"], further=True)
    assert [curve.v_pu[0] for curve in curves] == [1.06, 1.05, 1.09]
    campaign = Campaign("the built-in inverter", PLANT, curves, [100], (0.88, 1.08))
    assert [curve.number for curve in campaign.curves] == [1, 2]
