import tomllib

import numpy as np
import pytest

from rig import scenarios
from rig.needs import REPOSITORY
from voltroom import InputError, load_scenario, power_flow
from voltroom_simulator.devices.switchgear import Switches
from voltroom_simulator.readers.feeders.loading import load_feeder
from voltroom_simulator.scenario.building import assemble

VALLEY = REPOSITORY / "examples/feeders/valley.toml"
TWO_BUSES = 'kv = 11\nbus = [{id = "a"}, {id = "b", load_kw = 10}]\n'
LINE = '[[line]]\nfrom_bus = "a"\nto_bus = "b"\nr_ohm = 1\nx_ohm = 1\n'
SWITCH = '[[switch]]\nfrom_bus = "a"\nto_bus = "b"\n'


def valley_in_pandapower(open_between):
    import pandapower as pp

    file, net = tomllib.loads(VALLEY.read_text()), pp.create_empty_network(f_hz=50)
    kv = {bus["id"]: bus.get("kv", file["kv"]) for bus in file["bus"]}
    at = {bus: pp.create_bus(net, kv[bus]) for bus in kv}
    pp.create_ext_grid(net, at["grid"])
    for bus in file["bus"]:
        pp.create_load(net, at[bus["id"]], *(bus.get(k, 0) / 1e3 for k in ("load_kw", "load_kvar")))
    for line in file["line"]:
        if (ends := (line["from_bus"], line["to_bus"])) != open_between:
            sizes = line["r_ohm"], line["x_ohm"], 1e3 * line.get("b_us", 0) / (100 * np.pi)
            pp.create_line_from_parameters(net, *map(at.get, ends), 1, *sizes, 1)
    for each in file["transformer"]:
        near, far, r_pct = each["from_bus"], each["to_bus"], each["r_pct"]
        plate = each["rating_kva"] / 1e3, kv[near] / each.get("ratio", 1), kv[far], r_pct
        iron = each.get("no_load_kw", 0), 0
        pp.create_transformer_from_parameters(
            net, at[near], at[far], *plate, np.hypot(r_pct, each["x_pct"]), *iron
        )
    pp.runpp(net, numba=False, trafo_model="pi", tolerance_mva=1e-10)
    return net.res_bus.vm_pu.to_numpy()


def test_the_example_matches_pandapower_before_and_after_a_transfer_over_its_tie():
    _, model, grid = assemble(load_scenario(REPOSITORY / "examples/valley.toml"))
    grid.load_kva, idle = model.feeder.load_kva, np.zeros((2, 3))
    grid.solve(*idle)
    assert grid.voltages_pu() == pytest.approx(valley_in_pandapower(("n4", "s3")), abs=1e-8)
    Switches(grid).operate("tie", True)
    Switches(grid).operate("north", False)
    grid.solve(*idle)
    assert grid.voltages_pu() == pytest.approx(valley_in_pandapower(("n2", "n3")), abs=1e-8)


def test_ratings_coordinates_and_equipment_are_kept():
    feeder = load_feeder(VALLEY)
    assert feeder.rating_kva[0] == pytest.approx(15_242, abs=1)  # 400 A at 22 kV
    assert feeder.coordinates["village"] == (10, -5)
    assert [each.name for each in feeder.ties + feeder.regulators] == ["tie", "oltc"]
    assert feeder.switched_capacitors[0].kvar == 600


def test_a_switch_with_no_line_is_a_link_of_its_own(tmp_path):
    (tmp_path / "f.toml").write_text(TWO_BUSES + SWITCH)
    assert power_flow(tmp_path / "f.toml")["buses"][1]["v_pu"] == pytest.approx(1)


@pytest.mark.parametrize(("given", "expected_pu"), [({}, 1.03), ({"source_pu": 1.0}, 1.0)])
def test_the_files_source_voltage_holds_unless_the_scenario_has_one(given, expected_pu, tmp_path):
    (tmp_path / "f.toml").write_text("source_pu = 1.03\n" + TWO_BUSES + LINE)
    simulation = scenarios.simulate({"feeder": str(tmp_path / "f.toml"), **given})
    assert simulation.state.v_pu[0] == expected_pu


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (TWO_BUSES, 'bus "b" is not connected'),
        (TWO_BUSES + LINE + SWITCH + "closed = false", 'bus "b" is not connected'),
        (TWO_BUSES + LINE.replace('"b"', '"c"'), r'line\[1\]: no \[\[bus\]\] has the id "c"'),
        (TWO_BUSES + LINE.replace("r_ohm", "r_ohms"), 'Did you mean "r_ohm"'),
        (TWO_BUSES + LINE.replace("= 1", "= 0"), "no impedance"),
        (TWO_BUSES + LINE.replace("[[line]]", "[line]"), "double brackets"),
        (TWO_BUSES + SWITCH + SWITCH, "an earlier switch"),
        (TWO_BUSES + SWITCH.replace("switch", "regulator"), "no line, transformer or closed"),
        (TWO_BUSES + LINE + '[[capacitor]]\nbus = "z"\nkvar = 1', r"capacitor\[1\]"),
        (TWO_BUSES.replace("load_kw", "kv") + LINE, "joins 11 kV to 10 kV"),
        (TWO_BUSES.replace("load_kw", "x") + LINE, "both x and y"),
        (TWO_BUSES.replace('"b"', '"a"'), 'an earlier bus has the id "a"'),
        (TWO_BUSES.replace("kv = 11", "") + LINE, 'bus "a" has no kv'),
        ("version = 2\n" + TWO_BUSES, "reads version 1"),
        ('feeder = "ieee33"', "this is a scenario"),
        pytest.param("[[bus]]\n" * 200_001, "200,001 buses; the limit", id="too many"),
    ],
)
def test_a_broken_feeder_is_refused_with_its_cause(text, expected, tmp_path):
    (tmp_path / "f.toml").write_text(text)
    with pytest.raises(InputError, match=expected):
        load_feeder(tmp_path / "f.toml")
