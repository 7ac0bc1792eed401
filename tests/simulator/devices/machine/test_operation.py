import numpy as np
import pytest
from pydantic import ValidationError
from pytest import approx

from rig.bench import act
from rig.machines import play_out, published
from rig.scenarios import simulate, steady
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.base.read_once import caching_reads
from voltroom_simulator.simulation import Simulation

WIND = {"id": "wind", "bus": "30", "units": 2, "rated_kw": 400}


def output_kw(state):
    return state.extras["machines"]["p_kw"][0]


@pytest.mark.parametrize(
    ("case", "v_machine", "v27", "pqvsi"),
    [
        ("induction", 0.91629, 0.89351, 0.20362),
        ("induction-capacitor", 0.92337, 0.89657, 0.18610),
        ("induction-lagging", 0.91896, 0.88962, 0.19705),
        ("induction-leading", 0.92219, 0.91541, 0.18898),
        ("induction-bus33", 0.92413, 0.92178, None),
        ("synchronous", 1.0, 0.97932, 0.07446),
    ],
)
def test_each_published_case_runs_by_name_to_its_checked_figures(case, v_machine, v27, pqvsi):
    state = Simulation(published(f"tahsai34-{case}")).advance()
    assert [state.extras["machines"]["v_pu"][0], state.v_pu[26]] == approx(
        [v_machine, v27], abs=2e-5
    )
    assert not pqvsi or state.extras["stability"]["pqvsi"] == approx(pqvsi, abs=2e-5)
    assert state.head_kw + output_kw(state) == approx(state.load_kw.sum() + state.loss_kw)


def test_without_dynamics_a_machine_that_pulls_out_collapses_the_feeder_until_it_is_eased():
    simulation = Simulation(published("tahsai34-induction"))
    act(simulation, "machine", id="g12", output_kw=1100)
    assert simulation.advance().extras["stability"]["collapsed"]
    act(simulation, "machine", id="g12")
    assert simulation.advance().v_pu[11] == approx(0.91629, abs=1e-5)


def test_a_machine_that_is_switched_off_leaves_the_feeder_as_it_is_without_one():
    simulation = simulate(steady(machine=[WIND | {"capacitor_kvar": 100}], step_s=3600))
    act(simulation, "machine", id="wind", on=False)
    state = simulation.advance()
    assert state.extras["machines"]["status"] == ["out"]
    assert state.v_pu == approx(simulate(steady()).state.v_pu, abs=1e-7)


@pytest.mark.parametrize("column", ["output_kw", "factor"])
def test_a_recorded_output_plays_by_the_clock_and_follows_a_jump(column, tmp_path):
    record, size = tmp_path / "wind.csv", {"output_kw": 1, "factor": 400}[column]
    rows = (f"{hour:02}:00,{10 * hour / size}\n" for hour in range(24))
    record.write_text(f"time,{column}\n{''.join(rows)}")
    machine = WIND | {"profile": str(record)}
    simulation = simulate(steady(machine=[machine], start="08:00", step_s=3600))
    assert [output_kw(simulation.state), output_kw(simulation.advance())] == approx([160, 180])
    act(simulation, "jump", to="03:00")
    assert [output_kw(simulation.advance()) for _ in range(2)] == approx([60, 80])
    act(simulation, "machine", id="wind", output_kw=1)
    assert output_kw(simulation.advance()) == approx(2)


def test_the_output_follows_a_schedule():
    schedule = [{"at_s": 20, "do": "machine", "id": "wind", "output_kw": 100}]
    states = play_out(simulate(steady(machine=[WIND], schedule=schedule, steps=5)))[0]
    assert np.array([output_kw(state) for state in states]) == approx([800, 800, 800, 200, 200])


@pytest.mark.parametrize(
    ("tables", "expected"),
    [
        ({"machine": [WIND, WIND]}, "2 machines have the id"),
        ({"machine": WIND}, "double brackets"),
        ({"machine": [WIND | {"bus": "99"}]}, 'machine "wind": .* no bus "99"'),
        ({"machine": [WIND | {"v_pu": 1.0}]}, 'only for a machine of kind = "synchronous"'),
        ({"machine": [WIND | {"profile": "absent.csv"}]}, 'machine "wind": .*absent.csv'),
        ({"schedule": [{"at_s": 1, "do": "machine", "id": "g"}]}, 'unknown machine "g"'),
        ({"machine": [WIND], "feeder": "master.dss"}, "need a balanced feeder"),
    ],
)
def test_a_wrong_machine_is_refused_with_its_cause(tables, expected):
    with pytest.raises((InputError, ValidationError), match=expected):
        simulate(steady(**tables))


@pytest.mark.parametrize(
    ("heading", "row", "expected"),
    [
        ("output", "900", "it reaches 900 times the machine's rating"),
        ("a,b", "1,1", "Name one with --column"),
    ],
)
def test_a_wrong_record_of_output_is_not_called_a_load(heading, row, expected, tmp_path):
    (record := tmp_path / "wind.csv").write_text(f"time,{heading}\n00:00,{row}\n12:00,{row}\n")
    with pytest.raises(InputError, match=expected):
        simulate(steady(machine=[WIND | {"profile": str(record)}]))


def test_two_machines_on_one_bus_share_a_record_in_kw_whatever_their_ratings(tmp_path):
    (record := tmp_path / "wind.csv").write_text("time,P1 (kW)\n00:00,100\n12:00,100\n")
    small = WIND | {"profile": str(record)}
    with caching_reads({}):
        state = simulate(steady(machine=[small, small | {"id": "large", "rated_kw": 800}])).state
    assert state.extras["machines"]["p_kw"] == approx([200, 200])
