from pathlib import Path

import numpy as np
import pandapower
import pandapower.networks
import pytest

import voltroom
from rig.needs import REPOSITORY
from rig.scenarios import plant, steady, write
from voltroom import InputError, load_scenario
from voltroom_simulator.scenario.reading import BUILT_IN


def test_a_plant_goes_by_its_id_and_all_of_them_by_a_star():
    changes = {"pv.*.rated_kw": 100, "pv.pv17.rated_kw": np.int64(900)}
    assert [each.rated_kw for each in load_scenario("demo", changes).pv] == [
        100,
        100,
        900,
        100,
        100,
        100,
    ]


def test_an_id_may_hold_dots(tmp_path):
    file = write(tmp_path, steady(pv=[plant(17, 1, id="a"), plant(18, 2, id="a.1")]))
    assert [each.rated_kw for each in load_scenario(file, {"pv.a.1.rated_kw": 5}).pv] == [1, 5]


def test_a_key_in_its_short_form_becomes_a_table(tmp_path, monkeypatch):
    assert load_scenario("demo", {"weather.clouds.cover": 0.7}).weather.clouds.cover == 0.7
    monkeypatch.chdir(tmp_path)
    changes = {"load.profile": "meter.csv", "load.profile.unit": "kW", "pv.pv10.profile": "p.csv"}
    scenario = load_scenario("demo", changes)
    assert (scenario.load.profile.file, scenario.load.profile.unit) == (
        tmp_path / "meter.csv",
        "kW",
    )
    assert scenario.pv[0].profile == tmp_path / "p.csv"


def test_tables_with_no_id_go_by_their_number_and_the_callers_own_are_not_changed():
    links = [{"delay_s": 1}, {"loss": 0.1}]
    scenario = load_scenario(
        "demo", {"link": links, "link.2.loss": 0.5, "band_pu": (0.9, 1.1), "band_pu.2": 1.08}
    )
    assert (scenario.link[1].loss, scenario.band_pu) == (0.5, (0.9, 1.08))
    assert links == [{"delay_s": 1}, {"loss": 0.1}]


@pytest.mark.parametrize(
    ("overrides", "reason"),
    [
        ({"pv.pv71.rated_kw": 1}, r'no \[\[pv\]\] table has the id "pv71". Did you mean'),
        ({"pv.rated_kw": 1}, r"\* stands for all"),
        ({"pv.pv17.rated": 1}, "rated_kw"),
        ({"link.1.delay_s": 1}, r"no \[\[link\]\] table"),
        ({"step_s.value": 1}, "step_s is 5, and has no keys"),
        (["steps"], "a dict of dotted keys"),
    ],
)
def test_a_wrong_key_is_refused_with_its_cause(overrides, reason):
    with pytest.raises(InputError, match=reason):
        load_scenario("demo", overrides)


@pytest.mark.parametrize(
    "file",
    [
        *sorted(BUILT_IN.glob("*.toml")),
        REPOSITORY / "tests/release/0.1.0/scenario.toml",
        REPOSITORY / "examples/valley.toml",
    ],
    ids=lambda file: file.stem,
)
def test_overrides_change_an_object_as_they_change_its_file(file):
    assert load_scenario(load_scenario(file), {"seed": 9}) == load_scenario(file, {"seed": 9})


def test_plants_that_were_placed_can_be_changed():
    placed = load_scenario(None, {"feeder": "das15"}).pv
    changed = load_scenario(None, {"feeder": "das15", f"pv.{placed[0].id}.rated_kw": 7}).pv
    assert changed[0].rated_kw == 7 and changed[1:] == placed[1:]


@pytest.mark.parametrize("key", ["pv.farm.rated_kw", "pv.*.rated_kw"])
def test_a_plant_of_an_opendss_model_is_resized_with_its_array_and_inverter(key):
    file = REPOSITORY / "tests/data/feeders/dc_ac_ratio.toml"  # 980 kW from a 1,000 kW inverter
    assert voltroom.Simulation(load_scenario(file, {key: 2000})).state.p_kw == pytest.approx([1960])
    with pytest.raises(InputError, match='Did you mean "farm"'):
        load_scenario(file, {"pv.frm.rated_kw": 1})


def test_a_pandapower_plant_can_be_changed_beside_the_scenarios_own(tmp_path):
    net = pandapower.networks.case33bw()
    pandapower.create_sgen(net, 17, 0.5, type="PV", sn_mva=0.55)
    changes = {"feeder": net, "pv.*.rated_kw": 1000, "pv.a.rated_kw": 70}
    plants = load_scenario(write(tmp_path, steady(pv=[plant(9, 1, id="a")])), changes).pv
    assert [(each.id, each.rated_kw) for each in plants] == [("a", 70), ("sgen0", 1000)]
    assert plants[1].kva == pytest.approx(1100)


def test_a_tables_name_stands_for_its_main_key():
    scenario = load_scenario("demo", {"weather": "sun.csv", "controller": "none"})
    assert (scenario.weather.file, scenario.controller.name) == (Path.cwd() / "sun.csv", "none")


def test_a_feeder_can_be_a_pandapower_network():
    net = pandapower.networks.case33bw()
    net.load.scaling = 0.5
    pandapower.runpp(net, numba=False)
    overrides = {"feeder": net, "pv": [], "load": {}, "steps": 1}
    played = voltroom.simulate("demo", "none", overrides).bus["v_pu"].iloc[0]
    solved = [bus["v_pu"] for bus in voltroom.power_flow(net)["buses"]]
    for ours in (played.tolist(), solved):
        assert ours == pytest.approx(net.res_bus.vm_pu.tolist(), abs=1e-6)


@pytest.mark.parametrize("given_as", [str, Path, load_scenario])
def test_every_function_takes_a_name_a_path_or_an_object(tmp_path, given_as):
    file = write(tmp_path, steady(pv=[plant(17, 500)], steps=2, load_scale=1.0))
    scenario = given_as(file)
    assert voltroom.Simulation(scenario).state.p_kw == pytest.approx([500])
    assert voltroom.compare(scenario, ["none"], overrides={"steps": 3})["none"]["steps"] == 3
    assert voltroom.simulate(scenario).summary["steps"] == 2
    assert voltroom.power_flow(scenario)["loss_kw"] == pytest.approx(202.69, abs=0.01)  # Eth 2014
    assert voltroom.study_best_q(scenario, overrides={"load.scale": 0.5})["version"] == 1
    assert voltroom.design_curves(scenario, method="kmeans")["curves"]
