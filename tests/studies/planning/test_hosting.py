import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rig import needs
from rig.scenarios import plant, steady
from voltroom.messages.model import decode_model, encode_model
from voltroom_controllers.registry import make_controller
from voltroom_simulator.scenario.reading import load_scenario
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.simulation import Simulation
from voltroom_simulator.solvers.opendss import sensitivities
from voltroom_studies.closed_loop.play import play
from voltroom_studies.comparison.study import compare
from voltroom_studies.planning import workers
from voltroom_studies.planning.hosting.options import MODES
from voltroom_studies.planning.hosting.search import largest_within
from voltroom_studies.planning.hosting.study import study_hosting

LIGHT_LOAD = {"load.scale": 0.4}  # so that the band holds before any PV is added


@pytest.fixture
def one_line(tmp_path):
    """0.05 + j0.05 pu on 1 MVA, with 100 kW at its end, in constant full sun."""
    file = tmp_path / "line.csv"
    file.write_text("from,to,r_ohm,x_ohm,p_kw,q_kvar\n1,2,5,5,100,0\n")
    overrides = {"kv": 10, "load.profile": "constant", "weather.ghi_w_m2": 1000}
    return {"feeder": file, "overrides": overrides, "step_s": 7200}


def export_at_1_05_pu_kw(q_kvar):
    """The root of V⁴ − V²(1 + 2(RP + XQ)) + |Z|²(P² + Q²) = 0, for power sent to the source."""
    v2, q = 1.05**2, q_kvar / 1000
    return 1000 * min(np.roots([0.005, -0.1 * v2, v2**2 - v2 - 0.1 * v2 * q + 0.005 * q**2]))


@pytest.mark.parametrize(
    ("mode", "q_per_kw"),
    [
        ("unity", 0),
        ("fixed-q", -0.25 * 1.1),
        ("power-factor", -0.3287),
        ("watt-pf", -0.3287),
        ("volt-pf", -0.3287),
        ("volt-var", -0.22 * 1.1),  # half way from 1.02 to 1.08 pu
        ("ieee1547", -0.22 * 1.1),
    ],
)
def test_capacity_on_one_line_matches_the_closed_form(one_line, mode, q_per_kw):
    expected_kw = 1000
    for _ in range(100):
        expected_kw = 100 + export_at_1_05_pu_kw(q_per_kw * expected_kw)
    result = study_hosting(modes=mode, max_waste_pct=100, **one_line)
    for row in (result["modes"][mode], result["buses"][0]["modes"][mode]):
        assert expected_kw / 1.011 < row["capacity_kw"] <= expected_kw
        assert (row["limit"], row["limit_at"]) == ("high_voltage", "2")
        assert row["peak_head_kvar"] > -q_per_kw * row["capacity_kw"] * 0.95


def test_a_branch_is_loaded_to_80_per_cent_at_most(one_line):
    row = study_hosting(modes="unity", rating_kva=500, **one_line)["modes"]["unity"]
    assert (row["limit"], row["limit_at"]) == ("loading", "1-2")
    assert 495 <= row["capacity_kw"] <= 100 + 0.8 * 500


def test_optimal_curtails_to_hold_a_rating_that_it_knows(tmp_path):
    file, out = tmp_path / "rated.csv", tmp_path / "hosting.toml"
    file.write_text("from,to,r_ohm,x_ohm,p_kw,q_kvar,rating_kva\n1,2,1,1,800,300,2000\n")
    asked = {"overrides": {"kv": 22}, "modes": ["unity", "optimal"], "buses": []}
    unity, optimal = study_hosting(file, max_loading_pct=100, out=out, **asked)["modes"].values()
    assert (unity["limit"], optimal["limit"]) == ("loading", "wasted_energy")
    assert optimal["capacity_kw"] > 1.2 * unity["capacity_kw"]
    live = Simulation(scenario := load_scenario(out, {"start": "09:30", "steps": 500}))
    states = list(play(live, make_controller(scenario.controller, live.model)))
    assert 0.99 < max(np.hypot(each.head_kw, each.head_kvar) for each in states[1:]) / 2000 < 1.002
    assert any("--max-loading 100" in note for note in study_hosting(file, **asked)["notes"])


def test_a_mode_that_curtails_is_stopped_by_the_energy_that_it_wastes(one_line):
    row = study_hosting(modes="volt-watt", max_waste_pct=30, **one_line)["modes"]["volt-watt"]
    assert row["limit"] == "wasted_energy"
    assert 29 < row["wasted_pct"] <= 30 and row["curtailed_pct"] > 20 and row["v_max_pu"] < 1.05


def test_a_step_with_no_solution_is_a_limit(one_line):
    one_line["overrides"] |= {"band_pu": (0.5, 1.5), "load.scale": 30}
    result = study_hosting(modes="unity", max_waste_pct=100, **one_line)
    # The line's nose at unity power factor is at 1 / (2(|Z| − R)) pu.
    nose_kw = 3000 + 1000 / (2 * (0.05 * 2**0.5 - 0.05))
    assert result["modes"]["unity"]["limit"] == "no_solution"
    assert nose_kw / 1.011 < result["answer"]["capacity_kw"] <= nose_kw


def test_it_says_which_limit_prevents_any_pv(one_line, tmp_path):
    one_line["overrides"] |= {"source_pu": 1.05, "pv": [plant(2, 500, controlled=False)]}
    files = {"out": tmp_path / "hosting.toml", "report": tmp_path / "hosting.html"}
    result = study_hosting(modes="unity", **one_line, **files)
    assert (result["answer"], result["prevented_by"]) == (None, "high_voltage")
    assert not files["out"].exists() and files["report"].exists()
    assert study_hosting(modes="unity", existing=False, **one_line)["answer"]["capacity_kw"] >= 99


@pytest.fixture(scope="module")
def every_mode(tmp_path_factory):
    out = tmp_path_factory.mktemp("hosting") / "hosting.toml"
    return study_hosting("das15", buses=[10], overrides=LIGHT_LOAD, out=out), out


def test_coordinated_control_hosts_more_than_any_local_mode(every_mode):
    result, _ = every_mode
    capacity_kw = {mode: row["capacity_kw"] for mode, row in result["modes"].items()}
    assert tuple(capacity_kw) == tuple(result["buses"][0]["modes"]) == MODES
    optimal_kw = capacity_kw.pop("optimal")
    assert optimal_kw > max(capacity_kw.values()) and capacity_kw["ieee1547"] > capacity_kw["unity"]
    assert result["coordination"]["gain_kw"] == optimal_kw - max(capacity_kw.values())
    assert result["answer"] == {"mode": "optimal", "capacity_kw": optimal_kw}


def test_the_live_loop_holds_the_band_at_optimals_capacity_and_the_standard_does_not(every_mode):
    result, out = every_mode
    scenario = load_scenario(out, {"step_s": 60})
    assert sum(each.rated_kw for each in scenario.pv) == pytest.approx(
        result["answer"]["capacity_kw"], rel=1e-5
    )
    days = compare(scenario, [scenario.controller.name, "ieee1547"], note=lambda _: None)
    assert days["optimal"]["out_of_band_s"] == 0
    assert days["ieee1547"]["out_of_band_s"] > 3600
    assert days["optimal"]["pv_kwh"] == pytest.approx(
        result["modes"]["optimal"]["pv_kwh"], rel=0.03
    )


def test_the_answer_is_at_the_edge_of_the_band_when_it_is_played(tmp_path):
    out = tmp_path / "hosting.toml"
    result = study_hosting("das15", modes="volt-var", buses=[], overrides=LIGHT_LOAD, out=out)
    scenario = load_scenario(out, {"step_s": 900})
    (day,) = compare(scenario, [scenario.controller.name], note=lambda _: None).values()
    assert day["v_max_pu"] == pytest.approx(result["modes"]["volt-var"]["v_max_pu"], abs=1e-9)
    assert 1.049 < day["v_max_pu"] <= 1.05 + 1e-6


def test_a_voltage_that_is_already_low_does_not_stop_pv():
    result = study_hosting("ieee33", modes=["unity", "fixed-q"], buses=[])
    assert result["without_pv"]["v_min_pu"] < 0.95
    assert result["modes"]["unity"]["limit"] == "high_voltage"
    assert result["modes"]["fixed-q"]["limit"] == "low_voltage"  # it absorbs at dawn too


def test_more_days_can_only_lower_the_capacity():
    def capacity_kw(days):
        overrides = {"weather.day": "2007-06-20", "weather.days": days, **LIGHT_LOAD}
        asked = {"modes": "unity", "buses": [], "step_s": 3600}
        return study_hosting("das15", overrides=overrides, **asked)["answer"]["capacity_kw"]

    assert capacity_kw(4) < capacity_kw(1)


def test_processes_give_the_numbers_of_one_process(monkeypatch):
    scenario = Scenario.model_validate({"feeder": "das15", "load": {"scale": 0.4}})
    asked = {"modes": ["unity", "volt-var"], "step_s": 7200}
    monkeypatch.setattr(workers, "cores", lambda: 1)
    alone = study_hosting(scenario, **asked)
    monkeypatch.setattr(workers, "cores", lambda: 2)
    assert study_hosting(scenario, **asked) == alone


def test_an_unbalanced_feeder_is_hosted_through_opendss():
    model = needs.shared_file("opendss/13Bus/IEEE13Nodeckt.dss")
    asked = {"modes": "unity", "buses": ["675", "611.3"], "step_s": 10_800}
    three, one = (each["modes"]["unity"] for each in study_hosting(model, **asked)["buses"])
    assert three["capacity_kw"] > one["capacity_kw"] > 0


@given(st.floats(0.01, 15), st.floats(0.3, 8), st.booleans())
def test_the_search_brackets_any_rising_limit_in_few_tries(edge, power, is_flat_below):
    tried = []

    def excess_at(size):
        tried.append(size)
        excess = (size / edge) ** power - 1
        return np.array([-1.0, -1e-6 if is_flat_below and excess <= 0 else excess])

    held, broke = largest_within(excess_at, 1, 0.001, 20)
    assert held <= edge <= broke <= 1.0151 * held
    assert len(tried) < 30


def test_long_steps_are_said_to_understate_optimal():
    notes = study_hosting("das15", modes=["optimal"], buses=[], step_s=7200)["notes"]
    assert any("understate" in note for note in notes)


CASES = needs.REPOSITORY / "tests/data/feeders"
QUICK = {"buses": [], "step_s": 10_800}


def test_a_load_of_one_watt_is_a_customer_like_any_other(tmp_path):
    out = tmp_path / "hosting.toml"
    result = study_hosting(CASES / "tiny_load.dss", modes=["unity", "ieee1547"], out=out, **QUICK)
    assert {each.bus for each in load_scenario(out).pv} == {"a.1.2.3", "b.1"}
    # 80 % of OpenDSS's default 400 A is 6.9 MVA, and the load takes 1.4 MW more.
    assert result["modes"]["unity"]["limit"] == "loading"
    assert 7500 < result["modes"]["unity"]["pv_kwh"] / 6 < 12_000


def test_hundreds_of_customers_each_get_a_plant_and_a_place_on_the_map(tmp_path):
    files = {"out": tmp_path / "hosting.toml", "report": tmp_path / "hosting.html"}
    result = study_hosting(CASES / "many_loads.dss.gz", modes="volt-var", **files, **QUICK)
    plants = load_scenario(files["out"]).pv
    assert len(plants) == 500 and result["answer"]["capacity_kw"] > 3000
    assert all(f'"{each.bus}"' in files["report"].read_text() for each in plants[::100])


def test_optimal_holds_the_band_with_its_plants_in_groups(monkeypatch):
    plants = [plant(f"b{k}", 150) for k in range(5, 501, 5)]
    tables = steady(feeder=str(CASES / "many_loads.dss.gz"), pv=plants, steps=25)
    none, alone = compare(Scenario.model_validate(tables), ["none", "optimal"]).values()
    monkeypatch.setattr(sensitivities, "MAX_PROBED", 1000)
    grouped = Simulation(scenario := Scenario.model_validate(tables))
    assert grouped.model.linearised.dv_dp.shape[1] < 50
    announced = decode_model(encode_model("run", grouped)).model
    *_, last = play(grouped, make_controller(scenario.controller, announced))
    assert none["v_max_pu"] > 1.055 and last.v_pu.max() <= 1.05
    assert grouped.totals.summary()["pv_kwh"] == pytest.approx(alone["pv_kwh"], rel=0.01)


def test_a_day_does_not_depend_on_the_days_that_the_open_model_played_before():
    model = needs.shared_file("opendss/34Bus/ieee34Mod1.dss")
    alone, after = (
        study_hosting(model, modes=modes, **QUICK)["modes"]["unity"]
        for modes in (["unity"], ["fixed-q", "unity"])
    )
    assert alone["capacity_kw"] == after["capacity_kw"] > 0
    assert alone["loss_kwh"] == pytest.approx(after["loss_kwh"], rel=1e-5)
