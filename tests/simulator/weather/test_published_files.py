import csv
from datetime import date
from pathlib import Path

import numpy as np
import pvlib
import pytest

from rig.needs import REPOSITORY, shared_file
from voltroom_simulator.readers.weather.settings import WeatherSettings
from voltroom_simulator.weather.replay import Sensor, open_weather
from voltroom_simulator.weather.report import weather_report

PVLIB_DATA = Path(pvlib.__file__).parent / "data"
EXPECTED = REPOSITORY.parent / "shared" / "irradiance" / "expected.csv"
ROWS = list(csv.DictReader(EXPECTED.read_text("utf-8").splitlines())) if EXPECTED.exists() else []
# The sample counts are for the local day, where that is not the file's own.
LOCAL_ZONES = {
    "surfrad": "UTC-7",
    "pvgis_hourly_2015": "UTC-5",
    "open-meteo": "Europe/Rome",
    "INMET": "UTC-3",
}


def report(name, **settings):
    return weather_report(WeatherSettings(file=shared_file(f"irradiance/{name}"), **settings), 1)[0]


@pytest.mark.parametrize("row", ROWS or [None], ids=lambda row: row and row["file"])
def test_a_real_file_gives_its_known_figures_with_no_setting_but_the_day(row):
    shared_file("irradiance/expected.csv")
    found = report(row["file"], day=row["day"])
    assert found["peak_w_m2"] == pytest.approx(float(row["peak_w_m2"]), rel=0.001)
    assert found["insolation_kwh_m2"] == pytest.approx(float(row["insolation_kwh_m2"]), rel=0.001)
    assert found["step_s"] == float(row["step_s"])
    if tz := next((z for name, z in LOCAL_ZONES.items() if row["file"].startswith(name)), None):
        found = report(row["file"], day=row["day"], tz=tz)
    assert found["samples"] == int(row["samples"])


def test_the_other_global_column_can_be_chosen_by_part_of_its_name():
    found = report("midc_raw_20181018.txt", column="tracker W/m2")
    assert found["insolation_kwh_m2"] == pytest.approx(5.6413, abs=1e-4)


def test_the_sun_shows_that_a_files_hours_end_at_their_stamps():
    assert report("INMET_A001_BRASILIA_2024.CSV")["stamps"] == "end"


def test_each_plant_replays_its_own_column_exactly():
    path = shared_file("irradiance/oahu_20100324_17sensors_10s.csv")
    weather = open_weather(WeatherSettings(file=path), [Sensor("ap4_ghi"), Sensor()], 1)
    assert weather.start.isoformat() == "2010-03-24T07:30:00-10:00"
    assert weather.duration_s == 36_000
    recorded = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(3, 1))
    np.testing.assert_array_equal(weather.sample(0, 10, 3600)[0], recorded)


def test_a_typical_year_plays_from_end_to_end_as_pvlib_reads_it():
    path = PVLIB_DATA / "723170TYA.CSV"
    expected, _ = pvlib.iotools.read_tmy3(path)
    settings = WeatherSettings(file=path, day=date(2023, 1, 1), days=365)
    weather = open_weather(settings, [Sensor()], 1)
    w_m2, temp_c = weather.sample(0, 3600, 8760)
    assert weather.start.isoformat() == "2023-01-01T00:00:00-05:00"
    np.testing.assert_array_equal(w_m2[:, 0], expected["ghi"])
    np.testing.assert_array_equal(temp_c, expected["temp_air"])


def test_tmy2_gives_the_numbers_in_its_fixed_columns(tmp_path):
    lines = (PVLIB_DATA / "12839.tm2").read_text().splitlines()[:25]
    (tmp_path / "a.tm2").write_text("\n".join(lines))
    weather = open_weather(WeatherSettings(file=tmp_path / "a.tm2"), [Sensor()], 1)
    w_m2, temp_c = weather.sample(0, 3600, 24)
    assert w_m2[:, 0].tolist() == [int(line[17:21]) for line in lines[1:]]
    assert temp_c.tolist() == [int(line[67:71]) / 10 for line in lines[1:]]


@pytest.mark.parametrize(("tilt_deg", "azimuth_deg"), [(35, None), (30, 90), (90, 270)])
def test_a_tilted_plant_gets_what_pvlib_gives_from_the_files_components(tilt_deg, azimuth_deg):
    path = shared_file("irradiance/surfrad_slv16001.dat")
    data, _ = pvlib.iotools.read_surfrad(str(path))
    sun = pvlib.solarposition.get_solarposition(data.index, 37.70, -105.92)
    # The station's three instruments disagree by 1.4 %, so the beam is taken as global − diffuse.
    data["dni"] = pvlib.irradiance.dni(data["ghi"], data["dhi"], sun["apparent_zenith"]).fillna(0)
    expected = pvlib.irradiance.get_total_irradiance(
        tilt_deg,
        azimuth_deg or 180,
        sun["apparent_zenith"],
        sun["azimuth"],
        *(data[name].clip(lower=0) for name in ("dni", "ghi", "dhi")),
        dni_extra=pvlib.irradiance.get_extra_radiation(1),
        albedo=0.2,
        model="haydavies",
    )["poa_global"]
    sensors = [Sensor(tilt_deg=tilt_deg, azimuth_deg=azimuth_deg), Sensor()]
    w_m2 = open_weather(WeatherSettings(file=path), sensors, 1).sample(0, 60, 1440)[0]
    assert w_m2[:, 0].sum() == pytest.approx(expected.sum(), rel=0.03)
    np.testing.assert_allclose(w_m2[:, 1], data["ghi"].clip(lower=0))
