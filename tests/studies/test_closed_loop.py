import numpy as np
import pytest

from rig.closed_loop import played
from rig.scenarios import cloudy, reference_day, simulate, steady, write
from voltroom import InputError, compare, load_scenario
from voltroom_controllers.registry import make_controller
from voltroom_studies.closed_loop.play import play


def test_the_reference_day_with_no_control(tmp_path):
    summary = compare(load_scenario(write(tmp_path, reference_day())), ["none"])["none"]
    assert (summary["steps"], summary["out_of_band_s"]) == (3600, 21_660)
    assert summary["v_rms_deviation_pu"] == pytest.approx(0.0388, abs=5e-5)
    assert summary["loss_kwh"] == pytest.approx(1648, abs=0.5)
    assert summary["curtailed_kwh"] == summary["reactive_kvarh"] == 0


def test_the_reference_day_on_fully_settled_ieee_1547_curves(tmp_path):
    tables = reference_day(controller={"name": "external"}, seed=1)
    for plant in tables["pv"]:
        kw, kvar = plant["rated_kw"], 0.44 * 1.1 * plant["rated_kw"]
        volt_var = {"v_pu": [0.92, 0.98, 1.02, 1.08], "q_kvar": [kvar, 0, 0, -kvar]}
        volt_watt = {"v_pu": [1.06, 1.10], "p_kw": [kw, 0]}
        at_once = {"response_s": 0}
        settings = {"volt_var": volt_var | at_once, "volt_watt": volt_watt | at_once}
        plant |= {"controlled": False, "settings": settings}
    summary = compare(load_scenario(write(tmp_path, tables)), ["none"])["none"]
    assert summary["out_of_band_s"] == 14_800
    assert summary["v_rms_deviation_pu"] == pytest.approx(0.0259, abs=5e-5)
    assert (summary["loss_kwh"], summary["curtailed_kwh"]) == pytest.approx((1933, 438), abs=0.5)


def test_external_cannot_be_compared_without_a_network(tmp_path):
    with pytest.raises(InputError, match="your own program"):
        compare(load_scenario(write(tmp_path, steady())), ["external"])


BUSY_DAY = [
    {"at_s": 200, "do": "hold", "plant": "pv17", "command": {"q_kvar": 100}},
    {"at_s": 330, "do": "release", "plant": "pv17"},
    {"at_s": 410, "do": "outage", "plant": "pv14"},
    {"at_s": 500, "do": "restore", "plant": "pv14"},
    {"at_s": 620, "do": "load", "scale": 50},  # a collapse that outlasts the setpoints
    {"at_s": 800, "do": "load", "scale": 1},
    {"at_s": 930, "do": "link", "direction": "setpoints", "for_s": 100},
]


@pytest.mark.parametrize("name", ["none", "ieee1547", "sensitivity", "optimal"])
def test_the_loop_without_messages_gives_the_very_numbers_of_the_loop_with_them(name):
    tables = cloudy(steps=120, schedule=BUSY_DAY, controller={"name": name})
    simulation, by_message = simulate(tables), played(tables)
    controller = make_controller(simulation.scenario.controller, simulation.model)
    for state, expected in zip(play(simulation, controller), by_message.states, strict=True):
        assert state.commander == expected.commander
        np.testing.assert_array_equal(state.q_kvar, expected.q_kvar)
    assert simulation.totals.summary() == by_message.summary
    assert by_message.summary["unsolved_steps"] > 6
