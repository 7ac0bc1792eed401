from itertools import combinations

import numpy as np
import pandas as pd
import pytest

from rig.scenarios import simulate
from voltroom_simulator.readers.feeders.loading import load_feeder
from voltroom_simulator.readers.weather.record import CHIANG_MAI
from voltroom_simulator.scenario.reading import load_scenario
from voltroom_simulator.simulation import Simulation
from voltroom_simulator.solvers.powerflow.solver import PowerFlow
from voltroom_studies.planning.siting import sweep
from voltroom_studies.planning.siting.study import study_site


@pytest.fixture(scope="module")
def april(tmp_path_factory):
    """tahsai34 on the mean April day, over the hours of its load record, at 85 % output."""
    year = pd.read_csv(CHIANG_MAI)
    month = year[year.interval_start.str[5:7] == "04"]
    by_hour = month.groupby(month.interval_start.str[11:13]).ghi_w_m2.mean()["07":]
    file = tmp_path_factory.mktemp("weather") / "april.csv"
    lines = [f"2007-04-15T{hour}:00+07:00,{0.85 * w_m2}\n" for hour, w_m2 in by_hour.items()]
    file.write_text("time,ghi_w_m2\n" + "".join(lines))
    return {"overrides": {"source_pu": 1.0455, "weather.file": file}, "sizes_kw": 8000}


def test_a_quarter_of_ieee33s_load_belongs_at_bus_17_and_on_the_lateral_at_bus_33():
    ranking = study_site("ieee33", by="voltage")["ranking"]
    buses = [int(row["bus"]) for row in ranking]
    assert sorted(buses) == list(range(2, 34))
    assert buses[0] == 17
    assert next(bus for bus in buses if bus >= 26) == 33
    assert ranking[0]["size_kw"] == pytest.approx(930, abs=2)


@pytest.mark.parametrize(
    ("feeder", "weakest", "collapse"),
    [("das15", ["10"], 5.452), ("pea51", ["38", "19", "37"], 9.449), ("heavy33", ["18"], 4.782)],
)
def test_vsi_puts_the_published_weakest_buses_first(feeder, weakest, collapse):
    result = study_site(feeder, by="vsi", plants=len(weakest))
    assert [row["bus"] for row in result["ranking"][: len(weakest)]] == weakest
    assert result["answer"]["buses"] == weakest
    assert result["collapse_load_scale"] == pytest.approx(collapse, abs=1e-3)


def test_8_mwp_beyond_branch_11_12_halves_the_moi_and_does_nothing_at_bus_2(april):
    result = study_site("tahsai34", by="moi", power_factors=1, **april)
    moi = {int(row["bus"]): row["moi"] for row in result["ranking"]}
    assert moi[12] == pytest.approx(0.47, abs=0.005)
    assert moi[2] > 0.98
    assert min(list(moi)[:23]) == 12  # the 23 buses beyond the branch lead


def test_the_days_worst_pqvsi_is_on_branch_11_12_and_only_pv_beyond_it_helps(april):
    result = study_site("tahsai34", by="pqvsi", power_factors=1, **april)
    before = result["without_pv"]
    assert before["pqvsi_branch"] == "11-12"
    assert before["pqvsi"] == pytest.approx(0.05613, rel=0.01)  # published for 13:00 to 14:00
    assert before["pqvsi_time"][11:13] in ("13", "14")
    for row in result["ranking"]:
        assert (row["pqvsi"] < 0.9 * before["pqvsi"]) == (int(row["bus"]) >= 12)


def test_injecting_or_holding_1_04_pu_is_better_still(april):
    modes = {"power_factors": [1, 0.85, 0.8], "hold_v_pu": 1.04}
    unity, *others = study_site("tahsai34", by="moi", buses=12, **modes, **april)["sweep"]
    assert len(others) == 3
    assert all(row["moi"] < unity["moi"] and row["pqvsi"] < unity["pqvsi"] for row in others)


def test_splitting_the_plant_gains_little(april):
    result = study_site("tahsai34", by="moi", plants=3, power_factors=1, **april)
    one, two, three = (row["moi"] for row in result["by_plants"])
    assert one > two > three > 0.9 * one


@pytest.mark.parametrize(
    ("size_kw", "power_factor", "published"),
    [(8000, 1, (440, 63.9, 6.9)), (9000, 0.8, (544.5, 71.9, 7.6))],
)
def test_payback_matches_the_published_figures(size_kw, power_factor, published):
    (row,) = study_site("tahsai34", buses=12, sizes_kw=size_kw, power_factors=power_factor)["sweep"]
    found = row["cost"] / 1e6, row["revenue_per_year"] / 1e6, row["payback_years"]
    assert found == pytest.approx(published, abs=0.05)


def test_prices_can_be_changed():
    prices = {"modules_per_kwp": 300, "other_per_kwp": 476, "inverter_per_kva": 100}
    prices |= {"energy_per_kwh": 0.05, "capacity_factor": 0.2}
    answer = study_site("das15", sizes_kw=100, prices=prices)["answer"]
    assert (answer["cost"], answer["payback_years"]) == pytest.approx((87_600, 10))


@pytest.mark.parametrize("most_sets", [6000, 50])
def test_the_best_three_sites_are_those_of_a_plain_search(most_sets, monkeypatch):
    monkeypatch.setattr(sweep, "MAX_SETS", most_sets)
    feeder = load_feeder("das15")
    flow = PowerFlow(feeder)

    def deviation_pu(buses):
        generation_kva = 200 * np.isin(np.arange(15), buses) + 0j
        return np.sqrt(np.mean((1 - np.abs(flow.solve(feeder.load_kva, generation_kva))) ** 2))

    best = min(combinations(range(1, 15), 3), key=deviation_pu)
    result = study_site("das15", plants=3, sizes_kw=600)
    assert result["answer"]["buses"] == [feeder.bus_ids[bus] for bus in best]
    assert result["answer"]["v_rms_deviation_pu"] == pytest.approx(deviation_pu(best), abs=1e-8)
    assert any("smaller sets" in note for note in result["notes"]) == (most_sets == 50)


@pytest.mark.parametrize(
    "mode", [{"power_factors": -0.9}, {"hold_v_pu": 0.99}, {"hold_v_pu": 1.04}], ids=str
)
def test_the_answer_gives_the_same_figures_in_the_live_simulation(mode, tmp_path):
    """At 0.99 pu the plants can hold their voltage, and at 1.04 they run out of kvar."""
    sunny, out = {"weather.ghi_w_m2": 1000}, tmp_path / "site.toml"
    asked = {"plants": 2, "buses": [18, 33], "sizes_kw": 2400, "overrides": sunny, "out": out}
    answer = study_site("ieee33", **asked, **mode)["answer"]
    simulation = Simulation(load_scenario(out))
    for _ in range(10):
        state = simulation.advance()
    assert state.loss_kw == pytest.approx(answer["loss_kw"], rel=1e-4)
    assert state.v_pu.min() == pytest.approx(answer["v_min_pu"], abs=1e-5)
    assert state.p_kw.sum() == pytest.approx(2400)


def test_existing_pv_counts_unless_it_is_left_out():
    existing = {"id": "old", "bus": "17", "rated_kw": 1500, "model": "linear", "controlled": False}
    simulation = simulate({"pv": [existing], "weather": {"ghi_w_m2": 1000}})
    result = study_site(simulation.scenario)
    assert result["without_pv"]["loss_kw"] == pytest.approx(simulation.state.loss_kw)
    assert result["answer"]["bus"] == "33"
    assert study_site(simulation.scenario, existing=False)["answer"]["bus"] == "17"


@pytest.mark.parametrize(
    ("options", "limit"),
    [
        ({"sizes_kw": 4000}, "high_voltage"),
        ({"sizes_kw": 200_000}, "no_solution"),
        ({"sizes_kw": 1000, "power_factors": -0.5}, "low_voltage"),
        ({"sizes_kw": 9000, "buses": 2, "rating_kva": 5000}, "loading"),
    ],
)
def test_a_plant_that_breaks_a_limit_is_no_answer(options, limit, tmp_path):
    files = {"out": tmp_path / "site.toml", "report": tmp_path / "site.html"}
    result = study_site("ieee33", **{"buses": [17, 18]} | options, **files)
    assert (result["answer"], result["prevented_by"]) == (None, limit)
    assert [path.name for path in tmp_path.iterdir()] == ["site.html"]
