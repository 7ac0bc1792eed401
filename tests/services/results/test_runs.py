"""`simulate` and `read_run`, against each other, against `compare`, and against the export."""

import pickle
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

import voltroom as api
from rig.needs import REPOSITORY
from rig.processes import Shell
from rig.scenarios import cloudy, plant, steady, write
from voltroom_simulator.scenario.settings import Scenario

EVENTFUL = cloudy(
    steps=40,
    speed="max",
    inverters={"delay_s": 1},
    capacitor=[{"id": "c30", "bus": "30", "kvar": 300}],
    meter=[{"id": "site", "from_bus": "16", "to_bus": "17"}],
    machine=[{"id": "wind", "bus": "6", "rated_kw": 300}],
    link=[{"direction": "setpoints", "delay_s": 60}],
    schedule=[{"at_s": 300, "do": "load", "scale": 50}, {"at_s": 330, "do": "load", "scale": 0.4}],
)
EVENTFUL["weather"]["tz"] = "Europe/Berlin"


def quietly(*arguments, **named):
    return api.simulate(*arguments, note=lambda _: None, **named)


def assert_equal(ours, theirs, kinds=("bus", "pv", "branch", "meter", "machine", "capacitor")):
    for name in ("feeder", "stability", "harmonics"):
        pd.testing.assert_frame_equal(getattr(ours, name), getattr(theirs, name), obj=name)
    for kind in kinds:
        assert getattr(ours, kind).keys() == getattr(theirs, kind).keys()
        for name, frame in getattr(ours, kind).items():
            pd.testing.assert_frame_equal(frame, getattr(theirs, kind)[name], obj=f"{kind}.{name}")


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    with closing(Shell(folder)) as shell:
        shell.run(write(folder, EVENTFUL), "--data-dir", folder, "--timeout", "60").result()
        yield folder, shell


def test_a_lockstep_run_reads_back_as_its_simulation(recorded):
    folder, _ = recorded
    read, played = api.read_run(data_dir=folder), quietly(folder / "scenario.toml")
    assert_equal(read, played)
    pd.testing.assert_frame_equal(read.events, played.events)
    assert read.summary == played.summary and read.run and played.run is None
    assert "controller_late" in set(read.events.kind) and not read.feeder.solved.all()
    assert read.feeder.index[0] == pd.Timestamp("2007-04-20 12:00", tz="Europe/Berlin")
    assert str(read.feeder.index.tz) == "Europe/Berlin"


def test_the_worst_index_and_distortion_are_those_of_the_summary():
    result = quietly("demo", "none", {"steps": 30})
    assert result.stability.pqvsi.max() == result.summary["pqvsi_max"]
    assert result.harmonics.thd_pct.max() == result.summary["thd_max_pct"]
    assert len(result.plot(quantity="stability.vsi").data[0].y) == 30


def test_overrides_in_the_controllers_place_are_refused():
    with pytest.raises(api.InputError, match="a controller is a name"):
        api.simulate("demo", {"steps": 30})


@pytest.mark.parametrize("table", ["states", "setpoints", "events"])
def test_parquet_holds_what_the_csv_does(recorded, table):
    folder, shell = recorded
    for suffix in ("csv", "parquet"):
        file = folder / f"{table}.{suffix}"
        shell("export", "--json", "--data-dir", folder, "--table", table, "-o", file).result()
    csv = pd.read_csv(folder / f"{table}.csv", float_precision="round_trip")
    parquet = pd.read_parquet(folder / f"{table}.parquet")
    assert list(parquet.columns) == list(csv.columns) and len(parquet) == len(csv) > 0
    numbers = csv.select_dtypes(float).dropna(axis=1, how="all").columns
    assert np.array_equal(parquet[numbers].astype(float), csv[numbers], equal_nan=True)
    if table == "states":
        read = api.read_run(data_dir=folder)
        assert (parquet["time"] == read.feeder.index).all()
        assert np.array_equal(parquet["bus.18.v_pu"], read.bus["v_pu"]["18"], equal_nan=True)


def test_a_run_that_has_not_ended_is_summarised_so_far(recorded, tmp_path):
    folder, _ = recorded
    with closing(sqlite3.connect(folder / "journal.sqlite")) as whole:
        whole.execute("VACUUM INTO ?", [str(tmp_path / "journal.sqlite")])
    with closing(sqlite3.connect(tmp_path / "journal.sqlite")) as cut, cut:
        cut.execute("DELETE FROM message WHERE step > 19 OR (step = 5 AND kind = 'state')")
    notes = []
    read = api.read_run(data_dir=tmp_path, note=notes.append)
    expected = quietly(folder / "scenario.toml", overrides={"steps": 20}).summary
    assert (
        read.summary["loss_kwh"] == pytest.approx(expected["loss_kwh"]) and len(read.feeder) == 19
    )
    assert "has not ended" in notes[0] and "not in the journal" in notes[1]


def test_the_journal_of_the_first_release_opens_with_todays_tables(tmp_path):
    shutil.copy(REPOSITORY / "tests/release/0.1.0/journal.sqlite", tmp_path)
    read = api.read_run(data_dir=tmp_path)
    played = quietly(REPOSITORY / "tests/release/0.1.0/scenario.toml")
    assert read.feeder.index.equals(played.feeder.index) and read.summary["steps"] == 12
    assert list(read.feeder) == list(played.feeder) and read.pv.keys() == played.pv.keys()
    # An operator changed the controller of that run, so only its first state is the scenario's.
    assert read.bus["v_pu"].iloc[0].to_dict() == pytest.approx(played.bus["v_pu"].iloc[0].to_dict())


def test_a_lockstep_run_of_the_first_release_reads_back_as_its_simulation(tmp_path):
    shutil.copy(REPOSITORY / "tests/data/lockstep_0.1.0/journal.sqlite", tmp_path)
    read = api.read_run(data_dir=tmp_path)
    played = quietly(REPOSITORY / "tests/data/lockstep_0.1.0/scenario.toml")
    assert_equal(read, played, ("bus", "pv", "branch"))
    assert read.summary == pytest.approx({key: played.summary[key] for key in read.summary})


def test_the_series_add_up_to_the_summary_that_compare_gives():
    scenario = Scenario.model_validate(cloudy(steps=700))
    result = quietly(scenario, "ieee1547")
    assert result.summary == api.compare(scenario, ["ieee1547"])["ieee1547"]
    assert result.pv["p_kw"].to_numpy().sum() / 360 == pytest.approx(result.summary["pv_kwh"])
    assert result.feeder.loss_kw.sum() / 360 == pytest.approx(result.summary["loss_kwh"])
    assert 10 * (result.bus["v_pu"] > 1.05).any(axis=1).sum() == result.summary["out_of_band_s"] > 0
    assert result.branch["p_kw"]["1-2"].tolist() == pytest.approx(result.feeder.head_kw.tolist())


def test_only_the_quantities_that_were_asked_for_are_kept():
    result = quietly("demo", "none", {"steps": 3}, quantities=["pv.p_kw", "bus"])
    assert list(result.pv) == ["p_kw"] and "load_kw" in result.bus
    with pytest.raises(KeyError, match="not among the `quantities`"):
        result.pv["q_kvar"]
    with pytest.raises(api.InputError, match=r'Did you mean "bus.v_pu"'):
        quietly("demo", quantities=["bus.v"])
    with pytest.raises(api.InputError, match=r"would take .* GB"):
        quietly(Scenario.model_validate(steady(steps=10**8)))


def test_weather_and_load_can_be_pandas_objects():
    times = pd.date_range("2024-06-21 10:00", periods=13, freq="10min", tz="America/Denver")
    weather, load = pd.DataFrame({"ghi": 600.0}, times), pd.Series(1500.0, times, name="load_kw")
    overrides = {"weather": weather, "load": {"profile": load}, "pv": [plant(17, 1000)], "steps": 5}
    result = quietly("demo", "none", overrides)
    assert result.pv["p_kw"]["pv17"].tolist() == pytest.approx([600] * 5)
    assert result.feeder.load_kw.tolist() == pytest.approx([1500] * 5)
    assert result.feeder.index[0].utcoffset() == times[0].utcoffset()


def test_a_result_plots_shows_and_pickles():
    named = Scenario.model_validate(cloudy(steps=5000, pv=[plant(17, 2000, id="<b>")], name="<i>"))
    result = pickle.loads(pickle.dumps(quietly(named, "none")))
    highest = result.plot().data[0]
    assert len(highest.y) <= 4000 and max(highest.y) == result.summary["v_max_pu"]
    assert [line.name for line in result.plot(quantity="pv.p_kw").data] == ["&lt;b&gt;"]
    assert len(result.plot(result, quantity="feeder.loss_kw").data) == 2
    assert "&lt;i&gt; under none" in result._repr_html_() and "bus" in dir(result)
    with pytest.raises(api.InputError, match='Did you mean "p_kw"'):
        result.plot(quantity="pv.pkw")


def test_the_package_lists_its_names_and_its_version():
    assert {"simulate", "read_run", "compare", "FeederEnv"} <= set(dir(api))
    assert f'version = "{api.__version__}"' in (REPOSITORY / "pyproject.toml").read_text()
