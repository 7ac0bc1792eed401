"""Scenarios that replay a meter's or a portal's export, and weather files that were misread."""

import pickle
from datetime import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from rig.closed_loop import played
from rig.scenarios import simulate
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.base.table_settings import ProfileSettings
from voltroom_simulator.readers.feeders.loading import load_feeder
from voltroom_simulator.readers.load.report import profile_report
from voltroom_simulator.readers.weather.settings import WeatherSettings
from voltroom_simulator.scenario.reading import load_scenario
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.scenario.writing import write_scenario
from voltroom_simulator.simulation import Simulation
from voltroom_simulator.weather.report import weather_report

DATA = Path(__file__).parents[2] / "data" / "profiles"
DAY = "2024-06-21"
FEEDER = load_feeder("ieee33")  # 3,715 kW
DARK = {"ghi_w_m2": 0, "day": DAY}
LOAD = {"peak_kw": 2340, "energy_kwh": 44_160}
FACTORS = {"peak_factor": 0.585, "mean_factor": 0.46}
PORTAL_WH = np.loadtxt(DATA / "enphase_wh.csv", delimiter=",", skiprows=1, usecols=1)


def run(**tables):
    return played({"step_s": 3600, "controller": {"name": "none"}} | tables)


def load_kw(profile, **load):
    day = run(weather=DARK, load={"profile": profile, **load})
    return np.array([state.load_kw.sum() for state in day.states]), day


def notes(day):
    return " ".join(event.message for event in day.events)


def roof(**keys):
    return {"id": "roof", "bus": "2", "rated_kw": 500} | keys


@pytest.mark.parametrize(
    ("name", "figures"),
    [
        ("interval_change.csv", {"peak_kw": 2000, "energy_kwh": 48_000}),
        ("register.csv", {"energy_kwh": 7}),
        ("enphase_wh.csv", {"peak_kw": 1.8, "energy_kwh": 13.666, "quantity": "output"}),
        ("plant_ac_power.csv", {"peak_kw": 270, "energy_kwh": 2050.8, "quantity": "output"}),
        ("import_export.csv", LOAD | {"column": "Energy Consumed (Wh)"}),
        ("green_button.csv", LOAD),
        ("sunny_portal.csv", LOAD),
        ("system_mw.csv", {"peak_kw": 2_340_000}),
        ("simbench.csv", FACTORS | {"reactive_column": "H0_qload"}),
        ("day_rows.csv", FACTORS),
        ("loadshape.txt", FACTORS),
    ],
)
def test_a_profile_is_reported_rightly(name, figures):
    found, _ = profile_report(ProfileSettings(file=DATA / name, day=DAY), None, FEEDER, 1)
    assert {key: found[key] for key in figures} == pytest.approx(figures)


@pytest.mark.parametrize(
    ("name", "peak_kw", "energy_kwh"),
    [
        ("interval_change.csv", 2000, 48_000),
        ("register.csv", 1, 7),
        *(
            (name, 2340, 44_160)
            for name in ("import_export.csv", "green_button.csv", "sunny_portal.csv")
        ),
        *(
            (name, 0.585 * 3715, 0.46 * 24 * 3715)
            for name in ("simbench.csv", "day_rows.csv", "loadshape.txt")
        ),
    ],
)
def test_a_feeder_draws_the_recorded_load(name, peak_kw, energy_kwh):
    kw, _ = load_kw(str(DATA / name))
    assert (kw.max(), kw.sum()) == pytest.approx((peak_kw, energy_kwh))


def test_a_household_on_a_whole_feeder_gets_a_note_that_names_the_setting():
    assert "0.03 % of the feeder's load" in (text := notes(load_kw(str(DATA / "household.csv"))[1]))
    assert "normalise" in text


def test_a_system_load_is_brought_to_the_feeders_size_by_scale_or_normalise():
    file = str(DATA / "system_mw.csv")
    assert load_kw(file, scale=0.001)[0].max() == pytest.approx(2340)
    assert load_kw({"file": file, "normalise": "peak"})[0].max() == pytest.approx(3715)
    with pytest.raises(InputError, match=r"630 times.*normalise.*scale"):
        load_kw(file)


def test_a_plants_output_plays_as_load_only_with_a_note():
    assert "seems to be a plant's output" in notes(load_kw(str(DATA / "enphase_wh.csv"))[1])


@pytest.mark.parametrize(
    "weather",
    [{}, DARK, {"ghi_w_m2": 900, "clouds": True, "temp_air_c": 45}, {"file": DATA / "klux.csv"}],
    ids=["none", "dark", "cloudy", "recorded"],
)
def test_a_plant_has_its_measured_power_whatever_the_weather(weather):
    plant = roof(profile={"file": DATA / "enphase_wh.csv", "rated_kw": 8}, tilt_deg=30)
    day = run(weather=weather, pv=[plant], step_s=1800)
    found_kw = [state.available_kw[0] for state in day.states]
    np.testing.assert_allclose(found_kw, PORTAL_WH.repeat(2) / 1000 * 500 / 8)


def test_a_plant_plays_its_own_export_as_it_is_and_another_plants_scaled_to_its_rating():
    day = run(pv=[roof(rated_kw=300, profile=str(DATA / "plant_ac_power.csv"))])
    assert day.summary["pv_kwh"] == pytest.approx(2050.8)
    assert "rated_kw" not in notes(day)
    for rated_kw in (500, 0.5):
        day = run(pv=[roof(rated_kw=rated_kw, profile=str(DATA / "enphase_wh.csv"))])
        assert day.summary["pv_kwh"] == pytest.approx(13.666 * rated_kw / 1.8)
        assert "rated_kw" in notes(day)


def test_a_run_asks_about_a_point_among_semicolons_unless_decimals_fit_the_feeder(tmp_path):
    def written(unit):
        (tmp_path / unit).write_text(f"time;{unit}\n00:00;1.250\n12:00;2.500")
        return str(tmp_path / unit)

    assert load_kw(written("MW"))[0].max() == pytest.approx(2500)
    with pytest.raises(InputError, match="--decimal"):
        load_kw(written("kW"))


def test_other_plants_follow_a_measured_one_unless_there_is_weather():
    measured = roof(profile={"file": DATA / "enphase_wh.csv", "rated_kw": 2})
    day = run(pv=[roof(id="other", rated_kw=100), measured])
    assert day.states[12].available_kw == pytest.approx([90, 450])
    assert "follow the output of roof" in notes(day)
    packaged = {"weather": {"day": "2007-04-20"}, "start": "12:00", "steps": 1}
    day = run(pv=[roof(id="other", rated_kw=2000, model="linear"), measured], **packaged)
    assert day.last.available_kw == pytest.approx([2000, 450])


def test_a_measured_plant_follows_a_jump_of_the_clock_and_a_commanded_cloud():
    measured = roof(profile={"file": DATA / "enphase_wh.csv", "rated_kw": 2})
    inputs = simulate({"step_s": 60, "pv": [measured]}).inputs
    inputs.jump(1, time(12))
    assert inputs.at(1, 60, []).available_kw == pytest.approx([450])
    inputs.shade(2, [0], 0.6, 60)
    assert inputs.at(2, 60, []).available_kw == pytest.approx([180])


@pytest.mark.parametrize(("keys", "measured_kw"), [({}, 1.8), ({"rated_kw": 2}, 2)])
def test_a_portals_export_given_as_weather_plays_as_plant_output(keys, measured_kw):
    day = run(weather={"file": DATA / "enphase_wh.csv", **keys}, pv=[roof()], step_s=900)
    assert day.summary["pv_kwh"] == pytest.approx(13.666 * 500 / measured_kw)
    assert "played as plant output" in notes(day)


def test_a_portals_empty_irradiance_column_gives_way_to_its_output(tmp_path):
    head = "Time,Global Irradiation (kWh/m²),Specific yield (kWh/kWp),PV Yield (kWh)\n"
    rows = "".join(f"{DAY} {hour}:00,,0,{wh / 1000}\n" for hour, wh in enumerate(PORTAL_WH))
    (tmp_path / "a.csv").write_text(head + rows, encoding="utf-8")
    day = run(weather={"file": tmp_path / "a.csv", "rated_kw": 2}, pv=[roof()])
    assert day.summary["pv_kwh"] == pytest.approx(13.666 * 500 / 2)


def test_pandas_objects_stand_where_files_do_and_survive_a_copy():
    index = pd.date_range(DAY, periods=24, freq="h", tz="America/Denver")
    tables = {
        "step_s": 3600,
        "weather": pd.DataFrame({"ghi": PORTAL_WH / 2, "temp_air": 20.0}, index),
        "load": {"profile": pd.Series(np.arange(24) * 100.0, index.tz_localize(None), name="kW")},
        "pv": [
            roof(model="linear"),
            roof(
                id="b",
                profile={
                    "file": pd.Series(PORTAL_WH, index.tz_convert("UTC")),
                    "unit": "kW",
                    "rated_kw": 3600,
                },
            ),
        ],
    }
    dumped = Scenario.model_validate(tables).model_dump(exclude_unset=True)
    noon = played(pickle.loads(pickle.dumps(dumped)) | {"controller": {"name": "none"}}).states[12]
    assert noon.time.isoformat() == "2024-06-21T18:00:00+00:00"
    assert (*noon.available_kw, noon.load_kw.sum()) == pytest.approx((450, 250, 1200))


@pytest.mark.parametrize(("name", "pv_kwh"), [("fahrenheit", 6353), ("pvsyst", 5800)])
def test_a_misread_weather_file_now_gives_its_energy(name, pv_kwh):
    simulation = Simulation(load_scenario(DATA / f"{name}.toml"))
    while not simulation.finished:
        simulation.advance()
    assert simulation.totals.summary()["pv_kwh"] == pytest.approx(pv_kwh, rel=0.001)


@pytest.mark.parametrize(
    ("name", "figures", "note"),
    [
        ("klux.csv", {"insolation_kwh_m2": 6.836}, "126.7 lx"),
        ("era5.csv", {"stamps": "end", "start": f"{DAY}T00:00:00+00:00", "latitude": 50}, ""),
        ("blank_nights.csv", {"peak_w_m2": 900, "insolation_kwh_m2": 6.836}, "as night"),
        ("dwd_try.dat", {"peak_w_m2": 900, "insolation_kwh_m2": 6.826}, "B + D"),
        ("davis.txt", {"temperature_column": "Temp Out", "column": "Solar Rad."}, "its 9 is"),
        ("fahrenheit.csv", {"temperature_column": "Temperature"}, "45 is taken as °F"),
        ("solaranywhere.csv", {"zone": "UTC-06:00", "latitude": 30.3, "longitude": -97.7}, ""),
    ],
)
def test_a_weather_file_is_reported_rightly(name, figures, note):
    found, _ = weather_report(WeatherSettings(file=DATA / name), 1)
    for key, value in figures.items():
        assert found[key] == (value if isinstance(value, str) else pytest.approx(value, rel=0.001))
    assert note in " ".join(found["notes"]) if note else not found["notes"]


@pytest.mark.parametrize(
    ("head", "cells", "air_c"),
    [
        ("SlrW_POA,SlrW", "900,600", 25),
        ("Gpoa,Ghor", "900,600", 25),
        ("Temperature,Solar", "50.0 °F,600 w/m²", 10),
        ("Light", "76020 lux", 25),
    ],
)
def test_a_loggers_short_names_and_units_in_cells_are_understood(tmp_path, head, cells, air_c):
    file = tmp_path / "a.csv"
    file.write_text(f"time,{head}\n{DAY} 11:00,{cells}\n{DAY} 12:00,{cells}", encoding="utf-8")
    state = simulate({"weather": {"file": file}, "pv": [roof()]}).state
    assert (state.irradiance_w_m2[0], state.temp_air_c) == pytest.approx((600, air_c))


def test_era5_under_its_long_name_is_still_an_hours_energy():
    times = pd.date_range(DAY, periods=8, freq="3h")
    ssrd = pd.Series(500 * 3600.0, times, name="surface_solar_radiation_downwards")
    assert weather_report(WeatherSettings(file=ssrd), 1)[0]["peak_w_m2"] == pytest.approx(500)


def test_a_scenario_with_a_pandas_object_is_written_with_a_file_beside_it(tmp_path):
    index = pd.date_range(DAY, periods=24, freq="h", tz="Asia/Bangkok")
    plant = roof(profile={"file": pd.Series(PORTAL_WH, index, name="Wh"), "rated_kw": 2})
    write_scenario(
        Scenario.model_validate({"start": "12:00", "pv": [plant]}), tmp_path / "a.toml", ""
    )
    state = Simulation(load_scenario(tmp_path / "a.toml")).state
    assert (state.time.hour, state.available_kw[0]) == (5, 450)
