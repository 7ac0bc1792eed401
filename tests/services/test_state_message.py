"""What the reader of a state takes, and what it hands to a program."""

import dataclasses
import json
import math

import pytest

from rig.scenarios import simulate, steady
from voltroom import InputError, Simulation, load_scenario
from voltroom.messages import decode_state, encode_state


def read(simulation, change=lambda message: None):
    message = json.loads(encode_state("r", simulation.state, {}))
    change(message)
    return decode_state(json.dumps(message).encode(), simulation.model)[1]


@pytest.fixture(scope="module")
def measured():
    simulation = simulate(steady())
    simulation.measure_branches()
    return simulation


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda message: message["branch"].pop("q_kvar"), "branch.q_kvar: this key is required"),
        (lambda message: message["branch"]["p_kw"].__setitem__(0, "inf"), "not numbers"),
        (lambda message: message.update(branch=7), "branch.p_kw"),
        (lambda message: message.update(truth=7), "truth"),
        (lambda message: message.update(alarms="abc"), "alarms"),
        (lambda message: message["pv"].update(status=[7] * 6), "pv.status"),
    ],
)
def test_a_malformed_state_is_refused_with_its_reason(measured, change, reason):
    with pytest.raises(InputError, match=reason):
        read(measured, change)


def test_null_stands_for_an_optional_point_that_is_left_out(measured):
    state = read(measured, lambda message: message["pv"].update(status=None, age_s=None))
    assert state.status == ("on",) * 6 and state.age_s is None


def test_a_value_that_was_not_measured_is_missing_and_the_rest_are_kept(measured):
    state = read(measured, lambda message: message["bus"]["v_pu"].__setitem__(17, None))
    assert math.isnan(state.v_pu[17]) and state.v_pu[16] == measured.state.v_pu[16]


def test_positions_and_branch_flows_are_fields_of_a_state(measured):
    state = read(measured)
    assert state.positions[-6:] == (1, 0, 0, 0, 0, 0)  # last come the five ties
    assert state.branch_kva[0].real == pytest.approx(state.head_kw)
    changed = dataclasses.replace(state, positions=(1,), branch_kva=None)
    assert (changed.positions, changed.branch_kva) == ((1,), None)


def test_extras_are_handed_over_as_they_were_sent():
    simulation = Simulation(load_scenario("tahsai34-induction"))
    sent = json.loads(encode_state("r", simulation.state, {}))["extras"]
    assert read(simulation).extras == sent and sent["machines"]["status"] == ["on"]
