"""One known day, written the way that each publisher, logger and spreadsheet writes it."""

import json
import random
from datetime import UTC, datetime, timedelta

import numpy as np
import openpyxl
import pytest

from voltroom_simulator.base.errors import InputError
from voltroom_simulator.readers.weather.settings import WeatherSettings
from voltroom_simulator.weather.replay import Sensor, open_weather

LIGHT = [0] * 6 + [40, 210, 440, 660, 840, 1010, 1030, 960, 810, 600, 380, 90] + [0] * 6
MIDNIGHT = datetime(2024, 6, 21, tzinfo=UTC)
HOUR = timedelta(hours=1)
DAY = [(MIDNIGHT + n * HOUR, g) for n, g in enumerate(LIGHT)]
ISO = "%Y-%m-%dT%H:%M:%SZ"


def table(head, row, foot=""):
    return "\n".join([head, *(row(t, g) for t, g in DAY), foot])


def shuffled(text):
    head, *rows = text.splitlines()
    random.Random(1).shuffle(rows)
    return "\n".join([head, *rows])


def so_far(t):
    return sum(LIGHT[: t.hour + 1])


PLAIN = table("time,ghi", lambda t, g: f"{t:{ISO}},{g}")
EPW = table(
    "LOCATION,Accra,-,GHA,Test,654720,5.60,-0.17,0.0,69.0\nDESIGN CONDITIONS,0\n"
    "TYPICAL/EXTREME PERIODS,0\nGROUND TEMPERATURES,0\nHOLIDAYS/DAYLIGHT SAVINGS,No,0,0,0\n"
    "COMMENTS 1,é\nCOMMENTS 2,\nDATA PERIODS,1,1,Data,Sunday, 1/ 1,12/31",
    lambda t, g: (
        f"2024,6,21,{t.hour + 1},60,?9?9,27.5,20,80,101000,1300,1400,400,{g},7,9" + ",0" * 19
    ),
)
FORMATS = {
    "shuffled": shuffled(PLAIN),
    "potential first": table("time,SW_IN_POT,SW_IN", lambda t, g: f"{t:{ISO}},{1.3 * g},{g}"),
    "forecast first": table("time,GHI forecast,Irradiance", lambda t, g: f"{t:{ISO}},{g / 2},{g}"),
    "thingspeak": table("created_at,field1", lambda t, g: f"{t:%Y-%m-%d %H:%M:%S} UTC,{g}"),
    "stored later": table("created_at,time,ghi", lambda t, g: f"{t + HOUR:{ISO}},{t:{ISO}},{g}"),
    "unix date": table("time,ghi", lambda t, g: f"{t:%a %b %d %H:%M:%S} UTC {t.year},{g}"),
    "merra": table("time,swtdn,swgdn", lambda t, g: f"{t:{ISO}},{1.3 * g},{g}"),
    "langleys a day": table("time,Sol Rad (Ly/day)", lambda t, g: f"{t:{ISO}},{g * 86400 / 41840}"),
    "btu": table("time,Solar (Btu/h/ft2)", lambda t, g: f"{t:{ISO}},{g * 3600 / 11356.5}"),
    "energy a minute": table("time,Solar [kJ/m2/min]", lambda t, g: f"{t:{ISO}},{g * 0.06}"),
    "unit in each cell": table("time,Solar", lambda t, g: f"{t:{ISO}},{g} w/m²"),
    "influx shell": table(
        "name,tags,time,mean", lambda t, g: f"roof,,{t.timestamp():.0f}000000000,{g}"
    ),
    "a state that is a place": table("time,Town,State,GHI", lambda t, g: f"{t:{ISO}},Vail,CO,{g}"),
    "era5": table("valid_time,ssrd", lambda t, g: f"{t + HOUR:%Y-%m-%d %H:%M},{3600 * g}"),
    "one heading over the time's parts": table(
        "Year Month Day Hours Minutes in YYYY,MM,DD,HH24,MI format in Local time,Global irradiance",
        lambda t, g: f"{t:%Y,%m,%d,%H,%M},{g}",
    ),
    "no header": PLAIN.removeprefix("time,ghi\n"),
    "quoted lines": "\n".join(f'"{line}";;' for line in PLAIN.splitlines()),
    "stray quote in a title": f'"Roof, 2 sensors\n\n{PLAIN}\nEnd of export',
    "spaces": table("# time ghi", lambda t, g: f"{t:%Y-%m-%d %H:%M}   {g}"),
    "markdown": table("| time | ghi |\n|---|---|", lambda t, g: f"| {t:{ISO}} | {g} |"),
    "german": table(
        "Anlage;Dach\nExportiert;03.07.2024 10:15\n\nDatum;Uhrzeit;Einstrahlung\n;;kW/m²",
        lambda t, g: f"{t:%d.%m.%Y;%H:%M};{g / 1000:.3f}".replace(";0.", ";0,").replace(
            ";1.", ";1,"
        ),
        "Summe;;7,07",
    ),
    "ends at 24:00": table("date,time,ghi", lambda t, g: f"2024-06-21,{t.hour + 1}:00,{g}"),
    "ends at next midnight": table("time,ghi", lambda t, g: f"{t + HOUR:{ISO}},{g}"),
    "hours 1 to 24": table("Year,Mo,Dy,Hr,ghi", lambda t, g: f"2024,6,21,{t.hour + 1},{g}"),
    "megajoules": table("time,Solar (MJ m-2)", lambda t, g: f"{t:{ISO}},{g * 0.0036:.4f}"),
    "joules": table("time,ssrd [J m**-2]", lambda t, g: f"{t + HOUR:{ISO}},{g * 3600}"),
    "lux": table("time,Light (lux),UV index", lambda t, g: f"{t:{ISO}},{g * 126.7},3"),
    "lux beside irradiance": table("time,Lux,Solar", lambda t, g: f"{t:{ISO}},{g * 90},{g}"),
    "blank nights and a space in the stamp": table(
        "time;ghi", lambda t, g: f"{t:%Y-%m-%d %H:%M};{g or ''}"
    ),
    "left-aligned headings in two lines": table(
        "                     Hi Solar  Solar\nDate      Time       Rad.      Rad.",
        lambda t, g: f"{t:%d/%m/%y  %I:%M %p}   {g + 9:<10}{g}",
    ),
    "unit in words": table("time,ghi_k_wh_per_m2", lambda t, g: f"{t:{ISO}},{g / 1000}"),
    "decoys": table(
        "time,ETR (W/m2),Clear sky GHI,GHI max,UV (W/m2),DNI,GHI flag,POA,GHI",
        lambda t, g: f"{t:{ISO}},1300,{g + 5},{g + 9},30,{g + 7},1,{g + 3},{g}",
    ),
    "unlabelled running total first": table(
        "time,Global (Wh/m2),Pyranometer (W/m2)", lambda t, g: f"{t:{ISO}},{so_far(t)},{g}"
    ),
    "only a running total": table(
        "period_end,Insolation (Wh/m2)", lambda t, g: f"{t + HOUR:{ISO}},{so_far(t)}"
    ),
    "plant output first": table("time,Solar (kW),Irradiance", lambda t, g: f"{t:{ISO}},0.5,{g}"),
    "letter with a legend": table(
        "# Q : Global radiation (in J/cm2)\n# STN,YYYYMMDD,HH,T,Q",
        lambda t, g: f"260,{t:%Y%m%d},{t.hour + 1},150,{g * 0.36}",
    ),
    "unit column": table(
        "time,sensor,value,unit", lambda t, g: f"{t:{ISO}},a,7,m/s\n{t:{ISO}},b,{g * 3.6},kJ/m2"
    ),
    "dead first sensor": table("time,ghi_1,ghi_2", lambda t, g: f"{t:{ISO}},-9999,{g}"),
    "negative nights": table("time,ghi", lambda t, g: f"{t:{ISO}},{g or -2.5}"),
    "blank nights": table("time,ghi", lambda t, g: f"{t:{ISO}},{g or ''}"),
    "normal and diffuse": table(
        "time,DNI,DHI,Solar Zenith Angle", lambda t, g: f"{t:{ISO}},{g * 1.5},{g / 4},60"
    ),
    "pvgis components": table(
        "Radiation database:\tPVGIS-SARAH2\ntime,Gb(i),Gd(i),Gr(i),H_sun",
        lambda t, g: f"{t:%Y%m%d:%H%M},{g * 0.7},{g * 0.2},{g * 0.1},10",
    ),
    "pvgis typical year": table(
        "Latitude (decimal degrees): 5.6\nmonth,year\n"
        + "".join(f"{m},{2005 + m}\n" for m in range(1, 13))
        + "time(UTC),T2m,RH,G(h),Gb(n),Gd(h),IR(h)",
        lambda t, g: f"{t:%Y%m%d:%H%M},21.5,80,{g},5,7,300",
        "\nG(h): Global irradiance on the horizontal plane (W/m2)",
    ),
    "epw": EPW,
    "epw from a spreadsheet": EPW.replace(",", ";").replace(".", ","),
    "cams": table(
        "# Coding: utf-8\n# Date begin (ISO 8601): 2024-06-21T00:00:00.0\n"
        "# Time reference: Universal time (UT)\n# 3. Clear sky GHI. Clear sky global (Wh/m2)\n"
        "# 4. GHI. Global irradiation on horizontal plane at ground level (Wh/m2)\n#\n"
        "# Observation period;TOA;Clear sky GHI;GHI;BHI;Reliability",
        lambda t, g: f"{t:%Y-%m-%dT%H:%M:%S}.0/{t + HOUR:%Y-%m-%dT%H:%M:%S}.0;1300;1100;{g};4;1.0",
    ),
    "solcast": table(
        "PeriodEnd,PeriodStart,Period,AirTemp,Dni,Ghi",
        lambda t, g: f"{t + HOUR:{ISO}},{t:{ISO}},PT60M,20,3,{g}",
    ),
    "influxdb 2": table(
        "#group,false,false,true,true,false,false,true,true\n"
        "#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,dateTime:RFC3339,double,string,string\n"
        "#default,_result,,,,,,,\n,result,table,_start,_stop,_time,_value,_field,_measurement",
        lambda t, g: "\n".join(
            f",,0,{MIDNIGHT:{ISO}},2024-06-22T00:00:00Z,{t:{ISO}},{value},{field},wind_mast"
            for field, value in (("humidity", 60), ("irradiance", g))
        ),
    ),
    "influxdb 1": table(
        "name,tags,time,mean_ghi", lambda t, g: f"roof,,{t.timestamp():.0f}000000000,{g}"
    ),
    "grafana": table(
        'sep=,\n"Time","Roof"',
        lambda t, g: f"{t:%Y-%m-%d %H:%M:%S},{f'{g} W/m²' if g < 1000 else f'{g / 1000} kW/m²'}",
    ),
    "grafana series": table(
        "Series;Time;Value", lambda t, g: f'"wind";{t:{ISO}};3\n"solar radiation";{t:{ISO}};{g}'
    ),
    "open-meteo json": json.dumps(
        {
            "utc_offset_seconds": 0,
            "hourly_units": {"time": "iso8601", "shortwave_radiation": "W/m²"},
            "hourly": {
                "time": [f"{t + HOUR:%Y-%m-%dT%H:%M}" for t, _ in DAY],
                "shortwave_radiation": LIGHT,
            },
        }
    ),
    "nasa power json": json.dumps(
        {
            "properties": {
                "parameter": {"ALLSKY_SFC_SW_DWN": {f"{t:%Y%m%d%H}": g * 0.0036 for t, g in DAY}}
            },
            "header": {"time_standard": "UTC"},
            "parameters": {"ALLSKY_SFC_SW_DWN": {"units": "MJ/hr"}},
        }
    ),
    "solcast json": json.dumps(
        {"estimated_actuals": [{"ghi": g, "period_end": f"{t + HOUR:{ISO}}"} for t, g in DAY[::-1]]}
    ),
    "json lines": "\n".join(json.dumps({"ts": t.timestamp(), "ghi": g}) for t, g in DAY),
}


def replay(path, **settings):
    return open_weather(WeatherSettings(file=path, **settings), [Sensor()], 1)


def assert_is_the_day(weather):
    assert (weather.start, weather.duration_s) == (MIDNIGHT, 86_400)
    np.testing.assert_allclose(weather.sample(0, 3600, 24)[0][:, 0], LIGHT, atol=1e-6)


@pytest.mark.parametrize("name", FORMATS)
def test_the_day_replays_alike(tmp_path, name):
    (tmp_path / "a").write_text(FORMATS[name], encoding="utf-8")
    assert_is_the_day(replay(tmp_path / "a"))


@pytest.mark.parametrize("in_column_a", [False, True])
def test_a_workbooks_data_is_found_behind_its_cover_sheet(tmp_path, in_column_a):
    book = openpyxl.Workbook()
    book.active.append(["Report for 2024"])
    sheet = book.create_sheet()
    cells = [["Date", "Time", "GHI\n(W/m²)"], *([t.date(), t.time(), g] for t, g in DAY)]
    for row in [[line] for line in PLAIN.splitlines()] if in_column_a else cells:
        sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    assert_is_the_day(replay(tmp_path / "a.xlsx"))


def test_home_assistant_states_hold_until_they_change(tmp_path):
    (tmp_path / "a").write_text(
        "entity_id,state,last_changed\n"
        "sensor.outdoor_temperature,21.5,2024-06-21T10:00:00.000Z\n"
        "sensor.solar_radiation,600,2024-06-21T10:00:00.000Z\n"
        "sensor.solar_radiation,unavailable,2024-06-21T10:03:10.000Z\n"
        "sensor.solar_radiation,900,2024-06-21T10:04:30.000Z\n"
        "sensor.solar_radiation,300,2024-06-21T10:25:00.000Z\n"
        "sensor.solar_radiation,310,2024-06-21T10:30:00.000Z\n"
    )
    w_m2, temp_c = replay(tmp_path / "a").sample(0, 1800, 1)
    assert w_m2[0, 0] == pytest.approx((600 * 4.5 + 900 * 20.5 + 300 * 5) / 30)
    assert temp_c[0] == pytest.approx(21.5)


@pytest.mark.parametrize(
    ("head", "scale", "flag", "settings"),
    [
        ("time,a,b", 1, "--column", {"column": "b"}),
        ("time,a,radiation", 0.0036, "--unit", {"unit": "MJ/m²"}),
        ("time,a,radiation", 3.6, "--unit", {"unit": "kj/m2"}),
        ("time,a,GHI (kW/m2)", 1, "--unit", {"unit": "W/m^2"}),
    ],
)
def test_what_a_file_leaves_open_names_the_flag_that_settles_it(
    tmp_path, head, scale, flag, settings
):
    (tmp_path / "a").write_text(table(head, lambda t, g: f"{t:{ISO}},1,{g * scale}"))
    with pytest.raises(InputError, match=flag):
        replay(tmp_path / "a")
    assert_is_the_day(replay(tmp_path / "a", **settings))


def test_era5_sampled_every_three_hours_is_not_a_third_as_bright(tmp_path):
    rows = [f"{t + HOUR:%Y-%m-%d %H:%M},{3600 * g}" for t, g in DAY[1::3]]
    (tmp_path / "a").write_text("\n".join(["valid_time,ssrd", *rows]))
    weather = replay(tmp_path / "a", day="2024-06-21")
    assert weather.start == MIDNIGHT
    np.testing.assert_allclose(weather.sample(0, 3 * 3600, 8)[0][:, 0], LIGHT[1::3])


@pytest.mark.parametrize(
    ("heading", "is_transposed", "is_said"),
    [
        *((name, False, True) for name in ("GlobInc", "G_POA", "Gpoa", "Global 30°", "G(i)")),
        ("Irradiance (module plane)", False, True),
        ("Globalstrahlung geneigt", False, True),
        ("Global irradiance on the horizontal plane", True, False),
        ("GlobHor", True, False),
        ("Irradiance", True, True),
    ],
)
def test_only_a_horizontal_column_is_transposed(tmp_path, heading, is_transposed, is_said):
    (tmp_path / "a").write_text(PLAIN.replace("ghi", heading), encoding="utf-8")
    settings = WeatherSettings(file=tmp_path / "a", latitude=50, longitude=0)
    weather = open_weather(settings, [Sensor(tilt_deg=60)], 1)
    assert (weather.sample(0, 3600, 24)[0].sum() != pytest.approx(sum(LIGHT))) == is_transposed
    assert any("tilted" in note for note in weather.notes) == is_said


@pytest.mark.parametrize(
    "heading", ["Power (W)", "Solar (W)", "Pac", "PV production", "Ertrag [Wh]", "solar_power"]
)
def test_a_plants_output_is_never_taken_for_irradiance(tmp_path, heading):
    (tmp_path / "a").write_text(PLAIN.replace("ghi", heading))
    assert replay(tmp_path / "a").is_output
    assert not replay(tmp_path / "a", column=heading, unit="W/m2").is_output


def test_a_damaged_file_is_read_or_refused_but_never_crashes(tmp_path):
    rng = random.Random(7)
    scraps = [*'",;\n\t-:/.09e#{}[', "9" * 25, "1e308", "nan", "", "", "0000", "\0", "٣"]
    for text in list(FORMATS.values()) * 8:
        for _ in range(rng.randint(1, 6)):
            at = rng.randrange(len(text))
            text = text[:at] + rng.choice(scraps) + text[at + rng.choice([0, 1, 1, 4, 60]) :]
        (tmp_path / "a").write_text(text, encoding="utf-8")
        try:
            w_m2, temp_c = replay(tmp_path / "a").sample(0, 3600, 24)
        except InputError:
            continue
        assert ((w_m2 >= 0) & (w_m2 < 7000)).all(), text
        assert np.isfinite(temp_c).all(), text
