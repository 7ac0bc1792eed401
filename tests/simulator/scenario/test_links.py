import json

import numpy as np
import pytest

from rig.bench import act
from rig.scenarios import cloudy, plant, simulate, steady
from voltroom import InputError, Setpoints
from voltroom.messages.state import decode_state, encode_state


def linked(*links, **more):
    pv = [plant(bus, 1000, settings={"q_kvar": 0}) for bus in (10, 17)]
    return simulate(steady(200, pv=pv, step_s=1, link=links, **more))


def count(simulation, steps):
    """Answer state k with k + 1 kvar. The kvar given, then those reported, by plant."""
    given, reported = [], []
    for _ in range(steps):
        command = {"q_kvar": simulation.state.step + 1}
        simulation.apply(Setpoints(pv={"pv10": command, "pv17": command}))
        given.append(simulation.advance().q_kvar)
        reported.append(simulation.reported.q_kvar)
    return np.array(given).T.tolist(), np.array(reported).T.tolist()


PROMPT = [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize(
    ("link", "given", "reported"),
    [
        ({"direction": "setpoints", "delay_s": 2}, [0, 0, 1, 2, 3, 4], [0, 0, 1, 2, 3, 4]),
        ({"direction": "measurements", "delay_s": 2}, PROMPT, [0, 0, 1, 2, 3, 4]),
        ({"delay_s": 2}, [0, 0, 1, 2, 3, 4], [0, 0, 0, 0, 1, 2]),
        ({"direction": "setpoints", "outages_s": [[2, 4]]}, [1, 2, 2, 2, 5, 6], [1, 2, 2, 2, 5, 6]),
        ({"direction": "measurements", "outages_s": [[2, 4]]}, PROMPT, [1, 1, 1, 4, 5, 6]),
        ({"frozen_s": [[2, 4]]}, PROMPT, [1, 1, 1, 4, 5, 6]),
        ({"loss": 1}, [0] * 6, [0] * 6),
    ],
)
def test_a_fault_acts_on_its_own_plant_and_direction(link, given, reported):
    assert count(linked({"plants": ["pv17"], **link}), 6) == ([PROMPT, given], [PROMPT, reported])


def test_a_lost_value_shows_its_age_and_a_frozen_one_looks_fresh():
    simulation = linked(
        {"plants": ["pv10"], "outages_s": [[1, 9]]}, {"plants": ["pv17"], "frozen_s": [[1, 9]]}
    )
    count(simulation, 3)
    assert simulation.reported.age_s.tolist() == [3, 0] and simulation.reported.bus_age_s == 0


@pytest.mark.parametrize("direction", ["setpoints", "measurements"])
def test_loss_takes_its_share_and_is_seeded(direction):
    link = {"direction": direction, "loss": 0.3}
    reported = count(linked(link), 400)[1]
    assert (
        np.mean(np.diff(reported) == 0) == pytest.approx(0.3, abs=0.05)
        and reported[0] != reported[1]
    )
    assert [each[:30] for each in reported] == count(linked(link), 30)[1]
    assert count(linked(link), 30) != count(linked(link, seed=2), 30)


@pytest.mark.parametrize("direction", ["setpoints", "measurements"])
def test_jitter_stays_in_its_range_and_an_overtaken_message_is_dropped(direction):
    reported = count(linked({"direction": direction, "delay_s": 1, "jitter_s": 3}), 200)[1]
    assert set((np.arange(1, 201) - reported)[:, 5:].flat) == {1, 2, 3, 4}
    assert (np.diff(reported) >= 0).all()


def test_noise_has_its_spread_and_leaves_the_truth_alone():
    simulation, true = linked({"v_noise": 0.002, "power_noise": 0.05}), linked().state
    reported = [simulation.advance().reported for _ in range(300)]
    for name, spread in {"v_pu": 0.002, "terminal_v_pu": 0.002, "p_kw": 0.05}.items():
        shares = np.array([getattr(state, name) for state in reported]) / getattr(true, name)
        assert shares.std() == pytest.approx(spread, rel=0.1)
        assert shares.mean() == pytest.approx(1, abs=spread / 5)
    assert simulation.state.v_pu == pytest.approx(true.v_pu, abs=1e-9)


def test_the_operator_cuts_a_link_for_a_time_and_still_reaches_the_plant():
    simulation = linked()
    count(simulation, 1)
    act(simulation, "link", for_s=3)
    act(simulation, "hold", plant="pv10", command={"q_kvar": 50})
    given, reported = count(simulation, 5)
    assert given == [[50] * 5, [1, 1, 1, 5, 6]] and reported[0] == [1, 1, 50, 50, 50]


def test_a_plant_returns_to_its_own_settings_while_its_link_is_down():
    simulation = linked()
    count(simulation, 1)
    act(simulation, "link", plants=["pv17"])
    assert count(simulation, 60)[0][1] == [1] * 59 + [0]
    act(simulation, "link", plants=["pv17"], working=True)
    assert count(simulation, 1) == ([[62], [62]], [[62], [62]])


def test_the_state_message_carries_both_what_is_told_and_the_truth():
    simulation = simulate(cloudy(link=[{"delay_s": 20}]))
    states = [simulation.advance() for _ in range(5)]
    payload = encode_state("run", states[-1], {})
    reported, true = (decode_state(payload, simulation.model, truth)[1] for truth in (False, True))
    assert reported.v_pu == pytest.approx(states[-3].v_pu, abs=1e-12) and reported.bus_age_s == 20
    assert true.v_pu == pytest.approx(states[-1].v_pu, abs=1e-12) and true.age_s is None


def test_a_link_to_an_unknown_plant_is_refused():
    with pytest.raises(InputError, match=r'link\[1\]: unknown plant "pv71"'):
        linked({"plants": ["pv71"], "loss": 0.1})


def on_the_wire(simulation):
    return json.loads(encode_state("run", simulation.state, {}))


@pytest.mark.parametrize("fault", [{"loss": 1}, {"frozen_s": [[1, 1e9]]}])
def test_nothing_that_is_measured_passes_links_that_are_down(fault):
    more = {
        "machine": [{"id": "g", "bus": "22", "rated_kw": 200}],
        "regulator": [{"from_bus": "6", "to_bus": "7", "delay_s": 10}],
        "link": [{"direction": "measurements", **fault}],
    }
    simulation = simulate(cloudy(**more))
    simulation.measure_branches()
    first = on_the_wire(simulation)
    act(simulation, "machine", id="g", output_kw=50)
    act(simulation, "source_voltage", v_pu=0.9)
    act(simulation, "frequency", hz=59)
    act(simulation, "switch", id="2-19", closed=False)
    for _ in range(400):
        simulation.advance()
    last = on_the_wire(simulation)
    for message in (first, last):
        del message["step"], message["time"], message["bus_age_s"], message["pv"]["age_s"]
    first_truth, last_truth = first.pop("truth"), last.pop("truth")
    assert last == first
    # Every part of it has really changed.
    assert [key for key in first_truth if first_truth[key] == last_truth[key]] == []
    assert all(each != last_truth["extras"][name] for name, each in first["extras"].items())
    assert first["extras"].keys() == {"machines", "stability", "harmonics"} and first["branch"]


def test_a_collapse_does_not_bring_measurements_past_a_link_that_is_down():
    simulation = linked({"plants": ["pv17"], "loss": 1})
    act(simulation, "load", scale=50)
    act(simulation, "sun", w_m2=700)
    reported = simulation.advance().reported
    assert not reported.solved and np.isnan(reported.v_pu).all()
    assert reported.available_kw.tolist() == [700, 200] and "no_solution" in reported.alarms


def test_noise_reaches_branch_flows_and_machines_too():
    simulation = linked({"power_noise": 0.05}, machine=[{"id": "g", "bus": "22", "rated_kw": 200}])
    simulation.measure_branches()
    states = [simulation.advance() for _ in range(300)]
    flows = [each.reported.branch_kva[0].real / each.branch_kva[0].real for each in states]
    output = [each.reported.extras["machines"]["p_kw"][0] / 200 for each in states]
    assert (np.std(flows), np.std(output)) == pytest.approx((0.05, 0.05), rel=0.15)


@pytest.mark.parametrize("fault", [{"delay_s": 3}, {"outages_s": [[1, 50]]}])
def test_a_reported_collapse_has_its_alarm(fault):
    simulation = linked(fault)
    simulation.advance()
    act(simulation, "load", scale=30)
    reported = simulation.advance().reported
    assert not reported.solved and np.isnan(reported.v_pu).all()
    assert "no_solution" in reported.alarms and reported.extras["stability"]["collapsed"]
