import hashlib
from pathlib import Path

import orjson
import pytest

from rig.needs import REPOSITORY
from rig.opendss import lane
from voltroom.protocols.mqtt.address import broker_address
from voltroom.simulator.checkpoint import Checkpoint
from voltroom.simulator.run_record import run_record
from voltroom.simulator.service import SimulatorService
from voltroom_simulator.scenario.reading import BUILT_IN, load_scenario
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.simulation import Simulation

SCENARIOS = sorted([*BUILT_IN.glob("*.toml"), *(REPOSITORY / "examples").glob("*.toml")])
SUN = "time,ghi\n" + "".join(f"2020-06-01T{h:02}:00Z,{30 * h}\n" for h in range(24))
FILES = {
    "sun.csv": SUN,
    "later.csv": SUN.replace(",300", ",310"),
    "load.csv": "time,factor\n" + "".join(f"{h:02}:00,0.5\n" for h in range(24)),
    "wind.csv": "time,output_kw\n" + "".join(f"{h:02}:00,{10 * h}\n" for h in range(24)),
}
WITH_FILES = """
steps = 4
speed = "max"
weather = { file = "sun.csv" }
load = { profile = "load.csv" }
controller = { name = "none" }
machine = [{ id = "wind", bus = "30", rated_kw = 400, profile = "wind.csv" }]
schedule = [{ at_s = 2, do = "weather", weather = { file = "later.csv" } }]
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working directory, with a scenario that names its files by relative paths."""
    monkeypatch.chdir(tmp_path)
    for name, text in (FILES | {"day.toml": WITH_FILES}).items():
        Path(name).write_text(text)
    return tmp_path


def digests(folder, *names):
    return {str(folder / n): hashlib.sha256((folder / n).read_bytes()).hexdigest() for n in names}


def edit(name):
    Path(name).write_text(FILES[name].replace("0\n", "1\n").replace("0.5", "0.6"))


def start(checkpoint):
    """A simulator that is made but not served, so it needs no broker."""
    simulation = Simulation(load_scenario("day.toml"))
    return SimulatorService(simulation, broker_address("mqtt://127.0.0.1:1"), 5, checkpoint)


def save_first_step(checkpoint):
    totals = Simulation(load_scenario("day.toml")).totals.totals()
    progress = {"step": 0, "alarms": [], "totals": totals, "speed": None, "paused": False}
    checkpoint.save(progress | {"setpoints_step": 0}, b"", b"{}")


@pytest.mark.parametrize("file", SCENARIOS, ids=lambda file: file.stem)
def test_a_scenario_comes_back_whole_from_the_record_of_its_start(file):
    scenario = load_scenario(file)
    recorded = orjson.loads(orjson.dumps(run_record(scenario)))
    assert Scenario.model_validate(recorded["scenario"]) == scenario


def test_every_file_that_a_scenario_names_is_recorded_by_its_absolute_path(folder):
    record = run_record(load_scenario("day.toml"))
    assert record["files"] == digests(folder, *FILES)
    assert record["scenario"]["machine"][0]["profile"] == str(folder / "wind.csv")
    assert record["scenario"]["schedule"][0]["weather"]["file"] == str(folder / "later.csv")


def test_the_files_that_an_opendss_model_reads_are_recorded_at_any_depth(folder):
    Path("parts").mkdir()
    Path("parts/shapes.dss").write_text("New Loadshape.s npts=2 mult=(file=shape.csv)")
    Path("parts/shape.csv").write_text("1\n2\n")
    Path("parts/all.dss").write_text("Redirect SHAPES.dss")
    Path("parts/unused.dss").write_text("New Loadshape.unused")
    lane(folder, "Redirect parts\\all.dss\n! Redirect parts/unused.dss\nSet DataPath=parts")
    read = "lane.dss", "parts/all.dss", "parts/shapes.dss", "parts/shape.csv"
    assert run_record(Scenario(feeder="lane.dss"))["files"] == digests(folder, *read)


def test_a_run_is_not_resumed_once_a_file_that_its_opendss_model_includes_has_changed(folder):
    Path("day.toml").write_text('feeder = "lane.dss"')
    Path("more.dss").write_text("Edit Load.mill kw=500")
    lane(folder, "Redirect more.dss")
    scenario = Simulation(load_scenario("day.toml")).scenario
    as_in_0_1_0 = run_record(scenario) | {"files": digests(folder, "lane.dss")}
    with Checkpoint(folder / "checkpoint") as checkpoint:
        checkpoint.begin("old", as_in_0_1_0)
        save_first_step(checkpoint)
        assert start(checkpoint).run_id == "old"
        Path("more.dss").write_text("Edit Load.mill kw=400")
        assert start(checkpoint).run_id != "old"


def test_a_built_in_name_or_an_id_is_not_taken_for_a_file_of_that_name(folder):
    for name in ("ieee33", "residential", "wind"):
        Path(name).touch()
    scenario = load_scenario("day.toml", {"feeder": "ieee33", "load.profile": "residential"})
    assert run_record(scenario)["files"] == digests(folder, "sun.csv", "later.csv", "wind.csv")


def test_a_rerun_works_from_another_folder_and_refuses_a_changed_profile(folder, voltroom):
    voltroom.run("day.toml", "--data-dir", folder / "data").result()
    Path("elsewhere").mkdir()
    voltroom.folder = folder / "elsewhere"
    rerun = "replay", "--rerun", "--json", "--data-dir", folder / "data"
    assert voltroom(*rerun).result()["same_numbers"]
    edit("wind.csv")
    assert "wind.csv has changed" in voltroom(*rerun).refusal()


@pytest.mark.parametrize("name", FILES)
def test_a_run_is_not_resumed_once_one_of_its_files_has_changed(folder, name):
    with Checkpoint(folder / "checkpoint") as checkpoint:
        run = start(checkpoint).run_id
        save_first_step(checkpoint)
        assert start(checkpoint).run_id == run
        edit(name)
        assert start(checkpoint).run_id != run


def test_a_checkpoint_of_0_1_0_is_resumed_though_its_record_lacks_files(folder):
    scenario = {
        "source_pu": 1.0,
        "pv": [],
        "steps": 4,
        "speed": None,
        "load": {"profile": str(folder / "load.csv")},
        "weather": {"file": str(folder / "sun.csv")},
        "controller": {"name": "none"},
        "machine": [{"id": "wind", "bus": "30", "rated_kw": 400.0, "profile": "wind.csv"}],
        "schedule": [{"at_s": 2.0, "do": "weather", "weather": {"file": "later.csv"}}],
    }
    old_record = {"scenario": scenario, "files": digests(folder, "sun.csv", "load.csv")}
    with Checkpoint(folder / "checkpoint") as checkpoint:
        checkpoint.begin("old", old_record)
        save_first_step(checkpoint)
        assert start(checkpoint).run_id == "old"
        edit("wind.csv")  # the resumed run has recorded it
        assert start(checkpoint).run_id != "old"
