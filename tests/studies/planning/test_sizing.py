from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pytest
from scipy import stats

from rig.scenarios import plant, simulate
from voltroom_simulator.readers.feeders.loading import load_feeder
from voltroom_simulator.scenario.reading import load_scenario
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.simulation import Simulation
from voltroom_simulator.solvers.powerflow.batch import BatchFlow
from voltroom_simulator.solvers.powerflow.solver import PowerFlow
from voltroom_studies.planning.sizing import search
from voltroom_studies.planning.sizing.study import mean_interval, share_interval, study_size

# Every sample is the same one, so a single power flow gives the expected figures.
CERTAIN = {"samples": 100, "load_sigma_pct": 0, "source_sigma_pu": 0}


@pytest.fixture(scope="module")
def at_bus_38():
    return study_size("pea51", buses=38)


def test_one_plant_on_pea51_matches_the_published_optimum(at_bus_38):
    assert at_bus_38["without_pv"]["mean_loss_kw"] == pytest.approx(30.2, rel=0.02)
    assert at_bus_38["answer"]["mean_loss_kw"] == pytest.approx(23.4, rel=0.02)
    assert at_bus_38["answer"]["sizes_kw"] in ([800], [900])
    assert at_bus_38["flat_kw"][0] <= 800 and at_bus_38["flat_kw"][1] >= 900
    assert at_bus_38["binding_limit"] is None


def test_two_plants_on_pea51_match_the_published_optimum():
    answer = study_size("pea51", buses=[38, 19])["answer"]
    assert (answer["buses"], answer["sizes_kw"]) == (["38", "19"], [800, 1000])
    assert answer["mean_loss_kw"] == pytest.approx(17.1, rel=0.02)


def test_heavy33_matches_the_published_least_loss_but_cannot_hold_the_band():
    result = study_size("heavy33", buses=10, sizes_kw=np.arange(5000, 7500, 200))
    assert result["without_pv"]["mean_loss_kw"] == pytest.approx(374.8, rel=0.02)
    assert result["without_limits"]["mean_loss_kw"] == pytest.approx(274.5, rel=0.02)
    assert result["without_limits"]["total_kw"] == pytest.approx(6200, abs=200)
    assert (result["answer"], result["prevented_by"]) == (None, "low_voltage")


def test_the_single_diode_model_gives_the_same_loss_at_a_larger_size():
    sizes_kw = np.arange(760, 1160, 40)
    linear, diode = (
        study_size("pea51", buses=38, sizes_kw=sizes_kw, model=model, samples=1500)["answer"]
        for model in ("linear", "single-diode")
    )
    assert diode["mean_loss_kw"] == pytest.approx(linear["mean_loss_kw"], rel=0.02)
    assert 1.1 < diode["total_kw"] / linear["total_kw"] < 1.35


def test_background_harmonics_first_shrink_two_plants_and_then_leave_nothing_feasible(tmp_path):
    asked = {"buses": [38, 19], "sizes_kw": np.arange(100, 1300, 100), "samples": 1500}
    low, middle = (study_size("pea51", background_pct=pct, **asked) for pct in (15, 20))
    high = study_size("pea51", background_pct=25, out=tmp_path / "size.toml", **asked)
    assert low["binding_limit"] is None
    assert middle["binding_limit"] == "thd"
    assert middle["answer"]["total_kw"] < low["answer"]["total_kw"]
    assert middle["without_limits"]["sizes_kw"] == low["answer"]["sizes_kw"]
    assert middle["answer"]["limits"]["thd"]["at_confidence"] <= 5
    assert middle["without_limits"]["limits"]["thd"]["at_confidence"] > 5
    assert (high["answer"], high["prevented_by"]) == (None, "thd")
    assert "THD" in high["conclusion"] and not list(tmp_path.iterdir())


@pytest.mark.parametrize(("inverter", "fifth_or_eleventh"), [("6-pulse", 4.8), ("12-pulse", 3.65)])
def test_line_commutated_inverters_break_iec_61727(inverter, fifth_or_eleventh):
    """19.2 % against a limit of 4 and 7.3 against 2, unless the total is worse: 25.7 against 5."""
    sunny = {"weather.ghi_w_m2": 1000}
    result = study_size(
        "pea51", buses=2, sizes_kw=50, pv_spectrum=inverter, overrides=sunny, **CERTAIN
    )
    assert result["prevented_by"] == "pv_current"
    of_limit_pct = result["nearest"]["limits"]["pv_current"]["at_confidence"]
    expected = max(fifth_or_eleventh, 25.7 / 5 if inverter == "6-pulse" else 0) / 1.1
    assert of_limit_pct == pytest.approx(100 * expected, rel=0.02)


def test_the_same_seed_gives_the_same_numbers_and_another_gives_others():
    first, again, other = (
        study_size("pea51", buses=38, sizes_kw=800, samples=200, overrides={"seed": seed})
        for seed in (3, 3, 4)
    )
    assert first == again
    assert first["sweep"][0]["mean_loss_kw"] != other["sweep"][0]["mean_loss_kw"]


def test_a_sample_with_no_solution_counts_as_a_violation():
    """das15 collapses at 5.452 times its load, which is one deviation above the mean here."""
    overrides = {
        "load.scale": 5.452 / 1.1,
        "band_pu": (0.5, 1.5),
    }
    asked = {"buses": 10, "sizes_kw": 0.1, "source_sigma_pu": 0, "samples": 2000}
    row = study_size("das15", overrides=overrides, **asked)["nearest"]
    low_pct, high_pct = row["limits"]["no_solution"]["held_interval_pct"]
    assert low_pct < 100 * stats.norm.cdf(1) < high_pct
    assert row["held_pct"] <= row["limits"]["no_solution"]["held_pct"]
    assert row["limits"]["low_voltage"]["at_confidence"] is None


def test_it_says_so_when_no_sample_has_a_solution(tmp_path):
    asked = {"buses": 10, "sizes_kw": 100, "report": tmp_path / "size.html"}
    result = study_size("das15", overrides={"load.scale": 9}, **asked, **CERTAIN)
    assert (result["prevented_by"], result["nearest"]["mean_loss_kw"]) == ("no_solution", None)


def test_pv_can_be_the_answer_on_a_feeder_that_has_no_solution_without_it(tmp_path):
    """The line's nose is at 4,142 kW. A plant that matches the load leaves it with no current."""
    (feeder := tmp_path / "line.csv").write_text(
        "from,to,r_ohm,x_ohm,p_kw,q_kvar\n1,2,5,5,6000,0\n"
    )
    asked = {"buses": 2, "sizes_kw": 6000, "overrides": {"kv": 10, "weather.ghi_w_m2": 1000}}
    answer = study_size(feeder, report=tmp_path / "size.html", **asked, **CERTAIN)["answer"]
    assert answer["mean_loss_kw"] == pytest.approx(0, abs=1e-6) and answer["saved_kw"] is None


def test_a_branchs_rating_caps_the_plant_behind_it(tmp_path):
    feeder = tmp_path / "spur.csv"
    feeder.write_text(
        "from,to,r_ohm,x_ohm,p_kw,q_kvar,rating_kva\n1,2,3,3,2000,0,9000\n2,3,0.1,0.1,0,0,650\n"
    )
    asked = {"overrides": {"kv": 22, "weather.ghi_w_m2": 1000}, **CERTAIN}
    result = study_size(feeder, buses=3, **asked)
    assert (result["answer"]["total_kw"], result["binding_limit"]) == (600, "loading")
    assert study_size(feeder, buses=3, max_loading_pct=80, **asked)["answer"]["total_kw"] == 500
    assert study_size(feeder, **asked)["answer"]["buses"] == ["2"]


@pytest.mark.parametrize("most_designs", [10**6, 0], ids=["whole", "descent"])
@pytest.mark.parametrize("band_pu", [(0.85, 1.1), (0.975, 1.1), (0.85, 1.0001)], ids=str)
def test_sites_and_sizes_are_those_of_a_plain_search(band_pu, most_designs, monkeypatch):
    monkeypatch.setattr(search, "MAX_DESIGNS", most_designs)
    feeder, sizes_kw = load_feeder("das15"), (200, 400, 600, 800, 1000)
    designs = list(product(combinations(range(1, 15), 2), product(sizes_kw, repeat=2)))
    generation_kva = np.zeros((len(designs), 15), complex)
    for row, (buses, each_kw) in enumerate(designs):
        generation_kva[row, list(buses)] = each_kw
    flow = BatchFlow(feeder)
    totals = flow.totals(flow.solve(feeder.load_kva, generation_kva))
    holds = (totals.v_min_pu >= band_pu[0]) & (totals.v_max_pu <= band_pu[1])
    overrides = {"band_pu": band_pu, "weather.ghi_w_m2": 1000}
    result = study_size("das15", plants=2, sizes_kw=sizes_kw, overrides=overrides, **CERTAIN)
    assert result["answer"]["mean_loss_kw"] == pytest.approx(totals.loss_kva.real[holds].min())
    assert result["exhaustive"] == bool(most_designs)
    assert result["binding_limit"] == ("low_voltage" if band_pu[0] > 0.9 else None)


def test_the_published_candidates_are_the_weakest_buses():
    result = study_size("pea51", candidates=3, plants=2, sizes_kw=[800, 1000], samples=200)
    assert result["candidates"] == ["38", "19", "37"]
    assert "19" in result["answer"]["buses"]


def test_it_says_when_the_largest_size_is_the_best():
    result = study_size("pea51", buses=38, sizes_kw=[200, 400], **CERTAIN)
    assert result["binding_limit"] == "largest_size"


def test_the_best_power_factor_is_chosen():
    asked = {"buses": 10, "power_factors": [-0.9, 1, 0.9], **CERTAIN}
    result = study_size("das15", overrides={"band_pu": (0.85, 1.1)}, **asked)
    absorbing, unity, injecting = (row["mean_loss_kw"] for row in result["by_power_factor"])
    assert absorbing > unity > injecting == result["answer"]["mean_loss_kw"]


MACHINES = {
    "induction": {"kind": "induction", "rated_kw": 500, "capacitor_kvar": 100},
    "fixed factor": {"kind": "synchronous", "rated_kw": 500, "power_factor": 0.9},
    "clipped": {"kind": "synchronous", "rated_kw": 500, "power_factor": 0.8, "q_max_kvar": 50},
    "holds voltage": {"kind": "synchronous", "rated_kw": 500, "v_pu": 1.0},
    "at its limit": {"kind": "synchronous", "rated_kw": 500, "v_pu": 1.04, "q_max_kvar": 200},
}


@pytest.mark.parametrize("machine", MACHINES)
def test_the_answer_gives_the_same_figures_in_the_live_simulation(machine, tmp_path):
    """With a machine, existing PV, ZIP loads, background harmonics and a power factor."""
    old = plant(30, 300, controlled=False, settings={"power_factor": -0.95})
    tables = {"feeder": "pea51", "weather": {"ghi_w_m2": 700}, "pv": [old]}
    tables |= {"load": {"zip": {"z": 0.3, "i": 0.3, "p": 0.4}}}
    tables |= {"machine": [{"id": "m", "bus": "19", **MACHINES[machine]}]}
    asked = {"buses": 38, "sizes_kw": 600, "power_factors": 0.9, "background_pct": 10}
    out = tmp_path / "size.toml"
    answer = study_size(Scenario.model_validate(tables), out=out, **asked, **CERTAIN)["answer"]
    state, limits = Simulation(load_scenario(out)).state, answer["limits"]
    assert answer["mean_loss_kw"] == pytest.approx(state.loss_kw, rel=1e-4)
    assert limits["low_voltage"]["at_confidence"] == pytest.approx(state.v_pu.min(), abs=1e-6)
    live_thd_pct = state.extras["harmonics"]["thd_pct"]
    assert limits["thd"]["at_confidence"] == pytest.approx(live_thd_pct, rel=1e-3)


@pytest.mark.parametrize(("units", "v_min_pu"), [(10, 0.89351), (11, None)])
def test_induction_generators_pull_out_where_published(units, v_min_pu):
    """The published voltage is bus 27's, which is within 3e-5 pu of the lowest."""
    machine = {"id": "m", "bus": "12", "units": units}
    load = {"extra": [{"bus": "27", "kw": 1000 * units}]}
    tables = {"feeder": "tahsai34", "machine": [machine], "load": load}
    scenario = Scenario.model_validate(tables)
    row = study_size(scenario, buses=2, sizes_kw=1, **CERTAIN)["without_pv"]
    assert row["limits"]["low_voltage"]["at_confidence"] == pytest.approx(v_min_pu, abs=5e-5)


def test_capacitors_can_be_left_out(tmp_path):
    feeder, out = load_feeder("pea51"), tmp_path / "size.toml"
    flow = PowerFlow(replace(feeder, fixed_kvar=0 * feeder.fixed_kvar))
    loss_kw = flow.flows(flow.solve(feeder.load_kva, 0 * feeder.load_kva))[1].real
    asked = {"buses": 38, "sizes_kw": 500, "overrides": {"weather.ghi_w_m2": 800}, "out": out}
    result = study_size("pea51", capacitors=False, **asked, **CERTAIN)
    assert result["without_pv"]["mean_loss_kw"] == pytest.approx(loss_kw)
    live = Simulation(load_scenario(out)).advance()
    assert live.loss_kw == pytest.approx(result["answer"]["mean_loss_kw"])


def test_a_users_record_is_sampled_by_day_only(tmp_path):
    file = tmp_path / "roof.csv"
    hours = (f"2024-05-0{d}T{h:02}:00Z,{600 * (7 <= h < 17)}\n" for d in (1, 2) for h in range(24))
    file.write_text("time,ghi\n" + "".join(hours))
    result = study_size(
        "pea51", buses=38, sizes_kw=500, overrides={"weather.file": file}, **CERTAIN
    )
    pv = [plant(38, 500, controlled=False)]
    state = simulate({"feeder": "pea51", "pv": pv, "weather": {"ghi_w_m2": 600}}).state
    assert result["answer"]["mean_loss_kw"] == pytest.approx(state.loss_kw)
    assert result["weather"] == "20 daytime records of roof.csv"


@pytest.mark.parametrize("held", [0, 37, 95, 100])
def test_intervals_agree_with_scipy(held):
    wilson = stats.binomtest(held, 100).proportion_ci(method="wilson")
    assert share_interval(held / 100, 100) == pytest.approx(list(wilson), abs=1e-6)
    values = np.random.default_rng(held).normal(5, 2, 5000)
    normal = stats.norm.interval(0.95, values.mean(), stats.sem(values))
    assert mean_interval(values) == pytest.approx(list(normal))


def test_the_limit_that_prevents_is_one_that_no_size_holds():
    """The least loss also breaks the THD limit, but a small plant would not."""
    asked = {"buses": 38, "sizes_kw": [20, 800], "pv_spectrum": "6-pulse"}
    result = study_size("pea51", overrides={"weather.ghi_w_m2": 1000}, **asked, **CERTAIN)
    assert [row["limits"]["thd"]["held_pct"] for row in result["sweep"]] == [100, 0]
    assert result["prevented_by"] == "pv_current"
