import math
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from voltroom_simulator.base.errors import InputError
from voltroom_simulator.base.table_settings import ProfileSettings
from voltroom_simulator.readers.feeders import branch_table
from voltroom_simulator.readers.load.recorded import read_load_profile

DATA = Path(branch_table.__file__).parent / "data"
FEEDER = branch_table.read_branch_table(DATA / "ieee33.csv", 12.66)  # 3,715 kW; bus 2 has 100
START = datetime(2024, 6, 21, 10, tzinfo=ZoneInfo("Asia/Bangkok"))


@pytest.fixture
def read(tmp_path):
    def read(header, rows, duration_s=7200, **keys):
        (tmp_path / "a.csv").write_text("\n".join([header, *rows]))
        return read_load_profile(
            ProfileSettings(file=tmp_path / "a.csv", **keys), FEEDER, START, duration_s
        )

    return read


def days(*dates):
    return [
        f"2024-06-{day} {hour}:00,{day / 10 + hour / 1000}" for day in dates for hour in range(24)
    ]


@pytest.mark.parametrize(
    ("heading", "nominal"),
    [
        ("factor", 1),
        ("load_kw", 3715),
        ("Demand (MW)", 3.715),
        ("kWh", 3715 / 2),
        ("load %", 100),
        ("Load (megawatts)", 3.715),
        ("Demand (MWe)", 3.715),
        ("Mains (kWhs)", 3715 / 2),
        ("load_gw", 0.003715),
        ("consumptionkWh", 3715 / 2),
        ("Last (MWh/h)", 3.715),
        ("Kilowatt-hours", 3715 / 2),
    ],
)
def test_the_feeders_load_becomes_a_factor_on_its_nominal_load(read, heading, nominal):
    rows = [f"2024-06-21 10:00,{0.5 * nominal}", f"2024-06-21 10:30,{0.8 * nominal}"]
    load = read(f"time,{heading}", rows, 3600)
    np.testing.assert_allclose(load.factors(0, 1200, 3), [[0.5], [0.65], [0.8]])


@pytest.mark.parametrize("heading", ["Load (A)", "Current [kA]", "Amps"])
def test_a_unit_that_cannot_be_played_is_not_taken_for_a_factor(read, heading):
    with pytest.raises(InputError, match="not a unit that a profile can have"):
        read(f"time,{heading}", ["2024-06-21 10:00,2", "2024-06-21 10:30,3"], 3600)


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("time,bus_2_kw,bus_2_kvar,18 (MW)", ["10:00,50,9,0.18", "11:00,70,9,-0.09"]),
        ("time,2,18", ["10:00,0.5,2", "11:00,0.7,-1"]),
        ("time,bus,p_kw", ["10:00,2,50", "10:00,18,180", "11:00,2,70", "11:00,18,-90"]),
    ],
    ids=["units", "bare ids", "one bus a row"],
)
def test_each_bus_follows_its_own_column_and_the_rest_stay_nominal(read, header, rows):
    expected = np.ones((2, 33))
    expected[:, 1], expected[:, 17] = [0.5, 0.7], [2, -1]
    np.testing.assert_allclose(read(header, rows).factors(0, 3600, 2), expected)


def test_per_cent_in_the_heading_outranks_a_unit_in_the_title(read):
    load = read("Feeder with a peak of 3715 kW\ntime,load (%)", ["10:00,50", "11:00,80"])
    np.testing.assert_allclose(load.factors(0, 3600, 2), [[0.5], [0.8]])
    assert not any("unit" in note for note in load.notes)


def test_a_table_with_hours_across_its_header_gives_its_printed_megawatts():
    feeder = branch_table.read_branch_table(DATA / "tahsai34.csv")
    settings = ProfileSettings(file=DATA / "tahsai34.hourly_load_mw.csv")
    load = read_load_profile(settings, feeder, START, 12 * 3600)
    kw = load.factors(0, 3600, 10) * feeder.load_kw
    np.testing.assert_allclose(kw[[0, 1, 9], feeder.bus_index("6", "")], [443.5, 442.5, 278.7])
    assert any("nearest one holds" in note for note in load.notes)


def test_a_long_record_plays_by_date(read):
    load = read("time,factor", days(20, 21, 22), 86_400)
    np.testing.assert_allclose(load.factors(13 * 3600, 3600, 2), [[2.123], [2.2]])


@pytest.mark.parametrize("offset", ["", "-10:00"])
def test_one_day_of_another_date_plays_by_time_of_day_and_says_so(read, offset):
    load = read("time,factor", [row.replace(",", f"{offset},") for row in days(10)], math.inf)
    np.testing.assert_allclose(load.factors(13 * 3600, 3600, 2), [[1.023], [1.0]])
    assert "time of day" in load.notes[-1]


def test_a_short_gap_is_bridged_and_reported(read):
    load = read("time,factor", [row for row in days(21) if " 11:" not in row])
    np.testing.assert_allclose(load.factors(3600, 3600, 1), [[2.111]])
    assert "1 h from 2024-06-21 11:00" in load.notes[-1]


@pytest.mark.parametrize(
    ("header", "rows", "message"),
    [
        ("time,factor", days(10, 11), "does not cover the run"),
        ("time,factor", days(20, 22), "gap of 24 h"),
        ("time,bus 99", days(21), 'no bus "99"'),
        ("time,bus_1_kw", days(21), "no load there to scale"),
        ("time,load", ["10:00,1800", "11:00,1900"], "Put the right unit"),
        ("time,a,b", ["10:00,1,1", "11:00,1,1"], "Name one with --column"),
    ],
)
def test_an_unusable_profile_is_refused(read, header, rows, message):
    with pytest.raises(InputError, match=message):
        read(header, rows)


def test_a_steady_energy_is_no_register_and_a_rising_one_can_be_declared_not_to_be(read):
    steady = read("time,Meter (kWh)", [f"{hour}:00,3715" for hour in range(24)])
    np.testing.assert_allclose(steady.factors(0, 3600, 1), [[1]])
    rising = [f"{hour}:00,{371.5 * hour}" for hour in range(24)]
    np.testing.assert_allclose(read("time,Meter (kWh)", rising).factors(0, 3600, 1), [[0.1]])
    declared = read("time,Meter (kWh)", rising, cumulative=False)
    np.testing.assert_allclose(declared.factors(0, 3600, 1), [[1]])


def test_a_record_of_another_year_plays_the_same_date_and_says_so(read):
    load = read("time,factor", [row.replace("2024", "2019") for row in days(20, 21, 22)])
    np.testing.assert_allclose(load.factors(0, 3600, 1), [[2.11]])
    assert "Friday 2019-06-21" in load.notes[-1]


def test_a_logger_whose_first_record_is_seconds_after_the_start_covers_the_run(read):
    rows = [row.replace(":00,", ":00:33,") for row in days(21, 22, 23)[10:]]
    np.testing.assert_allclose(read("time,factor", rows).factors(0, 60, 1), [[2.11]])


def test_a_profile_may_start_on_a_day_of_its_own(read):
    load = read("time,factor", days(10, 11, 12), 86_400, day="2024-06-11")
    np.testing.assert_allclose(load.factors(13 * 3600, 3600, 2), [[1.123], [1.2]])


@pytest.mark.parametrize(
    ("keys", "factors"),
    [
        ({"normalise": "peak"}, [0.5, 1]),
        ({"normalise": "mean"}, [2 / 3, 4 / 3]),
        ({"rated_kw": 10}, [0.2, 0.4]),
        ({"unit": "MW"}, [2000 / 3715, 4000 / 3715]),
    ],
)
def test_a_household_is_brought_to_the_feeders_size(read, keys, factors):
    load = read("time,kW", ["10:00,2", "11:00,4"], **keys)
    np.testing.assert_allclose(load.factors(0, 3600, 2)[:, 0], factors)
    assert not any("%" in note for note in load.notes)


@pytest.mark.parametrize(
    ("header", "cells", "kvar"),
    [
        ("Active power (kW),Reactive power (kvar)", "2000,-300", -300),
        ("Wirkleistung kW,Blindleistung kvar", "2000,700", 700),
        ("P (MW),Q", "2,0.7", 700),
        ("Import kWh,Export kWh,Import kvarh,Export kvarh", "2000,0,900,200", 700),
        ("1.8.0 kWh,2.8.0 kWh,3.8.0 kvarh", "2000,0,700", 700),
        ("G0_qload,H0_pload,H0_qload,G0_pload", f"0.9,{2000 / 3715},0.1,0.9", 230),
    ],
)
def test_a_reactive_column_gives_the_feeders_q_and_leaves_each_buss_p(read, header, cells, kvar):
    rows = [f"10:00,{cells}", f"11:00,{cells}"]
    kva = read(f"time,{header}", rows).load_factors(0, 3600, 1)[0] * FEEDER.load_kva
    np.testing.assert_allclose(kva.real, FEEDER.load_kw * 2000 / 3715)
    assert kva.imag.sum() == pytest.approx(kvar)
    kva = read(f"time,{header}", rows, reactive=False).load_factors(0, 3600, 1)[0] * FEEDER.load_kva
    assert kva.imag.sum() == pytest.approx(2300 * 2000 / 3715)


def test_a_bus_follows_its_own_reactive_column(read):
    load = read("time,bus_2_kw,bus_18_kw,bus_2_kvar", ["10:00,50,45,9", "11:00,50,45,9"])
    kva = load.load_factors(0, 3600, 1)[0] * FEEDER.load_kva
    np.testing.assert_allclose(kva[[1, 2, 17]], [50 + 9j, 90 + 40j, 45 + 20j])
