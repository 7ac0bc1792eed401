"""Tap changers and switched capacitors, alone and beside the controller."""

import json
import math
from itertools import pairwise

import pytest
from pydantic import ValidationError

from rig.bench import act, events_of
from rig.closed_loop import played
from rig.needs import REPOSITORY
from rig.scenarios import cloudy, simulate, steady
from voltroom import InputError, compare, load_scenario
from voltroom.messages.wire import encode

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


def after_a_sag(step_s, **more):
    sag = [{"at_s": 0, "do": "source_voltage", "v_pu": 0.94}]
    tables = steady(0, 0.3, [], step_s=step_s, steps=1 + 3600 // step_s, schedule=sag)
    return played(tables | {"controller": NO_CONTROL} | more)


@pytest.mark.parametrize("step_s", [1, 60, 90, 900, 3600])
def test_a_tap_changer_makes_the_same_moves_whatever_the_step(step_s):
    run = after_a_sag(step_s, regulator=[REGULATOR | {"delay_s": 60}])
    # The fewest taps that lift the bus from where the sag leaves it into its deadband.
    sagged_pu = after_a_sag(3600).last.v_pu[6]
    needed = math.ceil((0.99 / sagged_pu - 1) / 0.00625)
    assert run.last.positions[0] - run.states[0].positions[0] == run.summary["tap_operations"]
    assert run.last.positions[0] == needed > 8


@pytest.mark.parametrize("step_s", [60, 90, 120, 180])
def test_a_long_step_has_no_more_moves_than_its_delays_allow(step_s):
    run = after_a_sag(step_s, regulator=[REGULATOR | {"delay_s": 60}])
    at_360_s = run.states[360 // step_s].positions[0] - run.states[0].positions[0]
    assert at_360_s in (5, 6)  # the sag is first seen within one delay


def test_a_resumed_tap_changer_keeps_its_tap_and_its_timer():
    tables = load_step(regulator=[REGULATOR])
    first, second = simulate(tables), simulate(tables)
    for _ in range(18):
        first.advance()
    second.skip_to(18)
    second.resume((), json.loads(encode({"saved": first.saved_devices()}))["saved"])
    found, expected = ([each.advance().positions for _ in range(20)] for each in (second, first))
    assert found == expected and len(set(expected)) > 2


def test_taps_that_move_into_a_collapse_are_reported_and_counted():
    regulator = {"from_bus": "1", "to_bus": "2", "setpoint_pu": 0.93}
    simulation = simulate(steady(0, 1, [], step_s=900, source_pu=0.93, regulator=[regulator]))
    act(simulation, "source_voltage", v_pu=1.02)
    act(simulation, "load", scale=3.5)
    state = simulation.advance()
    moves = len(events_of(simulation, "tap_changed"))
    assert not state.solved
    assert moves == simulation.totals.summary()["tap_operations"] == -state.positions[0] > 1
