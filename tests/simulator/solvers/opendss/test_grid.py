import numpy as np
import pytest

from rig import scenarios
from rig.opendss import by_bus, engine_v_pu, lane, published, simulate
from voltroom import InputError, Simulation, compare, load_scenario
from voltroom.messages.model import decode_model, encode_model
from voltroom_simulator.scenario.actions import parse_action
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.solvers.opendss.grid import OpenDssGrid

ROOF = "New PVSystem.roof bus1=farm.2 phases=1 kv=7.2 pmpp=300 kva=400 irradiance=1"
REGULATOR = """\
New Transformer.reg phases=1 buses=[farm.2 hill.2] kvs=[7.2 7.2] kvas=[2000 2000] xhl=0.1
New RegControl.reg transformer=reg winding=2 vreg=120 band=2 ptratio=60 delay=30
New Load.hill bus1=hill.2 phases=1 kv=7.2 kw=20"""


def assert_as_in_the_engine(simulation, file, *commands, within_pu=1e-6):
    ours = dict(zip(simulation.model.feeder.bus_ids, simulation.state.v_pu, strict=True))
    expected = engine_v_pu(file, *commands)
    assert {node: ours[node] for node in expected} == pytest.approx(expected, abs=within_pu)


def act(simulation, **action):
    simulation.act(parse_action(action))
    return simulation.advance()


def test_plants_of_one_and_three_phases_give_the_engines_voltages(tmp_path):
    plants = [scenarios.plant("end", 900), scenarios.plant("end.3", 200)]
    simulation = simulate(lane(tmp_path), plants)
    assert_as_in_the_engine(
        simulation,
        lane(tmp_path),
        "new load.a bus1=end kv=12.47 kw=-900 kvar=0 conn=delta vmaxpu=2",
        "new load.b bus1=end.3 phases=1 kv=7.2 kw=-200 kvar=0 vmaxpu=2",
    )
    state = simulation.state
    assert state.head_kw + 1100 == pytest.approx(state.load_kw.sum() + state.loss_kw, abs=0.01)


def test_a_plant_across_a_240_v_service_gives_the_engines_voltages(tmp_path):
    service = (
        "New Transformer.pole phases=1 windings=3 buses=[farm.2 house.1.0 house.0.2] "
        "kvs=[7.2 0.12 0.12] kvas=[25 25 25] xhl=2 xht=2 xlt=1.4"
    )
    file = lane(tmp_path, service)
    file.write_text(file.read_text().replace("[12.47]", "[12.47 0.208]"))
    roof = "new load.a bus1=house.1.2 phases=1 kv=0.24 kw=-15 kvar=0 vmaxpu=2"
    assert_as_in_the_engine(simulate(file, [scenarios.plant("house.1.2", 15)]), file, roof)


@pytest.mark.parametrize("setting", ["", "pf=-0.9", "pf=0.9 kvar=-80", "kvar=50 pf=0.95"])
def test_the_models_own_pv_keeps_its_reactive_setting(setting, tmp_path):
    file = lane(tmp_path, f"{ROOF} vmaxpu=2 {setting}")
    simulation = simulate(file, controller={"name": "external"})
    assert simulation.model.plants.ids == ("roof",)
    assert_as_in_the_engine(simulation, file, within_pu=1e-5)


def test_the_models_own_pv_follows_its_volt_var_curve(tmp_path):
    curve = "New XYCurve.vv npts=4 xarray=[0.5 1.0 1.1 1.5] yarray=[0 0 -1 -1]"
    control = (
        "New InvControl.c mode=voltvar vvc_curve1=vv refreactivepower=varmax deltaq_factor=0.3 "
        "varchangetolerance=1e-5 voltagechangetolerance=1e-6"
    )
    file = lane(tmp_path, f"Set MaxControlIter=200\n{ROOF} vmaxpu=2\n{curve}\n{control}")
    simulation = simulate(file, controller={"name": "external"})
    assert simulation.state.q_kvar[0] < -50
    assert_as_in_the_engine(simulation, file, within_pu=5e-5)


def test_the_models_regulator_waits_out_its_delay(tmp_path):
    simulation = simulate(lane(tmp_path, REGULATOR))
    start = simulation.state.positions[0]
    taps = [act(simulation, do="source_voltage", v_pu=0.98).positions[0]]
    taps += [simulation.advance().positions[0] for _ in range(12)]
    assert taps[:3] == [start] * 3
    assert taps[3] > start
    hill = simulation.model.feeder.bus_index("hill.2", "")
    assert 7199.6 * simulation.state.v_pu[hill] / 60 == pytest.approx(120, abs=1)


def test_a_recorded_load_names_a_bus_or_one_of_its_nodes(tmp_path):
    (tmp_path / "load.csv").write_text("time,End_kw,farm.2_kw\n00:00,300,30\n12:00,300,30\n")
    simulation = simulate(lane(tmp_path), load={"profile": str(tmp_path / "load.csv")})
    changes = "load.mill.kw=300 kvar=125", "load.farm.kw=30 kvar=10"
    assert_as_in_the_engine(simulation, lane(tmp_path), *changes)


def test_a_load_can_be_added_where_the_model_has_none(tmp_path):
    simulation = simulate(lane(tmp_path))
    act(simulation, do="load", bus="mid.3", kw=200, kvar=80)
    added = "new load.a bus1=mid.3 phases=1 kv=7.2 kw=200 kvar=80 vminpu=0.5"
    assert_as_in_the_engine(simulation, lane(tmp_path), added)


def test_a_run_is_unsolved_during_a_collapse_and_recovers(tmp_path):
    simulation = simulate(lane(tmp_path))
    assert not act(simulation, do="load", scale=50).solved
    act(simulation, do="load", scale=1)
    assert_as_in_the_engine(simulation, lane(tmp_path))


def test_a_deep_sag_at_the_source_is_no_collapse(tmp_path):
    simulation = simulate(lane(tmp_path))
    act(simulation, do="source_voltage", v_pu=0.3)
    assert_as_in_the_engine(simulation, lane(tmp_path), "vsource.source.pu=0.3")


def test_switches_and_capacitors_can_be_worked(tmp_path):
    file = lane(tmp_path)
    simulation = simulate(file, [scenarios.plant("end", 1e-6)])
    de_energised = act(simulation, do="switch", id="cut", closed=False)
    assert de_energised.v_pu[simulation.model.feeder.bus_index("end.1", "")] == 0
    assert de_energised.load_kw.sum() < 170
    act(simulation, do="switch", id="tie", closed=True)
    act(simulation, do="capacitor", id="bank", on=False)
    changes = "open line.cut", "enable line.tie", "disable capacitor.bank"
    assert_as_in_the_engine(simulation, file, *changes)


def test_the_model_message_predicts_the_engine_without_the_files(tmp_path):
    file = lane(tmp_path, "New Line.lost bus1=here bus2=there\nSetKvBase here 12.47")
    simulation = simulate(file, [scenarios.plant("farm", 200)])
    model = decode_model(encode_model("run", simulation)).model
    without, given = (
        engine_v_pu(file, f"new load.a bus1=farm.2 phases=1 kv=7.2 kw=-100 kvar={kvar} vmaxpu=2")
        for kvar in (0, -20)
    )
    for node in ("farm.2", "end.1", "end.3"):
        dv_dq = model.linearised.dv_dq[model.feeder.bus_index(node, ""), 0]
        assert 20 * dv_dq == pytest.approx(given[node] - without[node], rel=0.02)


@pytest.mark.parametrize(
    ("bus", "expected"), [("ned", 'Did you mean "end"'), ("farm.1", "whose nodes are 2")]
)
def test_a_plant_on_a_missing_node_is_refused(bus, expected, tmp_path):
    with pytest.raises(InputError, match=expected):
        simulate(lane(tmp_path), [scenarios.plant(bus, 10)])


def with_too_much_pv(nodes):
    """Far more than the lines are rated for, since no less takes these feeders out of band."""
    kw, buses = {
        13: (2900, "692 675 670 680"),
        123: (2200, "50 151 78 82 95 61s"),
        8500: (630, "m1026808 r18241 m1026926 m1047316 m1026328 m1047548"),
    }[nodes]
    plants = [{"id": f"pv{bus}", "bus": bus, "rated_kw": kw} for bus in buses.split()]
    return {"feeder": published(nodes), "pv": plants, "inverters.delay_s": 0}


@pytest.mark.parametrize(("nodes", "high_pu"), [(13, 1.05), (123, 1.05), (8500, 1.07)])
def test_optimal_cuts_the_time_out_of_band_on_the_published_feeders(nodes, high_pu):
    flags = with_too_much_pv(nodes) | {"steps": 40, "step_s": 10, "band_pu": (0.95, high_pu)}
    summaries = compare(load_scenario(None, flags), ["none", "optimal"])
    none, optimal = summaries["none"], summaries["optimal"]
    assert optimal["out_of_band_s"] < none["out_of_band_s"] / 2
    # Only a rating may cost much of the sun.
    assert optimal["pv_kwh"] > 0.8 * none["pv_kwh"] / max(none["loading_max_pct"] / 100, 1)
    assert np.isfinite(optimal["loss_kwh"])


@pytest.mark.parametrize(
    ("nodes", "name"), [(13, "optimal"), (13, "sensitivity"), (123, "optimal")]
)
def test_flattening_does_not_fight_line_drop_compensation(nodes, name):
    # A step is the regulators' time between taps, so that the controller sees each move.
    flags = with_too_much_pv(nodes) | {"steps": 300, "step_s": 2}
    scenario = load_scenario(None, flags | {"controller.objective": "deviation"})
    none, ours = compare(scenario, ["none", name]).values()
    assert ours["tap_operations"] <= 1.5 * none["tap_operations"]
    assert ours["out_of_band_s"] < none["out_of_band_s"] / 10
    assert ours["v_rms_deviation_pu"] < none["v_rms_deviation_pu"]


@pytest.mark.parametrize("commands_them", [False, True])
def test_optimal_does_not_push_regulators_that_aim_above_the_band(commands_them):
    flags = {"feeder": published(8500), "steps": 30, "step_s": 10, "source_pu": 1.03}
    flags |= {"band_pu": (0.95, 1.05), "inverters.delay_s": 0}
    scenario = load_scenario(None, flags | {"controller.regulators": commands_them})
    ours = compare(scenario, ["optimal"], note=print)["optimal"]
    assert ours["tap_operations"] < 25 and ours["curtailed_kwh"] < 0.05 * ours["pv_kwh"]
    assert ours["out_of_band_s"] <= 50 if commands_them else ours["v_max_pu"] < 1.09


@pytest.mark.parametrize("step_s", [1, 60, 900])
def test_the_models_regulator_comes_to_rest_in_the_same_time_whatever_the_step(step_s, tmp_path):
    simulation = simulate(lane(tmp_path, REGULATOR), step_s=step_s)
    start = simulation.state.positions[0]
    act(simulation, do="source_voltage", v_pu=0.95)
    for _ in range(120 // step_s):
        simulation.advance()
    hill = simulation.model.feeder.bus_index("hill.2", "")
    assert 7199.6 * simulation.state.v_pu[hill] / 60 == pytest.approx(120, abs=1)
    assert (
        simulation.totals.summary()["tap_operations"] == simulation.state.positions[0] - start > 5
    )


def test_sensitivities_leave_out_the_jump_of_a_load_at_its_highest_voltage(tmp_path):
    # The plant's half output brings the bus to just under Vmaxpu, where model 4 jumps.
    plant, load = "new load.pv bus1=end kv=12.47 conn=delta vmaxpu=2", "load.mill.model=4"
    file = lane(tmp_path, f"{load} cvrwatts=0.8 cvrvars=3 vmaxpu=2")
    at_half, above = (engine_v_pu(file, f"{plant} kw={-kw} kvar=0")["end.1"] for kw in (1000, 1220))
    file = lane(tmp_path, f"{load} cvrwatts=0.8 cvrvars=3 vmaxpu={(at_half + above) / 2}")
    model = simulate(file, [scenarios.plant("end", 2000)]).model
    dv_dp = model.linearised.dv_dp[model.feeder.bus_index("end.1", ""), 0]
    assert 220 * dv_dp == pytest.approx(above - at_half, rel=0.01)


def test_a_load_that_crosses_its_jump_to_and_fro_is_no_collapse(tmp_path):
    # Above Vmaxpu this load gives fewer vars, which takes it below again.
    load = "New Load.x bus1=farm.2 phases=1 kv=7.2 kw=0.1 kvar=-300 model=4 cvrvars=3 vmaxpu="
    high, low = (engine_v_pu(lane(tmp_path, f"{load}{pu}"))["farm.2"] for pu in (2, 1.02))
    assert 1.02 < low < high
    for vmax_pu in np.linspace(low, high, 5):
        simulation = simulate(lane(tmp_path, f"{load}{vmax_pu}"))
        assert low - 0.01 < by_bus(simulation)["farm.2"] < high + 1e-6


def test_many_plants_on_steep_curves_settle_with_no_sensitivities(tmp_path):
    curve = {"volt_var": {"v_pu": [1.0, 1.02], "q_kvar": [0, -10]}}
    plants = [scenarios.plant("end", 10, id=f"pv{k}", settings=curve) for k in range(100)]
    tables = {"feeder": str(lane(tmp_path)), "controller": {"name": "external"}}
    given = scenarios.steady(load_scale=1.0, pv=plants) | tables
    simulation = Simulation(Scenario.model_validate(given), for_planning=True)
    state = simulation.state
    assert simulation.model.linearised is None and "unsettled" not in state.alarms
    assert state.q_kvar == pytest.approx(-500 * (state.terminal_v_pu - 1), abs=0.01)
    given_kva = f"kw={-state.p_kw.sum()} kvar={-state.q_kvar.sum()}"
    load = f"new load.pv bus1=end kv=12.47 conn=delta vmaxpu=2 {given_kva}"
    assert_as_in_the_engine(simulation, lane(tmp_path), load)


def test_sub_steps_on_the_linear_model_agree_with_a_power_flow_in_each(tmp_path, monkeypatch):
    def played():
        given = {"feeder": lane(tmp_path), "pv": [{"id": "a", "bus": "end", "rated_kw": 1500}]}
        given |= {"steps": 60, "controller.name": "ieee1547", "inverters.delay_s": 1}
        simulation, solve, flows = Simulation(load_scenario(None, given)), OpenDssGrid.solve, []
        simulation.grid.solve = lambda *powers: flows.append(1) or solve(simulation.grid, *powers)
        return np.array([simulation.advance().v_pu for _ in range(59)]), len(flows)

    v_pu, flows = played()
    monkeypatch.setattr(OpenDssGrid, "linear_model", lambda _: None)
    exact_pu, every_flow = played()
    assert np.ptp(exact_pu, axis=0).max() > 0.005 and flows < every_flow / 4
    assert v_pu == pytest.approx(exact_pu, abs=2e-4)
