"""Each logger's way of writing 30 °C, beside temperatures that are not the air's."""

import pytest

from voltroom_simulator.readers.weather.settings import WeatherSettings
from voltroom_simulator.weather.replay import Sensor, open_weather

STAMP = "2024-06-21T{hour}:00Z"
DAVIS = (
    "\t\tTemp\tHi\tLow\tOut\tDew\tSolar\tSolar\tHi Solar\tIn\n"
    "Date\tTime\tOut\tTemp\tTemp\tHum\tPt.\tRad.\tEnergy\tRad.\tTemp"
)
KNMI = (
    "# T : Temperatuur (in 0.1 graden Celsius) op 1.50 m / Temperature (in 0.1 degrees Celsius)\n"
    "# TD : Dauwpuntstemperatuur (in 0.1 graden Celsius) / Dew point temperature\n"
    "# Q : Globale straling (in J/cm2) per uurvak\n"
    "# STN,YYYYMMDD,   HH,   DD,   TD,    T, T10N,    Q"
)
LAYOUTS = {
    "fahrenheit": ("time,Module temp,ghi,Air temp (°F)", STAMP + ",55,500,86"),
    "f for fahrenheit": ("time,ghi,temp_f", STAMP + ",500,86"),
    "kelvin": ("time,Module temp,ghi,t2m", STAMP + ",55,500,303.15"),
    "bare": ("time,Module temp,ghi,Temperature", STAMP + ",55,500,30"),
    "fluxnet's f for filled": ("time,SW_IN_F,TA_F", STAMP + ",500,30"),
    "bsrn": ("Date/Time\tSWD [W/m**2]\tT2 [°C]\tRH [%]", STAMP + "\t500\t30\t60"),
    "davis": (DAVIS, "21/06/24\t{hour}:00\t30\t31\t29\t60\t21\t500\t43\t620\t24"),
    "weatherlink": (
        "time,Inside Temp - °C,High Temp - °C,Temp - °C,High Solar Rad - W/m^2,Solar Rad - W/m^2",
        STAMP + ",24,31,30,620,500",
    ),
    "two lines": (",Air,Module,Solar\nTime,Temp,Temp,Radiation", STAMP + ",30,55,500"),
    "two full lines": ("Date,Module,Air,Solar\nTime,Temp,Temp,Radiation", STAMP + ",55,30,500"),
    "a lower line": ("Time,Temp,Temp,Solar\n,In,Out,Radiation", STAMP + ",21,30,500"),
    "no unit, too hot for celsius": ("time,ghi,Temperature", STAMP + ",500,86"),
    **{
        name: (f"time,PTemp_C,TmpMdul C,ghi,{name}", f"{STAMP},41,55,500,{value}")
        for value, names in (
            (30, "AirTC_Avg AirT Tair T_amb Tamb TmpAmb Ta_Avg Tout T_ext OAT TL tmpc T107_C Tdb"),
            (86, "AirTF_Avg tempf tmpf outTemp(ºF) Temp_degF"),
        )
        for name in names.split()
    },
    "knmi": (KNMI, "260,20240621,{hour},220,210,300,,180"),
}


def replay(folder, head, row, **settings):
    rows = [row.format(hour=hour) for hour in (10, 11, 12)]
    (folder / "a").write_text("\n".join([head, *rows]), encoding="utf-8")
    return open_weather(WeatherSettings(file=folder / "a", **settings), [Sensor()], 1)


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_airs_temperature_is_found(tmp_path, name):
    w_m2, temp_c = replay(tmp_path, *LAYOUTS[name]).sample(3600, 3600, 1)
    assert (w_m2[0, 0], temp_c[0]) == pytest.approx((500, 30))


@pytest.mark.parametrize(
    ("heading", "cell"), [("Module temp", 55), ("Lämpötila", 30), ("temp_air", ""), ("Temp", 186)]
)
def test_a_default_in_place_of_what_may_be_the_temperature_is_said(tmp_path, heading, cell):
    weather = replay(tmp_path, f"time,ghi,{heading}", f"{STAMP},500,{cell}")
    assert weather.sample(0, 3600, 1)[1][0] == pytest.approx(25)
    assert sum("25 °C is used" in note for note in weather.notes) == 1


def test_a_temperature_that_the_user_gave_needs_no_note(tmp_path):
    weather = replay(tmp_path, "time,ghi,Module temp", f"{STAMP},500,55", temp_air_c=12)
    assert weather.sample(0, 3600, 1)[1][0] == pytest.approx(12)
    assert not any("°C" in note for note in weather.notes)


def test_a_cold_day_with_no_unit_gets_a_note_whose_setting_corrects_it(tmp_path):
    layout = "time,ghi,Temperature", f"{STAMP},500,32"
    assert any('temp_unit = "F"' in note for note in replay(tmp_path, *layout).notes)
    corrected = replay(tmp_path, *layout, temp_unit="°F")
    assert corrected.sample(0, 3600, 1)[1][0] == pytest.approx(0)
    assert not any("°F" in note for note in corrected.notes)


def test_other_us_units_in_the_file_tell_fahrenheit(tmp_path):
    weather = replay(tmp_path, "time,ghi,Temperature,Wind (mph)", f"{STAMP},500,32,4")
    assert weather.sample(0, 3600, 1)[1][0] == pytest.approx(0)


def test_a_column_that_is_not_recognised_can_be_named(tmp_path):
    weather = replay(tmp_path, "time,ghi,Lämpötila", f"{STAMP},500,30", temp_column="lampotila")
    assert weather.sample(0, 3600, 1)[1][0] == pytest.approx(30)
