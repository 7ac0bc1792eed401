import numpy as np
import pytest

from rig.opendss import engine_v_pu, lane, plain_engine, simulate
from voltroom import power_flow

CONNECTIONS = (
    "bus1=end kv={three}",
    "bus1=mid conn=delta kv={three}",
    "bus1=end.1.3 phases=1 conn=delta kv={three}",
    "bus1=end.2.3 phases=2 kv={three}",
    "bus1=mid.1.2.3 phases=2 conn=delta kv={three}",
    "bus1=farm.2 phases=1 kv={one}",
    "bus1=end.1.2.3.4 kv={three}",
)
OF_EVERY_MODEL = "cvrwatts=0.7 cvrvars=2.6 zipv=[0.2 0.3 0.5 0.6 -0.3 0.7 0.7]"


def v_pu(file, **more):
    flow = power_flow(file, **more)
    return {bus["id"]: bus["v_pu"] for bus in flow["buses"] + flow["neutrals"]}


@pytest.mark.parametrize("model", range(1, 9))
def test_each_load_model_draws_what_it_does_in_the_engine(model, tmp_path):
    # By their ratings, the loads are in each of the ranges of voltage that a model has.
    loads = [
        f"New Load.l{k}_{at} model={model} kw=20 kvar=12 {OF_EVERY_MODEL} "
        + connection.format(three=12.47 / at_pu, one=7.2 / at_pu)
        for k, connection in enumerate(CONNECTIONS)
        for at, at_pu in enumerate((0.4, 0.56, 0.8, 1.0, 1.2))
    ]
    file = lane(tmp_path, "\n".join(loads))
    assert v_pu(file) == pytest.approx(engine_v_pu(file), abs=1e-6)


@pytest.mark.parametrize(
    "more",
    [
        "Set LoadMult=0.5\nEdit Load.mill status=fixed",
        "Set LoadMult=0.5\nEdit Load.mill model=6",
        "Set Year=5 %Growth=10",
        "Open Load.farm 1",
        "New Load.idle bus1=end kv=12.47 kw=0 kvar=0",
        "New Generator.g bus1=end kv=12.47 kw=500 pf=0.9",
        "New Load.back bus1=farm.2 phases=1 kv=7.2 kw=-150 kvar=-50",
        "New Isource.i bus1=end amps=10",
    ],
)
def test_a_models_other_settings_act_as_in_the_engine(more, tmp_path):
    file = lane(tmp_path, more)
    assert v_pu(file) == pytest.approx(engine_v_pu(file), abs=1e-6)
    loss_kw = plain_engine(file).Circuit.Losses()[0] / 1000
    assert power_flow(file)["loss_kw"] == pytest.approx(loss_kw, abs=0.01)


def test_a_generator_that_holds_its_voltage_does_so(tmp_path):
    generator = "New Generator.g bus1=end kv=12.47 kw=500 model=3 vpu=1.01 maxkvar=900 minkvar=-900"
    ours = v_pu(lane(tmp_path, generator))
    assert np.mean([ours[f"end.{phase}"] for phase in "123"]) == pytest.approx(1.01, abs=1e-6)


@pytest.mark.parametrize("more", ["", "New Generator.g bus1=end kv=12.47 kw=500"])
@pytest.mark.parametrize(("kw", "scale"), [(600, 0.3), (600, 5), (6e6, 1e-4)])
def test_a_scaled_load_matches_the_engine_however_far_it_is_from_the_models(
    kw, scale, more, tmp_path
):
    file = lane(tmp_path, f"Edit Load.mill kw={kw} pf=0.9\n{more}")
    changes = f"load.mill.kw={kw * scale} pf=0.9", f"load.farm.kw={150 * scale} kvar={50 * scale}"
    assert v_pu(file, load_scale=scale) == pytest.approx(engine_v_pu(file, *changes), abs=1e-6)


def test_a_state_has_the_power_that_each_load_draws(tmp_path):
    simulation, dss = simulate(lane(tmp_path)), plain_engine(lane(tmp_path))
    at_bus = np.array(simulation.model.feeder.bus_names)
    for load, bus in (("mill", "end"), ("farm", "farm")):
        dss.Loads.Name(load)
        drawn_kw = dss.CktElement.TotalPowers()[0]
        assert simulation.state.load_kw[at_bus == bus].sum() == pytest.approx(drawn_kw, abs=1e-3)
    assert simulation.state.head_kw == pytest.approx(-dss.Circuit.TotalPower()[0], abs=1e-2)
