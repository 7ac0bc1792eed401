from datetime import UTC, datetime

import numpy as np
import pytest

from rig.bench import act, events_of
from rig.machines import play_out
from rig.networks import solve_in_pandapower
from rig.scenarios import plant, simulate, steady
from voltroom import InputError, Setpoints
from voltroom_simulator.readers.feeders.loading import DATA


def meshed_ieee33(folder):
    ties = "8,21,2,2,0,0\n9,15,2,2,0,0\n12,22,2,2,0,0\n18,33,0.5,0.5,0,0\n25,29,0.5,0.5,0,0\n"
    (folder / "meshed.csv").write_text((DATA / "ieee33.csv").read_text() + ties)
    return {"feeder": str(folder / "meshed.csv"), "kv": 12.66}


@pytest.mark.parametrize("meshed", [False, True])
def test_a_state_is_the_power_flow_of_what_it_says_the_plants_gave(meshed, tmp_path):
    capacitors = [{"bus": "30", "kvar": 300}, {"bus": 1, "kvar": 90, "constant_q": True}]
    tables = steady(load_scale=1, source_pu=1.02, capacitor=capacitors)
    tables["pv"] += [plant(1, 100), plant(18, 500, transformer_x_pu=15.0)]
    simulation = simulate(tables | (meshed_ieee33(tmp_path) if meshed else {}))
    state, model = simulation.advance(), simulation.model
    assert model.feeder.bus_ids[-1] == "pv18" and model.feeder.x_pu[-1] == 0.15
    assert state.q_kvar.min() < -50 and "unsettled" not in state.alarms
    generation_kva = np.zeros(34, complex)
    np.add.at(generation_kva, model.plants.bus, state.p_kw + 1j * state.q_kvar)
    voltage, net = solve_in_pandapower(model.feeder, generation_kva, 1.02)
    assert state.v_pu == pytest.approx(np.abs(voltage), abs=1e-8)
    assert state.angle_deg == pytest.approx(np.angle(voltage, deg=True), abs=1e-6)
    head_kva = 1000 * net.res_ext_grid.loc[0, ["p_mw", "q_mvar"]]
    assert [state.head_kw, state.head_kvar] == pytest.approx(list(head_kva), abs=1e-3)


def test_published_zip_load_is_what_is_drawn_at_the_solved_voltage():
    state = simulate(steady(pv=[], load={"zip": {"z": 1}})).state
    assert state.load_kw[17] == pytest.approx(90 * state.v_pu[17] ** 2)
    assert state.head_kw == pytest.approx(state.load_kw.sum() + state.loss_kw)


def test_collapse_raises_an_alarm_gives_no_voltage_and_ends_with_its_cause():
    simulation = simulate(steady(0, pv=[plant(18, 9000, settings={"q_kvar": 0})]))
    simulation.apply(Setpoints(pv={"pv18": {"q_kvar": -9000}}, valid_s=20))
    states = [simulation.advance() for _ in range(3)]
    assert [state.solved for state in states] == [False, False, True]
    assert np.isnan(states[0].v_pu).all() and np.isnan(states[0].loss_kw)
    events = [event for event in simulation.take_events() if event.kind == "no_solution"]
    assert [event.severity for event in events] == ["alarm", "info"]
    summary = simulation.totals.summary()
    assert (summary["unsolved_steps"], summary["out_of_band_s"]) == (2, 20)
    assert summary["v_min_pu"] > 0.95


def test_curves_can_hold_up_a_feeder_that_would_collapse_without_them():
    pv = [plant(18, 2000), plant(33, 2000)]
    assert not simulate(steady(0, 3.7, pv, controller={"name": "none"})).state.solved
    assert simulate(steady(0, 3.7, pv)).state.solved


def test_stale_and_future_answers_are_refused():
    simulation = simulate(steady())
    simulation.advance()
    simulation.apply(Setpoints(step=1, pv={"pv17": {}}))
    with pytest.raises(InputError, match="stale"):
        simulation.apply(Setpoints(step=0, pv={"pv17": {}}))
    with pytest.raises(InputError, match="not happened yet"):
        simulation.apply(Setpoints(step=2))


@pytest.mark.parametrize(
    ("more", "steps"),
    [
        ({}, 8640),
        ({"steps": 10_000}, 10_000),
        ({"weather": {"day": "2007-04-20"}}, 12 * 360),
        ({"weather": {"day": "2007-04-20"}, "start": "17:00"}, 360),
        ({"weather": {"day": "2007-04-20"}, "start": "17:00", "steps": 9999}, 360),
    ],
)
def test_the_length_of_a_run(more, steps):
    assert simulate(steady(**more)).inputs.steps == steps


def test_start_is_in_the_weathers_zone_and_state_times_are_utc():
    simulation = simulate(steady(weather={"day": "2007-04-20"}, start="12:00"))
    assert simulation.advance().time == datetime(2007, 4, 20, 5, 0, 10, tzinfo=UTC)
    with pytest.raises(InputError, match="from 06:00 to 18:00"):
        simulate(steady(weather={"day": "2007-04-20"}, start="03:00"))


def test_a_finished_run_stays_finished():
    simulation = simulate(steady(steps=2))
    assert [simulation.advance() and simulation.finished for _ in range(3)] == [True] * 3


def sagged(load_scale, source_pu):
    simulation = simulate(steady(0, load_scale, []))
    act(simulation, "source_voltage", v_pu=source_pu)
    return simulation, simulation.advance()


@pytest.mark.parametrize("source_pu", [0.881, 0.88, 0.879, 0.7, 0.3])
def test_a_feeder_that_has_collapsed_does_not_recover_as_its_source_falls(source_pu):
    # ieee33's nose is at 3.62 times its load at 1 pu, and so at 2.81 times at 0.881 pu.
    simulation, state = sagged(3, source_pu)
    assert not state.solved and events_of(simulation, "no_solution")
    assert state.load_kw.sum() == state.unserved_kw == pytest.approx(3 * 3715)


def test_loads_that_give_way_in_a_deep_sag_raise_an_alarm():
    assert sagged(1, 0.6)[1].load_kw.sum() == pytest.approx(3715)  # it can still be carried
    simulation, state = sagged(1, 0.44)
    assert state.load_kw.sum() == pytest.approx(3715 / 4) and "load_reduced" in state.alarms
    assert "75% less" in events_of(simulation, "load_reduced")[0].message
    act(simulation, "source_voltage", v_pu=1)
    assert "load_reduced" not in simulation.advance().alarms
    assert events_of(simulation, "load_reduced")[0].details == {"active": False}


def test_a_blacked_out_section_is_out_of_band_and_unserved():
    schedule = [
        {"at_s": at_s, "do": "switch", "id": "14-15", "closed": closed}
        for at_s, closed in ((600, False), (2400, True))
    ]
    simulation = simulate(steady(0, 0.4, [], step_s=60, steps=60, schedule=schedule))
    play_out(simulation)
    summary = simulation.totals.summary()
    assert summary["v_min_pu"] > 0.95 and summary["out_of_band_s"] == 1800
    assert summary["unserved_kwh"] == pytest.approx(0.4 * 270 / 2)  # buses 15 to 18 have 270 kW


def answer(simulation, step, **q_kvar):
    simulation.apply(Setpoints(step=step, pv={id_: {"q_kvar": q} for id_, q in q_kvar.items()}))


def test_staleness_is_judged_by_plant():
    simulation = simulate(steady(200, pv=[plant(10, 500), plant(17, 500)]))
    for _ in range(5):
        simulation.advance()
    answer(simulation, 5, pv10=1)
    answer(simulation, 2, pv17=2)  # slow, but the newest for its own plant
    assert simulation.advance().q_kvar.tolist() == [1, 2]
    with pytest.raises(InputError, match="stale: it answers step 1, and step 2 is already applied"):
        answer(simulation, 1, pv17=3)
    answer(simulation, 3, pv10=4, pv17=5)
    assert simulation.advance().q_kvar.tolist() == [1, 5]
    assert "pv10 is stale" in events_of(simulation, "setpoints_ignored")[0].message
