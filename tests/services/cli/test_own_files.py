"""A user's own feeder and weather, from the command line."""

import shutil
import tomllib

import pytest

from rig.needs import REPOSITORY
from rig.opendss import engine_v_pu, lane
from voltroom import InputError, compare, load_scenario
from voltroom.cli.scenario_template import scenario_text
from voltroom_simulator.readers.feeders.loading import DATA

SUN = "time,ghi\n" + "".join(
    f"2024-06-21T{hour:02}:00Z,{max(0, 1000 - 170 * abs(hour - 12))}\n" for hour in range(24)
)


def test_init_writes_a_scenario_that_runs_in_closed_loop_on_an_opendss_model(voltroom, tmp_path):
    (tmp_path / "sun.csv").write_text(SUN)
    (tmp_path / "work").mkdir()
    flags = "--feeder", lane(tmp_path, name="my lane.dss").name, "--irradiance", "sun.csv"
    assert voltroom("init", "work/s.toml", *flags, "--json").result() == {"scenario": "work/s.toml"}
    text = (tmp_path / "work/s.toml").read_text()
    assert tomllib.loads(text)["feeder"] == "../my lane.dss"

    noon = "--start", "12:00", "--steps", 12, "--speed", "max", "--timeout", 60
    summary = voltroom.run("work/s.toml", *noon).result()
    none = compare(
        load_scenario(tmp_path / "work/s.toml", {"start": "12:00", "steps": 12}), ["none"]
    )
    assert summary["out_of_band_s"] < none["none"]["out_of_band_s"] / 2

    assert "exists" in voltroom("init", "work/s.toml").refusal()
    assert (tmp_path / "work/s.toml").read_text() == text


@pytest.mark.parametrize(
    ("source", "flags"),
    [(DATA / "das15.csv", {"kv": 11.0}), (REPOSITORY / "examples/feeders/valley.toml", {})],
)
def test_the_placed_plants_leave_the_band_at_noon(source, flags, tmp_path):
    feeder = shutil.copy(source, tmp_path / f"thé 'feeder'{source.suffix}")
    text = scenario_text({"feeder": str(feeder), **flags}, tmp_path)
    (tmp_path / "s.toml").write_text(text, "utf-8")
    scenario = load_scenario(tmp_path / "s.toml", {"start": "12:00", "steps": 100})
    assert compare(scenario, ["none"])["none"]["v_max_pu"] > 1.05


def test_a_table_in_ohms_is_asked_for_its_voltage(tmp_path):
    with pytest.raises(InputError, match="--kv"):
        scenario_text({"feeder": str(DATA / "das15.csv")}, tmp_path)


def test_a_feeder_that_is_only_a_source_is_refused(tmp_path):
    (tmp_path / "a.dss").write_text("New Circuit.a phases=1\nSet VoltageBases=[115]\nCalcV")
    with pytest.raises(InputError, match="no bus for PV"):
        scenario_text({"feeder": str(tmp_path / "a.dss")}, tmp_path)


def test_flow_gives_each_phase_of_an_opendss_model(voltroom, tmp_path):
    buses = voltroom("flow", lane(tmp_path), "--json").result()["buses"]
    ours = {bus["id"]: bus["v_pu"] for bus in buses}
    assert ours == pytest.approx(engine_v_pu(lane(tmp_path)), abs=1e-6)
    assert [round(bus["angle_deg"]) for bus in buses[:3]] == [0, -120, 120]
