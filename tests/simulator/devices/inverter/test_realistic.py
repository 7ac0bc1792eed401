"""Inverters with a delay, a biased sensor, limits on their curves, or no available power."""

import json
import math

import numpy as np
import pytest

from rig.scenarios import cloudy, fast_day, plant, simulate, steady
from voltroom import InputError, Simulation, compare, load_scenario, messages
from voltroom_simulator.model.setpoints import Setpoints
from voltroom_simulator.scenario.actions import parse_action
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.solvers.sub_steps import SubSteps


def finish(tables):
    simulation = simulate(tables)
    states = [simulation.state]
    while not simulation.finished:
        states.append(simulation.advance())
    return simulation, states


def hand_set_curves(tables):
    curve = {"v_pu": [0.95, 0.975, 1.015, 1.045], "q_share": [0.44, 0, 0, -0.6], "response_s": 7}
    curve |= {"p_v_pu": [1.046, 1.076], "p_share": [1, 0], "p_response_s": 15}
    return tables | {"controller": {"curves": {"curve": [curve]}}}


@pytest.mark.parametrize(
    ("controller", "out_of_band_s", "worst_pu", "kwh"),
    [
        ("none", 22_789, 1.122, 1713),
        ("ieee1547", 15_519, 1.083, 2468),
        ("curves", 194, 1.068, 2829),
    ],
)
def test_the_fast_day_gives_the_figures_of_a_separate_plant_model(
    controller, out_of_band_s, worst_pu, kwh
):
    tables = hand_set_curves(fast_day(step_s=10, link=[]))
    day = compare(Scenario.model_validate(tables), [controller])[controller]
    assert day["out_of_band_s"] == pytest.approx(out_of_band_s, rel=0.03)
    assert day["v_max_pu"] == pytest.approx(worst_pu, abs=0.003)
    assert day["loss_kwh"] + day["curtailed_kwh"] == pytest.approx(kwh, rel=0.002)
    assert day["hunting_s"] == 0


def test_the_response_to_a_voltage_step_is_a_first_order_lag_after_the_delay():
    curve = {"v_pu": [1.0, 1.1], "q_kvar": [0, -400], "response_s": 5}
    pv = [plant(1, 1000, settings={"volt_var": curve}, delay_s=2)]
    rise = [{"at_s": 0, "do": "source_voltage", "v_pu": 1.05}]
    _, states = finish(steady(100, pv=pv, step_s=1, steps=12, schedule=rise))
    # The source's step is seen as a ramp over the first sub-step, so it is centred on 0.1 s.
    expected = [-200 * (1 - 10 ** (-max(t - 2.1, 0) / 5)) for t in range(12)]
    assert [state.q_kvar[0] for state in states] == pytest.approx(expected, abs=0.3)


def test_the_length_of_a_step_does_not_change_the_day():
    tables = cloudy(inverters={"delay_s": 0.7}) | {"load": {"scale": 0.4}}
    (short, by_second), (long, by_step) = (
        finish(tables | {"step_s": step_s, "steps": 300 // step_s + 1}) for step_s in (1, 30)
    )
    assert by_step[-1].q_kvar == pytest.approx(by_second[-1].q_kvar, abs=0.01)
    peak_pu = long.totals.summary()["v_max_pu"]
    assert peak_pu == pytest.approx(short.totals.summary()["v_max_pu"], abs=1e-6)
    assert peak_pu > max(state.v_pu.max() for state in by_step) + 1e-3


def test_the_compiled_sub_steps_agree_with_those_taken_one_by_one(monkeypatch):
    swell = [{"at_s": 40, "do": "source_voltage", "v_pu": 1.09}]
    tables = cloudy(inverters={"delay_s": 1}, ride_through="I", schedule=swell, steps=9)
    compiled, _ = finish(tables)
    monkeypatch.setattr(SubSteps, "take_compiled", lambda *_: None)
    one_by_one, _ = finish(tables)
    assert "tripped" in compiled.state.status
    assert compiled.state.status == one_by_one.state.status
    found, expected = compiled.totals.summary(), one_by_one.totals.summary()
    for name in ("out_of_band_s", "v_min_pu", "v_max_pu", "loss_kwh", "pv_kwh", "curtailed_kwh"):
        assert found[name] == pytest.approx(expected[name], rel=1e-5)


def test_protection_trips_within_a_long_step_at_its_own_time():
    swell = [{"at_s": 0, "do": "source_voltage", "v_pu": 1.15}]
    pv = [plant(1, 3600, settings={"q_kvar": 0}, delay_s=1)]
    simulation, _ = finish(steady(pv=pv, ride_through="II", schedule=swell, step_s=60, steps=2))
    # At 1 kWh a second: state 0's whole step, and then the 2 s that category II allows.
    assert simulation.totals.summary()["pv_kwh"] == pytest.approx(62, abs=0.21)


def test_a_peak_between_two_states_raises_the_alarm():
    cloud = [{"at_s": 0, "do": "cloud", "opacity": 0.9, "for_s": 70}]
    curve = {"v_pu": [1.0, 1.04], "q_kvar": [0, -1500], "response_s": 20}
    pv = [plant(17, 2000, rated_kva=2600, settings={"volt_var": curve}, delay_s=1)]
    simulation, states = finish(steady(pv=pv, schedule=cloud, step_s=60, steps=3))
    assert max(state.v_pu.max() for state in states) < 1.05
    (alarm,) = [event for event in simulation.take_events() if event.kind == "overvoltage"]
    assert alarm.details["bus"] == "17" and alarm.details["v_pu"] > 1.06
    assert 0 < simulation.totals.summary()["out_of_band_s"] < 20


@pytest.mark.parametrize("delay_s", [0.1, 1, 5])
def test_plants_with_a_delay_still_hold_a_voltage(delay_s):
    tables = steady(400, inverters={"delay_s": delay_s}, steps=2, step_s=600)
    simulation = simulate(tables)
    for plant_id in ("pv17", "pv33"):
        simulation.act(parse_action({"do": "hold", "plant": plant_id, "command": {"hold_v_pu": 1}}))
    assert simulation.advance().terminal_v_pu[[2, 5]] == pytest.approx(1, abs=2e-4)
    assert simulation.totals.summary()["hunting_s"] == 0


def test_a_resumed_run_goes_on_as_if_it_had_not_stopped():
    tables = cloudy(inverters={"delay_s": 3}) | {"load": {"scale": 0.4}, "step_s": 1}
    whole, resumed = simulate(tables), simulate(tables)
    for _ in range(50):
        whole.advance()
    saved = json.loads(messages.wire.encode({"devices": whole.saved_devices()}))["devices"]
    resumed.skip_to(50)
    resumed.resume([], saved)
    for _ in range(5):
        assert resumed.advance().q_kvar == pytest.approx(whole.advance().q_kvar, abs=1e-3)


def test_machines_move_as_they_do_beside_ideal_inverters():
    speeds = []
    for delay_s in (0, 1):
        pv = [plant(18, 2000, settings={"q_kvar": 0}, delay_s=delay_s)]
        given = {"pv": pv, "weather.ghi_w_m2": 800, "step_s": 1}
        given["schedule"] = [{"at_s": 2, "do": "load", "bus": "18", "kw": 3000}]
        simulation = Simulation(load_scenario("tahsai34-load-step", given))
        speeds.append([simulation.advance().extras["machines"]["speed_pu"] for _ in range(8)])
    assert np.ptp(speeds[0], axis=0).max() > 1e-5
    assert np.array(speeds[1]) == pytest.approx(np.array(speeds[0]), abs=1e-7)


def test_a_biased_sensor_shifts_the_curve_and_the_reading():
    pv = [plant(1, 1000), plant(1, 1000, id="true", v_sensor_gain=1)]
    state = simulate(steady(100, pv=pv, source_pu=1.04, inverters={"v_sensor_gain": 1.01})).state
    assert state.terminal_v_pu == pytest.approx([1.0504, 1.04])
    assert state.v_pu[0] == pytest.approx(1.04)
    assert state.q_kvar == pytest.approx([-484 * 0.0304 / 0.06, -484 * 0.02 / 0.06])


def test_a_plant_refuses_a_curve_outside_its_limits_and_obeys_the_rest():
    pv = [plant(1, 1000), plant(1, 1000, id="free", curve_limits="none")]
    simulation = simulate(steady(pv=pv, source_pu=1.04, inverters={"curve_limits": "ieee1547"}))
    command = {"volt_watt": {"v_pu": [1.02, 1.045], "p_kw": [1000, 0]}, "p_limit_kw": 600}
    for _ in range(3):
        simulation.apply(Setpoints(pv={"pv1": command, "free": command}))
        state = simulation.advance()
    assert state.p_kw == pytest.approx([600, 200], abs=1)
    (event,) = [each for each in simulation.take_events() if each.kind == "curve_refused"]
    assert "pv1" in event.message and "starts at 1.02 pu, outside 1.05 to 1.09" in event.message
    assert simulation.totals.summary()["curves_refused"] == 3
    announced = messages.decode_model(messages.encode_model("run", simulation)).model
    assert [each and each.q_points for each in announced.plants.curve_limits] == [4, None]


@pytest.mark.parametrize(
    ("volt_var", "cause"),
    [
        ({"v_pu": [0.92, 0.98, 1.02, 1.08]}, None),
        ({"v_pu": [0.87, 1.02, 1.08, 1.23]}, None),  # the edges of the ranges, about 1.05
        ({"v_pu": [0.95, 0.97, 1.03, 1.05], "v_ref_pu": 0.95}, None),
        ({"v_pu": [0.95, 0.97, 1.03, 1.05], "v_ref_pu": 0.94}, "no reference"),
        ({"v_pu": [0.92, 0.96, 1.04, 1.08]}, "no reference"),
        ({"v_pu": [0.92, 0.98, 1.02, 1.286]}, "no reference"),
        ({"v_pu": [0.92, 0.98, 1.02, 1.03]}, "spans 0.01 pu"),
        ({"v_pu": [0.92, 0.98, 1.02, 1.08], "response_s": 0.5}, "response time"),
        ({"v_pu": [0.92, 0.98, 1.02, 1.08], "q_kvar": [4, 3, 2, 1]}, "injects"),
        ({"v_pu": [0.9, 0.92, 0.98, 1.02, 1.08], "q_kvar": [2, 1, 0, 0, -1]}, "5 points"),
    ],
)
def test_the_ranges_of_ieee_1547(volt_var, cause):
    settings = {"volt_var": {"q_kvar": [400, 0, 0, -400], **volt_var}}
    tables = steady(pv=[plant(17, 1000, settings=settings, curve_limits="ieee1547")])
    if cause is None:
        assert simulate(tables).state.solved
    else:
        with pytest.raises(InputError, match=f"pv17.*{cause}"):
            simulate(tables)


def test_available_power_that_is_not_reported_is_missing_for_a_controller_only():
    pv = [plant(17, 1000, reports_available=False), plant(33, 500)]
    simulation = simulate(steady(800, pv=pv))
    payload = messages.encode_state("run", simulation.advance(), {})
    assert json.loads(payload)["pv"]["available_kw"] == [None, 400]
    assert json.loads(payload)["pv"]["irradiance_w_m2"] == [None, 800]
    assert math.isnan(messages.decode_state(payload, simulation.model)[1].available_kw[0])
    assert simulation.state.available_kw.tolist() == [800, 400]


@pytest.mark.parametrize("inverters", [{}, {"delay_s": 1}])
def test_a_large_plant_follows_the_sun_with_its_time_constant(inverters):
    """The cut-off is 0.02 Hz / √hectares. An action in mid-block keeps the state."""
    actions = [{"at_s": at_s, "do": "sun", "w_m2": 1000} for at_s in (0, 7)]
    pv = [plant(1, 1000, area_ha=4), plant(1, 1000, id="point")]
    _, states = finish(steady(0, pv=pv, step_s=1, steps=30, schedule=actions, inverters=inverters))
    expected = [1000 * (1 - math.exp(-2 * math.pi * 0.01 * (t - 0.5))) for t in range(1, 30)]
    assert [state.available_kw[0] for state in states[1:]] == pytest.approx(expected, abs=0.3)
    assert states[1].available_kw[1] == 1000


def test_with_a_delay_the_sun_moves_linearly_between_records(tmp_path):
    rows = (
        f"2024-06-21T12:0{minute}:00Z,{w_m2}" for minute, w_m2 in enumerate([200, 200, 800, 800])
    )
    (file := tmp_path / "sun.csv").write_text("time,ghi\n" + "\n".join(rows))
    tables = steady(pv=[plant(1, 1000, delay_s=1)], step_s=15) | {"weather": {"file": str(file)}}
    _, states = finish(tables)
    # A record stands for the middle of its minute, and a state for the middle of its second.
    expected = np.interp(15 * np.arange(len(states)) + 0.5, [90, 150], [200, 800])
    assert [state.available_kw[0] for state in states] == pytest.approx(expected)
