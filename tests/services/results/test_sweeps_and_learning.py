import gymnasium
import nbformat
import numpy as np
import pytest
from distributed import Client
from gymnasium.utils.env_checker import check_env
from nbclient import NotebookClient

import voltroom
from rig.needs import REPOSITORY

SHORT = {"steps": 20, "start": "12:00"}
GRID = {"pv.pv17.rated_kw": np.array([400, 2000]), "weather.clouds.cover": [0.2, 0.6]}


def test_a_sweep_gives_each_cases_summary_on_cores_and_on_a_cluster():
    table = voltroom.sweep("demo", GRID, ["none", "ieee1547"], SHORT)
    assert list(table.columns[:3]) == [*GRID, "controller"] and table.loss_kwh.nunique() > 4
    for row in table.to_dict("records"):
        overrides = SHORT | {key: row[key] for key in GRID}
        summary = voltroom.simulate("demo", row["controller"], overrides).summary
        assert row["loss_kwh"] == summary["loss_kwh"]
    with Client(
        host="127.0.0.1", protocol="tcp", processes=False, n_workers=1, dashboard_address=None
    ) as client:
        assert table.equals(
            voltroom.sweep("demo", GRID, ["none", "ieee1547"], SHORT, client=client)
        )


@pytest.mark.parametrize(
    ("over", "reason"),
    [
        ({"load.scale": [1, -1]}, "with load.scale = -1: load.scale"),
        ([{"pv.pv17.bus": "99"}], 'with pv.pv17.bus = 99: .*"99"'),
        ({"load.scale": 1}, "give a list of values"),
        ({"seed": range(1000), "steps": range(1000)}, "1,000,000 cases"),
    ],
)
def test_a_wrong_sweep_names_its_case(over, reason):
    with pytest.raises(voltroom.InputError, match=reason):
        voltroom.sweep("demo", over, overrides=SHORT)


def test_the_environment_passes_gymnasiums_own_checker():
    assert voltroom.FeederEnv
    check_env(gymnasium.make("voltroom/Feeder-v0", overrides=SHORT).unwrapped)


class Absorbing:
    def __init__(self, model):
        plants = zip(model.plants.ids, model.plants.q_max_kvar, model.plants.rated_kw, strict=True)
        self.commands = {
            each: {"q_kvar": -kvar / 8, "p_limit_kw": 0.75 * kw} for each, kvar, kw in plants
        }

    def decide(self, state):
        return {"pv": self.commands}


def test_an_episode_is_the_day_that_compare_plays():
    overrides = SHORT | {"steps": 62, "controller.period_s": 20}
    environment = voltroom.FeederEnv("demo", overrides, band_price_kwh_s=1)
    environment.reset()
    first = environment.simulation.totals.summary()
    rewards, is_over = [], False
    while not is_over:
        observation, reward, _, is_over, info = environment.step(np.repeat([-0.125, 0.5], 6))
        rewards.append(reward)
    expected = voltroom.compare("demo", [Absorbing], overrides=overrides)["Absorbing"]
    assert info["summary"] == pytest.approx(expected) and len(rewards) == 16
    costs = [
        sum(each[key] for key in ("loss_kwh", "curtailed_kwh", "out_of_band_s"))
        for each in (first, expected)
    ]
    assert sum(rewards) == pytest.approx(costs[0] - costs[1])
    assert 1 + observation[-1] * 0.05 == pytest.approx(environment.simulation.state.v_pu.max())


def test_the_example_notebook_plots_three_controllers():
    notebook = nbformat.read(REPOSITORY / "examples/portal_to_voltages.ipynb", 4)
    resources = {"metadata": {"path": REPOSITORY / "examples"}}
    NotebookClient(notebook, timeout=600, resources=resources).execute()
    shown = [
        output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", ())
    ]
    (plot,) = (
        each["application/vnd.plotly.v1+json"]
        for each in shown
        if "application/vnd.plotly.v1+json" in each
    )
    assert {line["name"] for line in plot["data"]} == {"none", "ieee1547", "optimal"}
    assert any("ieee33 under optimal" in each.get("text/html", "") for each in shown)
