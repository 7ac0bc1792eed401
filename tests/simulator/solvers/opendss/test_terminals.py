import re
from pathlib import Path

import numpy as np
import pytest

from rig import scenarios
from rig.opendss import (
    PUBLISHED,
    by_bus,
    engine_phasors_pu,
    lane,
    plain_engine,
    published,
    simulate,
)
from voltroom import Simulation, compare, load_scenario, power_flow

THREE_WIRES = {34: "888|890", 37: r"7\d\dr?", 123: "610"}
"""From the feeders' descriptions: 888 and 890 serve one delta load, IEEE 37 is a delta system, and
610 is behind a delta winding."""


def case(name):
    return Path(__file__).parents[3] / "data" / "feeders" / name


def terminals_pu(file):
    return {each["id"]: each["v_pu"] for each in power_flow(file)["terminals"]}


def line_to_line_pu(phasors, node):
    bus, phase = node.split(".")
    return abs(phasors[node] - phasors[f"{bus}.{int(phase) % 3 + 1}"]) / 3**0.5


def written(tmp_path, text):
    (tmp_path / "model.dss").write_text(text)
    return tmp_path / "model.dss"


@pytest.mark.parametrize("name", PUBLISHED)
def test_terminals_of_the_published_feeders_match_the_plain_engine(name):
    dss, flow = plain_engine(published(name)), power_flow(published(name))
    phasors, three_wires = engine_phasors_pu(dss), THREE_WIRES.get(name, "")
    assert [each["id"] for each in flow["terminals"]] == [each["id"] for each in flow["buses"]]
    assert {each["id"] for each in flow["buses"]} == phasors.keys()
    for node, terminal in zip(flow["buses"], flow["terminals"], strict=True):
        expected = to_ground = abs(phasors[node["id"]])
        if re.fullmatch(three_wires, node["id"].split(".")[0]):
            expected = line_to_line_pu(phasors, node["id"])
        assert abs(node["v_pu"] - to_ground) < 1e-6, node
        assert abs(terminal["v_pu"] - expected) < 1e-6, terminal
    losses = flow["loss_kw"], flow["loss_kvar"]
    assert losses == pytest.approx(np.array(dss.Circuit.Losses()) / 1000, rel=1e-4, abs=1e-3)


def test_a_four_wire_customer_is_judged_from_phase_to_neutral():
    scenario = load_scenario(case("four_wire.toml"))
    simulation = Simulation(scenario, uncontrolled=True)
    assert by_bus(simulation)["b.1"] == pytest.approx(1.0792, abs=5e-5)
    assert simulation.state.terminal_v_pu[0] == by_bus(simulation)["b.1"]
    assert "overvoltage" in simulation.state.alarms
    none, optimal = compare(scenario, ["none", "optimal"]).values()
    assert none["out_of_band_s"] == 300 and optimal["out_of_band_s"] <= 30


def test_flow_gives_the_nodes_to_ground_beside_the_terminals():
    flow = power_flow(case("four_wire.dss"))
    node, terminal = ({each["id"]: each for each in flow[key]} for key in ("buses", "terminals"))
    assert node["b.1"]["v_pu"] == pytest.approx(1.0392, abs=5e-5)
    assert terminal["b.1"]["v_pu"] == pytest.approx(1.0792, abs=5e-5)
    assert terminal["b.1"]["between"] == "b.1.4"
    assert [each["id"] for each in flow["neutrals"]] == ["a.4", "b.4"]


def test_an_ungrounded_delta_is_judged_from_line_to_line():
    v_pu = terminals_pu(case("ungrounded_delta.dss")).values()
    assert (min(v_pu), max(v_pu)) == pytest.approx((0.9953, 1.0342), abs=5e-5)
    flags = {"feeder": case("ungrounded_delta.dss"), "steps": 30, "step_s": 10}
    optimal = compare(load_scenario(None, flags), ["optimal"])["optimal"]
    assert optimal["out_of_band_s"] <= 30 and optimal["curtailed_kwh"] < 0.1 * optimal["pv_kwh"]


@pytest.mark.parametrize("numbers", ["5678", "2341", "9135"])
def test_any_node_numbers_may_carry_the_phases_and_the_neutral(numbers, tmp_path):
    text, new = case("four_wire.dss").read_text(), dict(zip("1234", numbers, strict=True))
    for bus in "ab":
        for old in ("1.2.3.4", "1.4", "2.4", "3.4", "4"):
            renamed = ".".join(new[number] for number in old.split("."))
            for end in " ]":
                text = text.replace(f"{bus}.{old}{end}", f"{bus.upper()}.{renamed}{end}")
    # The engine takes a bus's base from its first node.
    ours = terminals_pu(written(tmp_path, f"{text}setkvbase a 0.4\nsetkvbase b 0.4\n"))
    for node, v_pu in terminals_pu(case("four_wire.dss")).items():
        bus, number = node.split(".")
        assert ours.pop(f"{bus}.{new[number]}" if bus in "ab" else node) == pytest.approx(v_pu)
    assert not ours


@pytest.mark.parametrize(
    ("bus", "connection"), [("b.2", "b.2.4 phases=1 kv=0.23"), ("b", "b conn=delta kv=0.4")]
)
def test_a_plant_on_four_wires_is_connected_as_the_customers_are(bus, connection):
    simulation = simulate(case("four_wire.dss"), [scenarios.plant(bus, 9)])
    load = f"new load.pv bus1={connection} kw=-9 kvar=0 vmaxpu=2"
    phasors = engine_phasors_pu(plain_engine(case("four_wire.dss"), load))
    for node in ("b.1", "b.2", "b.3"):
        expected = abs(phasors[node] - phasors["b.4"])
        assert by_bus(simulation)[node] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("bus", ["c.3", "c.1.3"])
def test_a_single_phase_plant_on_three_wires_is_between_two_phases(bus):
    simulation = simulate(case("ungrounded_delta.dss"), [scenarios.plant(bus, 300)])
    load = "new load.pv bus1=c.3.1 phases=1 conn=delta kv=4.8 kw=-300 kvar=0 vmaxpu=2"
    phasors = engine_phasors_pu(plain_engine(case("ungrounded_delta.dss"), load))
    expected = line_to_line_pu(phasors, "c.3")
    assert simulation.state.terminal_v_pu[0] == pytest.approx(expected, abs=1e-6)


def test_an_open_delta_regulator_reports_the_voltage_across_its_own_winding(tmp_path):
    controls = (f"new regcontrol.{b} transformer={b} winding=2 ptratio=40\n" for b in ("b1", "b2"))
    uneven = "new load.x bus1=c.1.3 phases=1 conn=delta kv=4.8 kw=900\n"
    file = written(tmp_path, "".join([case("ungrounded_delta.dss").read_text(), uneven, *controls]))
    phasors = engine_phasors_pu(plain_engine(file))
    expected = [line_to_line_pu(phasors, node) for node in ("b.1", "b.2")]
    assert simulate(file).state.tables["regulator"]["v_pu"] == pytest.approx(expected, abs=1e-5)


def test_a_grounded_feeder_with_no_customer_on_its_neutral_has_three_wires(tmp_path):
    file = lane(tmp_path, "Edit Load.farm bus1=end.1.2 conn=delta kv=12.47\nDisable Line.spur")
    expected = line_to_line_pu(engine_phasors_pu(plain_engine(file)), "end.1")
    assert terminals_pu(file)["end.1"] == pytest.approx(expected, abs=1e-6)


SERVICE = "New Transformer.{} phases=1 xhl=1 buses=[{}] kvs=[{}]"


@pytest.mark.parametrize(
    ("more", "base_kv", "between"),
    [
        (SERVICE.format("t", "end.1 s.1.2", "7.2 0.24"), 0.208, "s.1.2 s.2.1"),
        (SERVICE.format("t", "end.1 s.1.2", "7.2 0.24"), 0.24, "s.1.2 s.2.1"),
        (
            "New Transformer.t buses=[end s] conns=[delta delta] kvs=[12.47 0.48]\n"
            "New Reactor.corner phases=1 bus1=s.3 r=0.1 x=0",
            0.48,
            "s.1.2 s.2.3 s.3.1",
        ),
        (
            "New Transformer.t buses=[end s.1.2.0] conns=[delta delta] kvs=[12.47 0.48]",
            0.48,
            "s.1.2 s.2.1",
        ),
        (
            "New Transformer.t buses=[end s] conns=[delta delta] kvs=[12.47 12.47]",
            4.16,
            "s.1.2 s.2.3 s.3.1",
        ),
        (
            SERVICE.format("t windings=3", "end.1 s.1.0 s.0.2", "7.2 0.12 0.12")
            + "\n"
            + SERVICE.format("u", "end.2 s.2.3", "7.2 0.24"),
            0.208,
            "s.1.0 s.2.0 s.3.1",
        ),
    ],
    ids=[
        "floating 240 V",
        "on another base",
        "corner-grounded delta",
        "a corner on node 0",
        "a wrong base",
        "high-leg delta",
    ],
)
def test_an_unusual_service_is_near_1_pu(more, base_kv, between, tmp_path):
    file = lane(tmp_path, more)
    file.write_text(f"{file.read_text()}SetKvBase s {base_kv}\n")
    service = [each for each in power_flow(file)["terminals"] if each["id"].startswith("s.")]
    assert [each["between"] for each in service] == between.split()
    assert [each["v_pu"] for each in service] == pytest.approx([1] * len(service), abs=0.03)


def test_the_floating_centre_of_a_capacitor_bank_is_no_phase(tmp_path):
    flow = power_flow(lane(tmp_path, "New Capacitor.c bus1=end bus2=star.1.1.1 kv=12.47 kvar=300"))
    assert [each["id"] for each in flow["neutrals"]] == ["star.1"]
