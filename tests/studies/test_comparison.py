from dataclasses import replace

import pytest

from rig import needs
from rig.scenarios import plant, steady, write
from voltroom import InputError, Simulation, compare, load_scenario
from voltroom_studies.closed_loop.day_trace import DayTrace

EXAMPLE = f"{needs.REPOSITORY}/examples/own_class.py:Integrator"


def test_a_users_class_takes_part_in_the_table_and_the_report(voltroom, tmp_path):
    scenario = write(tmp_path, steady(700, steps=60))
    process = voltroom("compare", scenario, "--controllers", f"none,{EXAMPLE}", "--json")
    days = process.result()
    assert days[EXAMPLE]["out_of_band_s"] < 100 < days["none"]["out_of_band_s"]
    assert "own_class.py:Integrator" in (tmp_path / "compare.html").read_text()


class Absorbing:
    def __init__(self, model):
        self.plant = model.plants.ids[0]

    def decide(self, state):
        return {"pv": {self.plant: {"q_kvar": -360}}}


class Dividing(Absorbing):
    def decide(self, state):
        return 1 / (2 - state.step) and None


class Misspelling(Absorbing):
    def decide(self, state):
        return {"pv": {self.plant: {"q_kvr": 0}}}


@pytest.fixture
def scenario(tmp_path):
    return load_scenario(write(tmp_path, steady(0, pv=[plant(17, 500)], steps=11)))


def test_a_class_can_be_given_from_python(scenario):
    kvarh = compare(scenario, [Absorbing])["Absorbing"]["reactive_kvarh"]
    assert kvarh == pytest.approx(360 * 100 / 3600, rel=0.02)  # state 0 is on its own curve


def test_one_class_does_not_hide_another_of_the_same_name(scenario):
    with pytest.raises(InputError, match='two controllers are named "Absorbing"'):
        compare(scenario, [Absorbing, type("Absorbing", (Absorbing,), {})])


@pytest.mark.parametrize(
    ("entrant", "cause"),
    [
        (Dividing, r"step 2: ZeroDivisionError.*test_comparison.py, line \d+"),
        (Misspelling, "q_kvr"),
        ("no_such_module:Mine", "No module named 'no_such_module'"),
        ("optimum", "optimal"),
    ],
)
def test_a_fault_in_a_users_controller_is_named(scenario, entrant, cause):
    with pytest.raises(InputError, match=cause):
        compare(scenario, [entrant])


def test_the_report_labels_synthetic_clouds_and_offers_no_upload(tmp_path):
    compare(load_scenario("demo", {"steps": 2}), ["none"], report=tmp_path / "a.html")
    body = (tmp_path / "a.html").read_text(encoding="utf-8").rpartition("<body>")[2]
    assert "synthetic clouds" in body and '"showSendToCloud": false' in body


def test_a_bus_that_is_cut_off_is_not_plotted_as_the_lowest_voltage():
    opening = [{"at_s": 0, "do": "switch", "id": "north", "closed": False}]
    simulation = Simulation(
        load_scenario(needs.REPOSITORY / "examples/valley.toml", {"schedule": opening})
    )
    trace, state = DayTrace(simulation), simulation.advance()
    trace.add(replace(state, step=0))
    assert state.v_pu.min() == 0 and trace.v_min_pu[0] > 0.9
