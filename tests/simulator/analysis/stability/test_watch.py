import json

import numpy as np
import pytest
from pytest import approx

from rig import needs
from rig.bench import act, events_of
from rig.machines import play_out, published
from rig.scenarios import cloudy, plant, simulate, steady
from voltroom.messages import encode_state
from voltroom_simulator.analysis.stability import baseline
from voltroom_simulator.simulation import Simulation


def table(tmp_path, *rows):
    file = tmp_path / "feeder.csv"
    file.write_text("from_bus,to_bus,r_ohm,x_ohm,to_bus_p_kw,to_bus_q_kvar\n" + "\n".join(rows))
    return {"feeder": str(file), "kv": 11, "pv": [], "load_scale": 1}


def on_the_wire(state):
    return json.loads(encode_state("run", state, {}), parse_constant=pytest.fail)["extras"]


def test_the_afternoon_case_publishes_the_checked_pqvsi():
    simulation = Simulation(published("tahsai34-afternoon"))
    section, summary = simulation.advance().extras["stability"], simulation.totals.summary()
    assert section["critical_branch"] == summary["pqvsi_max_branch"] == "11-12"
    assert section["pqvsi"] == approx(0.05613, abs=1e-5)
    assert section["vsi"] == np.nanmin(section["bus"]["vsi"])


@pytest.mark.parametrize(("name", "nose"), [("das15", 5.452), ("pea51", 9.449), ("heavy33", 4.782)])
def test_a_growing_load_uses_up_the_margin_raises_alarms_collapses_and_recovers(name, nose):
    simulation = Simulation(published(f"{name}-nose"))
    states, events = play_out(simulation)
    margin_pct = [state.extras["stability"]["load_margin_pct"] for state in states]
    assert [margin_pct[0], margin_pct[-1]] == approx([100 * (nose - 1)] * 2, abs=0.05)
    assert 0 < margin_pct[40] < 0.1 and margin_pct[45] is None
    assert [state.step for state in states if not state.solved] == list(range(41, 51))
    for kind in ("stability_index", "low_bus_vsi", "low_load_margin", "no_solution"):
        assert [e.details["active"] for _, e in events if e.kind == kind] == [True, False]
        assert kind in states[45].alarms and kind not in states[-1].alarms
    summary = simulation.totals.summary()
    assert summary["load_margin_min_pct"] == 0
    assert summary["pqvsi_max"] == approx(states[35].extras["stability"]["pqvsi"])
    assert summary["pqvsi_max_time"] in [state.time.isoformat() for state in states[31:41]]
    assert on_the_wire(states[45])["stability"]["pqvsi"] is None


def test_the_margin_is_refreshed_only_at_its_interval():
    states = play_out(simulate(cloudy(steps=8, stability={"margin_interval_s": 30})))[0]
    assert [s.extras["stability"]["margin_step"] for s in states] == [0, 0, 0, 3, 3, 3, 6, 6]


def test_on_a_large_feeder_the_search_is_spread_over_steps(tmp_path):
    rows = (f"{bus // 2},{bus},0.1,0.2,5,2" for bus in range(2, 1200))
    simulation = simulate(steady(**table(tmp_path, *rows), stability={"margin_interval_s": 0}))
    first_pct = simulation.state.extras["stability"]["load_margin_pct"]
    act(simulation, "load", scale=2)
    sections = [simulation.advance().extras["stability"] for _ in range(40)]
    assert sections[2]["margin_step"] == 0
    assert 100 + sections[-1]["load_margin_pct"] == approx((100 + first_pct) / 2)


def test_the_margin_with_machines_is_where_the_run_does_collapse():
    simulation = Simulation(published("tahsai34-induction-lagging"))
    nose = 1 + simulation.state.extras["stability"]["load_margin_pct"] / 100
    for scale, is_solved in ((0.9999 * nose, True), (1.0001 * nose, False)):
        act(simulation, "load", scale=scale)
        assert simulation.advance().solved == is_solved


@pytest.mark.parametrize(
    ("row", "undefined", "reason"),
    [
        ("1,2,1,0,100,50", {"fvsi", "lqp", "lmn"}, "X = 0"),
        ("1,2,1,1,0,0", {"pqvsi", "fvsi", "lqp", "lmn", "vcpi", "load_margin_pct"}, "no load"),
    ],
)
def test_what_is_not_defined_is_null_with_its_reason(row, undefined, reason, tmp_path):
    simulation = simulate(steady(**table(tmp_path, row)))
    section = on_the_wire(simulation.advance())["stability"]
    assert {key for key in section if section[key] is None} - {"critical_branch"} == undefined
    assert reason in section["note"]
    json.dumps(simulation.totals.summary(), allow_nan=False)


def test_an_unbalanced_feeder_says_that_nothing_is_defined():
    file = needs.shared_file("opendss/13Bus/IEEE13Nodeckt.dss")
    extras = simulate(steady(feeder=str(file), pv=[])).advance().extras
    assert extras["stability"] == extras["harmonics"]
    assert extras["stability"] == {"note": "Not defined on an unbalanced feeder."}


def test_indices_keep_their_branches_through_switching():
    simulation = simulate(steady(pv=[]))
    act(simulation, "switch", id="32-33", closed=False)
    section = simulation.advance().extras["stability"]
    assert np.flatnonzero(np.isnan(section["branch"]["pqvsi"])).tolist() == list(range(31, 37))
    assert np.flatnonzero(np.isnan(section["bus"]["vsi"])).tolist() == [0, 32]
    act(simulation, "switch", id="18-33", closed=True)
    state = simulation.advance()
    z, s = (0.5 + 0.5j) / 12.66**2, 0.4 * (0.06 + 0.04j)
    expected = 2 * (abs(z * s) + (z.conjugate() * s).real) / state.v_pu[17] ** 2
    assert state.extras["stability"]["branch"]["pqvsi"][35] == approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    "more",
    [
        {},
        {"regulator": [{"from_bus": "6", "to_bus": "7", "delay_s": 10}]},
        {"machine": [{"id": "g", "bus": "22", "rated_kw": 300}]},
        {"schedule": [{"at_s": 50, "do": "switch", "id": "14-15", "closed": False}]},
    ],
)
@pytest.mark.parametrize("every", [1, 3])
def test_loss_indices_are_those_of_a_second_run_without_pv(more, every, monkeypatch):
    monkeypatch.setattr(baseline, "_BUSES_PER_STEP", 33 // every)
    schedule = [{"at_s": 100, "do": "load", "scale": 2}, *more.get("schedule", ())]
    tables = cloudy(steps=150, **more | {"schedule": schedule})
    simulation = simulate(tables)
    with_pv, without = (
        np.array([[state.loss_kw, state.loss_kvar] for state in play_out(run)[0]])
        for run in (simulation, simulate(tables | {"pv": []}))
    )
    summary = simulation.totals.summary()
    expected = (with_pv / without)[::every].mean(axis=0)
    assert [summary["pli"], summary["qli"]] == approx(expected, rel=1e-6)
    assert summary["moi"] == approx(summary["pli"] / 2 + (summary["qli"] + summary["vdi"]) / 4)


def test_asking_for_a_summary_on_the_way_changes_no_digit_of_it():
    asked, left_alone = simulate(cloudy(steps=40)), simulate(cloudy(steps=40))
    while not asked.finished:
        asked.advance(), asked.totals.summary(), left_alone.advance()
    assert asked.totals.summary() == left_alone.totals.summary()


def test_harmonics_are_solved_at_their_interval_and_told_in_between():
    states = play_out(simulate(cloudy(steps=6, harmonics={"interval_s": 20})))[0]
    sections = [on_the_wire(state)["harmonics"] for state in states]
    assert [each["step"] for each in sections] == [0, 0, 2, 2, 4, 4]
    assert sections[0] == sections[1] and sections[1]["bus"] != sections[2]["bus"]


@pytest.mark.parametrize(("background_pct", "thd_pct"), [(15, 2.0), (25, 3.5), (35, 5.1)])
def test_pea51s_harmonic_cases_run_by_name(background_pct, thd_pct):
    state = Simulation(published(f"pea51-harmonics-{background_pct}")).state
    assert state.extras["harmonics"]["bus"]["thd_pct"][37] == approx(thd_pct, abs=0.08)
    assert ("voltage_distortion" in state.alarms) == (background_pct > 15)


def test_a_six_pulse_plant_raises_both_distortion_alarms_until_it_is_taken_out():
    harmonics = {"interval_s": 0, "plant_spectra": {"pv18": "6-pulse"}}
    pv = [plant(18, 1000, rated_kva=1000), plant(25, 500)]
    simulation = simulate(steady(pv=pv, harmonics=harmonics, load_scale=1))
    state = simulation.state
    section, output = state.extras["harmonics"], np.hypot(state.p_kw, state.q_kvar)[0] / 1000
    six_pulse_pct = np.linalg.norm([19.2, 13.2, 7.3, 5.7, 3.5, 2.7, 2.0, 1.6, 1.4, 1.2])
    assert section["pv"]["current_pct"][0] == approx(six_pulse_pct * output / state.v_pu[17])
    assert section["worst_bus"] == "18" and section["pv"]["share_of_limit"][1] < 1
    kinds = "voltage_distortion", "current_distortion"
    assert set(kinds) <= set(state.alarms)
    act(simulation, "switch", id="14-15", closed=False)
    assert not set(kinds) & set(simulation.advance().alarms)
    assert on_the_wire(simulation.state)["harmonics"]["bus"]["thd_pct"][17] is None
    assert [e.details["active"] for e in events_of(simulation, *kinds)] == [
        True,
        True,
        False,
        False,
    ]


def test_each_can_be_turned_off():
    off = {"enabled": False}
    assert simulate(steady(stability=off, harmonics=off)).advance().extras == {}
