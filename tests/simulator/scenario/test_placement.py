from pathlib import Path

import pytest

from rig import needs
from rig.opendss import engine_v_pu, lane
from rig.scenarios import simulate
from voltroom import Simulation, compare, load_scenario, power_flow
from voltroom.cli.scenario_template import scenario_text

CASES = Path(__file__).parents[2] / "data/feeders"


def placed_on(feeder, **overrides):
    return load_scenario(None, {"feeder": str(feeder), **overrides})


def notes_of(simulation):
    return " ".join(e.message for e in simulation.take_events() if e.kind == "input_note")


@pytest.mark.parametrize(
    ("load_kw", "why"), [(500, "4 times the feeder's load"), (5000, "within its rating")]
)
def test_placed_pv_stays_within_the_conductors_and_the_run_says_why(load_kw, why, tmp_path):
    text = (CASES / "placement_overload.dss").read_text().replace("kw=500", f"kw={load_kw}")
    (tmp_path / "stiff.dss").write_text(text)
    scenario = placed_on(tmp_path / "stiff.dss", start="12:00", steps=5)
    assert 1000 < sum(plant.kva for plant in scenario.pv) < 3**0.5 * 12.47 * 400
    notes = notes_of(Simulation(scenario))
    assert f"{sum(plant.rated_kw for plant in scenario.pv):,g} kW were placed" in notes
    assert why in notes


def test_a_low_voltage_feeder_gets_a_roof_at_each_customer():
    model = needs.shared_file("opendss/LVTestCase/Master.dss")
    loads = (model.parent / "Loads.txt").read_text().lower().split("bus1=")[1:]
    plants = placed_on(model).pv
    assert {plant.bus for plant in plants} == {line.split()[0] for line in loads}
    assert all(1 <= plant.rated_kw <= 10 for plant in plants)


def test_a_balanced_low_voltage_feeder_gets_roofs_no_larger_than_a_houses(tmp_path):
    rows = "".join(f"{bus},{bus + 1},0.002,0.001,{3 * (bus % 2)},0\n" for bus in range(1, 7))
    (tmp_path / "street.csv").write_text("from,to,r_ohm,x_ohm,p_kw,q_kvar\n" + rows)
    plants = placed_on(tmp_path / "street.csv", kv=0.4).pv
    assert {plant.bus: plant.rated_kw for plant in plants} == {"2": 10, "4": 10, "6": 10}


def test_a_wider_band_takes_more_pv():
    narrow, wide = (placed_on("heavy33", band_pu=band).pv[0] for band in (None, (0.9, 1.08)))
    assert wide.rated_kw > 1.15 * narrow.rated_kw


def test_a_feeder_that_rests_above_the_band_is_noted():
    file = CASES / "high_lv_tap.dss"
    assert max(engine_v_pu(file, "disable pvsystem.roofs").values()) == pytest.approx(
        1.081, abs=5e-4
    )
    run = simulate({"feeder": str(file), "weather": {"ghi_w_m2": 800}})
    for notes in (" ".join(power_flow(file)["notes"]), notes_of(run)):
        assert "no PV and its load, the feeder rests at 1.081 pu" in notes
    assert not power_flow(file, band_pu=(0.9, 1.1))["notes"]


def test_optimal_does_not_curtail_for_a_band_that_it_cannot_reach():
    scenario = placed_on(CASES / "high_lv_tap.dss", start="12:00", steps=120)
    (day,) = compare(scenario, ["optimal"], note=lambda _: None).values()
    assert day["curtailed_kwh"] < 0.02 * day["pv_kwh"]


def test_a_branch_that_the_load_alone_overloads_is_noted(tmp_path):
    (tmp_path / "a.csv").write_text(
        "from,to,r_ohm,x_ohm,p_kw,q_kvar,rating_kva\n1,2,.01,0,300,0,200"
    )
    run = simulate({"feeder": str(tmp_path / "a.csv"), "kv": 11, "load": {"scale": 0.8}})
    assert "0.8 of its load, branch 1-2 carries 120 % of its rating" in notes_of(run)


def test_the_demo_and_init_play_a_feeders_own_load_shapes(tmp_path):
    shape = "New LoadShape.day npts=2 interval=12 mult=[0.3 0.6]\nEdit Load.mill daily=day"
    model = lane(tmp_path, shape)
    load = placed_on(model).load
    assert (load.profile, load.scale, load.noise) == ("model", 1, 0)
    assert placed_on(model, **{"load.scale": 0.5}).load.scale == 0.5
    assert placed_on(model, **{"load.profile": "commercial"}).load.profile == "commercial"
    assert 'profile = "model"' in scenario_text({"feeder": str(model)}, tmp_path)
    assert placed_on(lane(tmp_path)).load.profile == "residential"


def test_the_demo_widens_the_band_to_what_the_source_holds(tmp_path):
    model = lane(tmp_path, "Vsource.source.pu=1.055")
    assert (scenario := placed_on(model)).band_pu == (0.95, 1.06)
    assert "widened to 1.06" in scenario.notes[1]
    assert placed_on(model, band_pu=(0.9, 1.05)).band_pu == (0.9, 1.05)
