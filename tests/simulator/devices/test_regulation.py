"""Tap changers and switched capacitors, alone and beside the controller."""

from itertools import pairwise

import pytest
from pydantic import ValidationError

from rig.closed_loop import played
from rig.needs import REPOSITORY
from rig.scenarios import cloudy, simulate, steady
from voltroom import InputError, compare, load_scenario

REGULATOR = {"from_bus": "6", "to_bus": "7", "setpoint_pu": 1.0, "deadband_pu": 0.02, "delay_s": 30}
CAPACITOR = {"bus": "30", "kvar": 300, "on_below_pu": 0.97, "off_above_pu": 1.02, "delay_s": 50}
NO_CONTROL = {"name": "none"}


def moves(run, device):
    positions = [state.positions[device] for state in run.states]
    return {step: b - a for step, (a, b) in enumerate(pairwise(positions), start=1) if a != b}


def load_step(**more):
    schedule = [{"at_s": 100, "do": "load", "scale": 3}]
    return steady(0, 0.3, [], steps=60, schedule=schedule, controller=NO_CONTROL, **more)


def test_a_tap_changer_moves_one_tap_after_each_delay_until_it_is_in_its_deadband():
    run = played(load_step(regulator=[REGULATOR]))
    sagged = next(state.step for state in run.states if state.v_pu[6] < 0.99)
    taps = moves(run, 0)
    assert taps == {sagged + 3 * k: 1 for k in range(1, len(taps) + 1)}
    assert 0.99 <= run.last.v_pu[6] < 0.99 + 0.00625
    assert run.summary["tap_operations"] == len(taps) > 3


def test_a_capacitor_switches_on_once_after_its_delay():
    run = played(load_step(capacitor=[CAPACITOR]))
    sagged = next(state.step for state in run.states if state.v_pu[29] < 0.97)
    assert moves(run, 0) == {sagged + 5: 1}
    assert run.last.v_pu[29] > run.states[sagged].v_pu[29] + 0.005
    assert run.summary["capacitor_operations"] == 1


@pytest.mark.parametrize("objective", ["energy", "deviation"])
def test_the_controller_does_not_make_them_hunt(objective):
    devices = {"regulator": [REGULATOR], "capacitor": [CAPACITOR]}
    controller = {"objective": objective}
    calm = played(steady(800, steps=150, controller=controller, **devices))
    assert not [step for device in (0, 1) for step in moves(calm, device) if step > 50]

    ours, alone = (
        played(cloudy(steps=400, controller=each, **devices)).summary
        for each in (controller, NO_CONTROL)
    )
    assert ours["tap_operations"] <= alone["tap_operations"]
    assert ours["capacitor_operations"] <= alone["capacitor_operations"]


def test_the_controller_lets_a_tap_move_rather_than_curtail():
    scenario = load_scenario(REPOSITORY / "examples/valley.toml", {"steps": 1000})
    ours, standard = compare(scenario, ["optimal", "ieee1547"], note=print).values()
    assert ours["curtailed_kwh"] < 0.001 * ours["pv_kwh"]
    assert ours["tap_operations"] <= 3
    assert ours["v_max_pu"] < 1.052 and ours["out_of_band_s"] < standard["out_of_band_s"] / 2


def test_a_band_narrower_than_a_step_is_refused():
    with pytest.raises(ValidationError, match="narrower than a tap step"):
        simulate(steady(regulator=[REGULATOR | {"deadband_pu": 0.005}]))
    with pytest.raises(InputError, match="band_pu is narrower than a tap step"):
        simulate(steady(regulator=[REGULATOR], band_pu=[0.998, 1.002]))
    with pytest.raises(InputError, match="would hunt"):
        simulate(steady(capacitor=[CAPACITOR | {"kvar": 3000}]))
