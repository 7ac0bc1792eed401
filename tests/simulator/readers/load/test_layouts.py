"""One known day of load, written the way that each meter, utility and portal writes it."""

import random
from datetime import UTC, datetime, timedelta
from itertools import accumulate

import numpy as np
import pandas as pd
import pytest

from voltroom_simulator.base.errors import InputError
from voltroom_simulator.base.table_settings import ProfileSettings
from voltroom_simulator.readers.feeders.loading import load_feeder
from voltroom_simulator.readers.load.power import read_power
from voltroom_simulator.readers.load.report import profile_report

FEEDER = load_feeder("ieee33")
HOURS_KW = [12, 10, 9, 8, 9, 14, 22, 31, 28, 24, 21, 20]
HOURS_KW += [23, 19, 18, 21, 26, 35, 42, 44, 38, 30, 22, 16]
MIDNIGHT, HALF = datetime(2024, 6, 21, tzinfo=UTC), timedelta(minutes=30)
KWH = [kw / 2 for kw in HOURS_KW for _ in range(2)]
DAY = [(MIDNIGHT + n * HALF, kwh) for n, kwh in enumerate(KWH)]
SO_FAR = [0, *accumulate(KWH)]
ISO = "%Y-%m-%d %H:%M"
VALUES = ",".join(map(str, KWH))


def table(head, row):
    return "\n".join([head, *(row(t, kwh) for t, kwh in DAY)])


def register(head, reading):
    rows = (f"{MIDNIGHT + n * HALF:{ISO}},{reading(n, kwh)}" for n, kwh in enumerate(SO_FAR))
    return "\n".join([f"time,{head}", *rows])


def across(label):
    return ",".join(label(n, t) for n, (t, _) in enumerate(DAY))


def is_peak(t):
    return 7 <= t.hour < 22


LAYOUTS = {
    "green button": table(
        "Name,A Customer\nAccount Number,123\n\n"
        "TYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST,NOTES",
        lambda t, e: f"Electric usage,{t:%Y-%m-%d,%H:%M},{t:%H}:{t.minute + 29},{e},kWh,$0.07,",
    ),
    "green button with export": table(
        "TYPE,DATE,START TIME,END TIME,IMPORT (kWh),EXPORT (kWh),COST",
        lambda t, e: f"Electric usage,{t:%m/%d/%Y,%H:%M},{t:%H}:{t.minute + 29},{e},0.5,$0.07",
    ),
    "green button with periods": table(
        "Energy Usage Information\nData for period starting: 2024-06-21 00:00:00 for 24 hours\n"
        "Energy consumption time period,Usage(Real energy in kilowatt-hours),Reading quality",
        lambda t, e: f'"{t:{ISO}}:00 to {t + HALF:{ISO}}:00","{e}",""',
    ),
    "green button in sections": "\n\n".join(
        table(
            f"Data for period starting: 2024-06-21 00:00:00 for 24 hours\n"
            f"Energy {way} time period,Usage(Real energy in kilowatt-hours),Reading quality",
            lambda t, e, way=way: (
                f'"{t:{ISO}}:00 to {t + HALF:{ISO}}:00","{e if way == "Delivered" else 1}",""'
            ),
        )
        for way in ("Delivered", "Received", "Delivered")
    ),
    "details of the meter above": table(
        "Identifiant PRM;Type de donnees;Date de debut;Date de fin;Grandeur metier;Unite\n"
        "123;Courbe de charge;21/06/2024;22/06/2024;Consommation;W\nHorodate;Valeur",
        lambda t, e: f"{t + HALF:%Y-%m-%dT%H:%M:%S}+02:00;{2000 * e:.0f}",
    ),
    "a building simulation with no year": table(
        "Date/Time,Gas:Facility [kW](Hourly),Fans:Electricity [kW](Hourly),"
        "Electricity:Facility [kW](Hourly)",
        lambda t, e: f" 06/21  {t.hour + t.minute // 30:02}:{30 - t.minute:02}:00,1,2,{2 * e}",
    ),
    "start and end last": table(
        "Consumption (kWh), Estimated Cost Inc. Tax (p), Start, End",
        lambda t, e: f"{e}, 3, {t.isoformat()}, {(t + HALF).isoformat()}",
    ),
    "per half hour": table(
        "LCLid,stdorToU,DateTime,KWH/hh (per half hour) ",
        lambda t, e: f"MAC2,Std,{t:{ISO}}:00.0000000, {e} ",
    ),
    "two meters are averaged": table(
        "DATE_TIME,PLANT_ID,SOURCE_KEY,Load kW",
        lambda t, e: f"{t:{ISO}},41,1BY6,{2 * e - 1}\n{t:{ISO}},41,zVJP,{2 * e + 1}",
    ),
    "a home with a battery": table(
        "Date time,Solar (kW),Powerwall (kW),Grid (kW),Home (kW),Energy Remaining (%)",
        lambda t, e: f"{t.isoformat()},1,2,3,{2 * e},50",
    ),
    "a format for a heading": table(
        ";Meter 7;Meter 7\n;Total energy;Power\n;Counter;Analog\ndd.MM.yyyy HH:mm:ss;kWh;kW",
        lambda t, e: f"{t:%d.%m.%Y %H:%M:%S};{900 + t.hour},000;{2 * e:.0f},000",
    ),
    "units below": table(
        "Date and time,PV production,Consumed directly,Consumption\n"
        "[dd.MM.yyyy HH:mm],[Wh],[Wh],[Wh]",
        lambda t, e: f"{t:%d.%m.%Y %H:%M},5,4,{1000 * e}",
    ),
    "year, month and day, then hours": (
        "Load in kW\nzone_id,year,month,day,"
        + ",".join(f"h{n + 1}" for n in range(24))
        + "\n1,2024,6,21,"
        + ",".join(map(str, HOURS_KW))
    ),
    "hour ending": "Date,Hour Ending,Load (MW)\n"
    + "\n".join(f"6/21/2024,{n + 1},{kw / 1000}" for n, kw in enumerate(HOURS_KW)),
    "unit above the table": table(
        "UOM,kWh\nMeter Number,Date,Start Time,Duration,Consumption,Generation,Net",
        lambda t, e: f"0512,{t:%m/%d/%Y,%I:%M %p},30,{e},1,{e - 1}",
    ),
    "nem12": "\n".join(
        [
            "100,NEM12,202406220400,MDP,RETAIL",
            "200,4102000001,B1E1E2,1,B1,N1,77,kWh,30,",
            "300,20240621," + "1," * 48 + "A,,,20240622040000,",
            "200,4102000001,B1E1E2,2,E1,N1,77,kWh,30,",
            "300,20240621," + ",".join(str(e - 1) for e in KWH) + ",V,,,20240622040000,",
            "400,1,48,A,,",
            "200,4102000001,B1E1E2,3,E2,N2,77,Wh,15,",
            "300,20240621," + "500," * 96 + "A,,,20240622040000,",
            "900",
        ]
    ),
    "a row a day, ends": (
        f"kWh\nDate,{across(lambda n, t: f'{t + HALF:%H:%M}')}\n21/06/2024,{VALUES}"
    ),
    "a row a day, numbered": (
        f"Date,{across(lambda n, t: f'kWh_{n + 1}')},Total\n2024-06-20,{'1,' * 48}48\n"
        f"2024-06-21,{VALUES},271"
    ),
    "a row a day, no header": f"Usage in kWh\n2024-06-20,{'1,' * 47}1\n2024-06-21,{VALUES}",
    "a row for each day and kind": (
        f"Meter,Date,Kind,Unit,{across(lambda n, t: f'{t:%I:%M %p}')}\n"
        f"7,6/21/2024,Generation,kWh,{'1,' * 47}1\n7,6/21/2024,Consumption,kWh,{VALUES}"
    ),
    "a column a day": table(
        "Energy in kWh\nTime,2024-06-18,2024-06-19,2024-06-20,2024-06-21",
        lambda t, e: f"{t:%H:%M},1,1,1,{e}",
    ),
    "points and am": table("Time;Power [kW]", lambda t, e: f'="{t + HALF:%I.%M %p}";{2 * e}'),
    "to": table("Day,Period,kWh", lambda t, e: f"{t:%Y-%m-%d,%H:%M} to {t + HALF:%H:%M},{e}"),
    "a dash that is no offset": table("Period,kWh", lambda t, e: f"{t:{ISO}}-{t + HALF:%H:%M},{e}"),
    "two dates": table(
        "Time,Day-ahead Load Forecast [MW],Actual Load [MW]",
        lambda t, e: f"{t:%d.%m.%Y %H:%M} - {t + HALF:%d.%m.%Y %H:%M},1,{e / 500}",
    ),
    "midnight keeps its date": table(
        "Date,Time,kWh", lambda t, e: f"2024-06-21,{t + HALF:%H:%M},{e}"
    ),
    "numbered periods": table(
        "Date,Settlement Period,Demand (kW)",
        lambda t, e: f"21-JUN-2024,{2 * t.hour + t.minute // 30 + 1},{2 * e}",
    ),
    "three decimals after a comma": table(
        "Zeit;Verbrauch (kWh)", lambda t, e: f"{t:%d.%m.%Y %H:%M};" + f"{e:.3f}".replace(".", ",")
    ),
    "units in the cells": table(
        "Time,House", lambda t, e: f"{t:{ISO}},{f'{2 * e} kW' if e > 10 else f'{2000 * e} W'}"
    ),
    "decoys": table(
        "time,Meter id,PV (kWh),Self-consumption (kWh),Grid import (kWh),Consumption cost,"
        "Max demand (kW),Voltage,Consumption (kWh)",
        lambda t, e: f"{t:{ISO}},7,1,2,3,4,5,230,{e}",
    ),
    "tariffs": table(
        "time,Peak import kWh,Off-peak import kWh,Export kWh",
        lambda t, e: f"{t:{ISO}},{f'{e},' if is_peak(t) else f',{e}'},1",
    ),
    "tariffs and their total": table(
        "time,Import T1 kWh,Import T2 kWh,Import kWh", lambda t, e: f"{t:{ISO}},1,{e - 1},{e}"
    ),
    "tariffs with any names": table(
        "Fecha,Consumo punta (kWh),Consumo llano (kWh),Consumo valle (kWh)",
        lambda t, e: f"{t:{ISO}}," + ",".join(str(e * (n == t.hour // 8)) for n in range(3)),
    ),
    "two meters are not tariffs": table(
        "time,Shop usage kWh,Barn usage kWh", lambda t, e: f"{t:{ISO}},{e},1"
    ),
    "a demand's peak": table("time,Peak Demand (kW),kWh", lambda t, e: f"{t:{ISO}},99,{e}"),
    "signed directions": table("time,-A [kWh],+A [kWh]", lambda t, e: f"{t:{ISO}},1,{e}"),
    "phases by letter": table(
        "time,Import A (kW),Import B (kW),Import C (kW)", lambda t, e: f"{t:{ISO}},1,2,{2 * e - 3}"
    ),
    "a time of revision": table(
        "USAGE_DATE,REVISION_DATE,USAGE_START_TIME,USAGE_KWH",
        lambda t, e: f"{t:%m/%d/%Y},06/22/2024 07:12:33,{t:%H:%M},{e}",
    ),
    "summer time is marked": table("time,kWh", lambda t, e: f"{t:{ISO}}:00 DST,{e}"),
    "a point in the time": table("Aika;kWh", lambda t, e: f"21.6.2024 {t.hour}.{t:%M};{e}"),
    "seconds since 1970": table(
        "Start,Duration (s),Value (Wh)", lambda t, e: f"{t.timestamp():.0f},1800,{1000 * e}"
    ),
    "the unit is the total's": (
        f"Date,{across(lambda n, t: f'HH{n + 1}')},Total kWh\n2024-06-21,{VALUES},271"
    ),
    "three decimals after a comma, with tabs": table(
        "Zeit\tkWh", lambda t, e: f"{t:%d.%m.%Y %H:%M}\t" + f"{e:.3f}".replace(".", ",")
    ),
    "phases": table(
        "time,P L1 (kW),P L2 (kW),P L3 (kW)", lambda t, e: f"{t:{ISO}},1,2,{2 * e - 3}"
    ),
    "a row for each direction": table(
        "Serial,Read Value,Read Type,Read Date and End Time",
        lambda t, e: (
            f"9,1,Active Export Interval (kW),{t + HALF:%d-%m-%Y %H:%M}\n"
            f"9,{2 * e},Active Import Interval (kW),{t + HALF:%d-%m-%Y %H:%M}"
        ),
    ),
    "register": register("Reading (kWh)", lambda n, kwh: 52_000 + kwh),
    "register from zero": register("Wh", lambda n, kwh: 1000 * kwh),
    "register that is reset": register(
        "kWh", lambda n, kwh: kwh + 900 if n < 20 else kwh - SO_FAR[19]
    ),
    "register that rolls over": register("kWh", lambda n, kwh: (99_800 + kwh) % 100_000),
    "register of a new meter": register("kWh", lambda n, kwh: kwh + (52_000 if n < 20 else 700)),
    "register that drops out": register("kWh", lambda n, kwh: 0 if n == 21 else 52_000 + kwh),
    "register with a spike": register("kWh", lambda n, kwh: 4e6 if n == 21 else 52_000 + kwh),
    "a tariff that is idle all day": register("T1 kWh,T2 kWh", lambda n, kwh: f"7000,{900 + kwh}"),
    "numbered tariffs": table(
        "Start,Electricity 1 (Low Tariff) kWh,Electricity 2 (Normal Tariff) kWh,"
        "Electricity 1 Returned (Low Tariff) kWh,Gas",
        lambda t, e: f"{t:{ISO}},{f'0,{e}' if is_peak(t) else f'{e},0'},1,2",
    ),
    "the end before the start": table(
        "End time,Start time,Date,kWh",
        lambda t, e: f"{t:%H}:{t.minute + 29},{t:%H:%M,%Y-%m-%d},{e}",
    ),
    "thousands in a file of commas": table("time,W", lambda t, e: f'{t:{ISO}},"{2000 * e:,.0f}"'),
    "tariff registers": register(
        "1-0:1.8.1 (kWh),1-0:1.8.2 (kWh),1-0:2.8.1 (kWh)",
        lambda n, kwh: f"{7000 + min(kwh, SO_FAR[14])},{9000 + max(kwh, SO_FAR[14])},{500 + n}",
    ),
}


def report(source, tmp_path=None, what="load", points=24, **keys):
    if tmp_path:
        (tmp_path / "a").write_text(source, encoding="utf-8")
    settings = ProfileSettings(file=tmp_path / "a" if tmp_path else source, **keys)
    return profile_report(settings, what, FEEDER, points)


def assert_is_the_day(found, kw):
    assert (found["start"][:16], found["end"][:16]) == ("2024-06-21T00:00", "2024-06-22T00:00")
    np.testing.assert_allclose(kw, HOURS_KW)
    assert found["energy_kwh"] == pytest.approx(sum(HOURS_KW))


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_day_reads_alike(tmp_path, name):
    assert_is_the_day(*report(LAYOUTS[name], tmp_path, day="2024-06-21"))


@pytest.mark.parametrize("head", ["", "Load\n", "Roof, north\n\nLoad\n"])
@pytest.mark.parametrize("mark", ".,")
def test_one_value_a_line_takes_its_interval_from_the_settings(tmp_path, head, mark):
    text = head + "\n".join(str(kwh).replace(".", mark) for kwh in KWH)
    assert_is_the_day(*report(text, tmp_path, interval_s=1800, unit="kWh"))
    with pytest.raises(InputError, match=r"48 values.*--interval"):
        report(text, tmp_path)


def test_a_year_of_values_with_no_times_starts_on_new_years_day(tmp_path):
    text = "hour,kW\n" + "".join(f"{hour},{hour // 24 + 1}\n" for hour in range(8760))
    assert report(text, tmp_path, day="2023-02-01")[0]["peak_kw"] == 32


@pytest.mark.parametrize("stamps", ["start", "end"])
def test_each_energy_is_converted_by_its_own_interval_and_a_gap_is_not_one(tmp_path, stamps):
    minutes = [60] * 6 + [30] * 12 + [5] * 72 + [15] * 24
    edges = [MIDNIGHT + timedelta(minutes=m) for m in (0, *accumulate(minutes))]
    rows = [
        f"{edges[n + (stamps == 'end')]:{ISO}},{HOURS_KW[edges[n].hour] * m / 60}"
        for n, m in enumerate(minutes)
        if n != 47
    ]
    assert_is_the_day(*report("\n".join([f"{stamps},kWh", *rows]), tmp_path))


def test_a_register_in_whole_kwh_gives_no_spikes(tmp_path):
    rows = (f"{MIDNIGHT + timedelta(minutes=m):{ISO}},{2800 + m // 20}" for m in range(1441))
    found, _ = report("\n".join(["time,kWh", *rows]), tmp_path)
    assert (found["peak_kw"], found["energy_kwh"]) == (3, 72)


def test_a_daily_yield_with_no_rows_at_night_is_a_plants_output(tmp_path):
    rises = [0, 0.1, 1, 2, 3, 4, 4, 3, 2, 1, 0.1, 0]
    rows = [
        f"2024-06-{day} {7 + n}:00,{total}"
        for day in (20, 21, 22)
        for n, total in enumerate(accumulate(rises))
    ]
    found, kw = report("\n".join(["time,Yield (kWh)", *rows]), tmp_path, None, day="2024-06-21")
    assert (found["quantity"], found["gaps"]) == ("output", [])
    np.testing.assert_allclose(kw, [0] * 6 + rises + [0] * 6, atol=1e-9)


def test_an_import_that_stands_still_beside_a_rising_export_is_no_load(tmp_path):
    rows = [f"2024-06-21 {10 + n}:00,32.123,{0.15 + 0.04 * n:.2f}" for n in range(6)]
    assert report("\n".join(["time,Import kWh,Export kWh", *rows]), tmp_path)[0]["energy_kwh"] == 0


def test_an_inverters_grid_power_is_output_and_an_outage_spares_the_days_beside_it(tmp_path):
    watts = ["NaN"] * 7 + [20, 900, 2000, 3000, 3500, 3500, 3000, 2000, 900, 20] + ["NaN"] * 7
    rows = [
        f"{day}.06.2024 {hour:02}:00;{'NaN' if day == 21 else w};7;50"
        for day in (20, 21, 22)
        for hour, w in enumerate(watts)
    ]
    text = "\n".join(["Time;Grid.TotW;Grid.W.phsA;Grid.Hz", *rows])
    for day in ("2024-06-20", "2024-06-22"):
        found, _ = report(text, tmp_path, None, day=day)
        assert (found["quantity"], found["gaps"]) == ("output", [])
        assert found["energy_kwh"] == pytest.approx(18.84)


@pytest.mark.parametrize("missing", ["", "NaN", "#DIV/0!"])
def test_a_missing_line_keeps_the_later_values_in_their_place(tmp_path, missing):
    lines = [missing if hour == 3 else str(kw) for hour, kw in enumerate(HOURS_KW)]
    np.testing.assert_allclose(report("\n".join(lines), tmp_path, unit="kW")[1][4:], HOURS_KW[4:])


def test_among_semicolons_a_comma_is_decimal_and_a_point_is_asked_about(tmp_path):
    commas = "time;kW\n2024-06-21 10:00;1,250\n2024-06-21 11:00;1,250"
    found, _ = report(commas, tmp_path)
    assert found["peak_kw"] == 1.25
    assert any('--decimal "."' in note for note in found["notes"])
    assert report(commas, tmp_path, decimal=".")[0]["peak_kw"] == 1250
    with pytest.raises(InputError, match=r'point in "1.250".*--decimal'):
        report(commas.replace(",", "."), tmp_path)
    assert report(commas.replace(",", "."), tmp_path, decimal=",")[0]["peak_kw"] == 1250


SUN_KW = dict(enumerate([0.1, 1, 2, 3, 4, 4, 3, 2, 1, 0.1], 7))


@pytest.mark.parametrize(
    ("kw", "quantity"),
    [
        (dict.fromkeys(range(24), -0.02) | SUN_KW, "output"),
        (dict.fromkeys(range(24), "") | SUN_KW, "output"),
        (SUN_KW, "output"),
        (dict.fromkeys(range(7), "NaN") | {7: 0.1, 8: 1}, "output"),
        (dict.fromkeys(range(24), 0.2) | SUN_KW, "load"),
        (dict.fromkeys(range(24), 0.5) | {hour: -kw for hour, kw in SUN_KW.items()}, "load"),
        (dict.fromkeys(range(24), "") | dict(enumerate(HOURS_KW[:10])), "load"),
    ],
    ids=["standby", "blank", "daytime", "dawn", "a base load", "a net meter", "a morning's load"],
)
def test_a_column_that_is_only_called_power_is_output_if_it_follows_the_sun(tmp_path, kw, quantity):
    text = "time,Power (kW)\n" + "".join(f"2024-06-21 {hour}:00,{v}\n" for hour, v in kw.items())
    assert report(text, tmp_path, None)[0]["quantity"] == quantity


def test_a_few_hours_of_import_are_a_load_whatever_their_shape(tmp_path):
    text = "time,Import (kW)\n" + "".join(f"2024-06-21 {h}:00,{v}\n" for h, v in SUN_KW.items())
    assert report(text, tmp_path, None)[0]["quantity"] == "load"


@pytest.mark.parametrize(
    ("head", "cells"),
    [("Ppv(W),Pac(W)", "4200,4000"), ("Inv1 Eac (Wh),Inv2 Eac (Wh)", "1500,2500")],
)
def test_a_plants_output_is_the_ac_of_all_its_inverters(tmp_path, head, cells):
    text = f"time,{head}\n2024-06-21 11:00,{cells}\n2024-06-21 12:00,{cells}"
    assert report(text, tmp_path, None)[0]["peak_kw"] == 4


@pytest.mark.parametrize("names", ["Blind induktiv;Blind kapazitiv", "+Ri (kvar);-Rc (kvar)"])
def test_lagging_and_leading_columns_are_both_used(tmp_path, names):
    text = table(f"Zeit;Bezug kW;{names}", lambda t, e: f"{t:{ISO}};{2 * e};5;2")
    (tmp_path / "a").write_text(text.replace("tiv", "tiv kvar"), encoding="utf-8")
    assert (read_power(ProfileSettings(file=tmp_path / "a"), "load").reactive == 3).all()


def test_the_choice_of_a_column_is_said_and_can_be_changed(tmp_path):
    found, _ = report(LAYOUTS["decoys"], tmp_path)
    assert any('"Consumption (kWh)" is chosen, and not "PV (kWh)"' in n for n in found["notes"])
    assert report(LAYOUTS["decoys"], tmp_path, "output")[0]["energy_kwh"] == 48
    assert report(LAYOUTS["decoys"], tmp_path, column="Self + Grid")[0]["energy_kwh"] == 240


INDEX = pd.date_range("2024-06-21", periods=48, freq="30min")
PANDAS = {
    "naive": (pd.Series(KWH, INDEX), "UTC"),
    "aware": (pd.Series(KWH, INDEX.tz_localize("Europe/Rome"), name="load"), "Europe/Rome"),
    "periods": (pd.Series(KWH, INDEX.to_period()), "UTC"),
    "frame": (pd.DataFrame({"PV": 1.0, "Usage": KWH}, INDEX.tz_localize("-05:00")), "UTC-05:00"),
    "a column of times": (pd.DataFrame({"when": INDEX, "Usage": KWH}), "UTC"),
    "no times": (pd.Series(KWH), "UTC"),
}


@pytest.mark.parametrize("name", PANDAS)
def test_a_pandas_object_reads_as_a_file_does(name):
    data, zone = PANDAS[name]
    found, kw = report(data, unit="kWh", interval_s=1800 if name == "no times" else None)
    assert_is_the_day(found, kw)
    assert found["zone"] == zone


def test_a_damaged_file_is_read_or_refused_but_never_crashes(tmp_path):
    rng = random.Random(7)
    scraps = [*'",;\n\t-:/.09e#', "9" * 25, "1e308", "nan", "", "", "0000", "\0"]
    for text in list(LAYOUTS.values()) * 6:
        for _ in range(rng.randint(1, 6)):
            at = rng.randrange(len(text))
            text = text[:at] + rng.choice(scraps) + text[at + rng.choice([0, 1, 1, 4, 60]) :]
        try:
            _, kw = report(text, tmp_path, rng.choice(["load", "output"]))
        except InputError:
            continue
        assert np.isfinite(kw).all(), text
