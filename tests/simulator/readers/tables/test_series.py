from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from voltroom_simulator.base.errors import InputError
from voltroom_simulator.readers.tables import records
from voltroom_simulator.readers.tables.series import read_series
from voltroom_simulator.readers.tables.timestamps import TimeOptions

HOURS = [datetime(2024, 6, 21, hour, 30, tzinfo=UTC) for hour in range(24)]


@pytest.fixture
def read(tmp_path):
    def read(header, rows, name="a.csv", **options):
        path = tmp_path / name
        path.write_text("\n".join([header, *rows]), encoding="utf-8")
        return read_series(path, TimeOptions(**options), lambda columns: columns[-1:])

    return read


def times(found):
    return [datetime.fromtimestamp(ms / 1000, UTC) for ms in found.stamp_ms.tolist()]


def values(found):
    return next(iter(found.values.values())).tolist()


@pytest.mark.parametrize(
    ("header", "written"),
    [
        ("time", "%Y-%m-%dT%H:%M:%S.000000Z"),
        ("", "%Y/%m/%d %H:%M"),
        ("Zeit", "%d.%m.%y %H:%M"),
        ("time", "%d.%m.%Y %H.%M"),
        ("time", "%m/%d/%Y %I:%M:%S %p"),
        ("time", '"%a, %d %b %Y %H:%M:%S GMT"'),
        ("time", '"%B %d, %Y at %I:%M %p"'),
        ("time", "%d-%b-%y %H:%M"),
        ("time", "%d/%m/2567 %H:%M"),
        ("time", "%Y%m%d%H%M"),
        ("time", "%Y%m%d%H%M%S"),
        ("time", "%Y%m%dT%H%M%SZ"),
        ("time", "%Y%m%d:%H%M"),
        ("time", "%Y年%m月%d日 %H:%M"),
        ("time", "%Y-%m-%d %H:%M:%S +0000 UTC"),
        ("time", "%Y%m%d%H:%M"),
        ("Date,Time", "%d.%m.%Y,%H.%M"),
        ("Date,Time", lambda t: f"{'' if t.hour else '2024-06-21'},{t:%H:%M}"),
        ("Date: 2024-06-21\nTime", "%H:%M"),
        ("Time,Date", "%I:%M %p,%d/%m/%Y"),
        ("date,time", "%Y-%m-%d 00:00:00,%H:%M:%S"),
        ("date,time", "%Y-%m-%d,1899-12-30 %H:%M:%S"),
        ("date,hour", "%Y%m%d,%H%M"),
        ("Year,DOY,HHMM", "%Y,%j,%H%M"),
        ("YYYY,MM,DD,hh,mm", "%Y,%m,%d,%H,%M"),
        ("Year,Month,Day,Hour", "%Y,%m,%d,%H.5"),
        ("Year,Month,Day,Time", "%Y,%m,%d,%H:%M"),
        ("epoch", lambda t: int(t.timestamp())),
        ("t", lambda t: int(t.timestamp()) * 1000),
        ("time", lambda t: int(t.timestamp()) * 10**9),
        ("time", lambda t: 45464 + (t.hour + 0.5) / 24),
        ("time", lambda t: t.astimezone(ZoneInfo("Asia/Kathmandu")).isoformat()),
        ("time (UTC+7)", lambda t: f"{t + timedelta(hours=7):%Y-%m-%d %H:%M}"),
        ("Fecha/Hora (EST)", lambda t: f"{t - timedelta(hours=5):%Y-%m-%d %H:%M}"),
        ("time (America/Argentina/Salta)", lambda t: f"{t - timedelta(hours=3):%Y-%m-%d %H:%M}"),
        ("Date/Time (Europe/Rome)", lambda t: f"{t + timedelta(hours=2):%Y-%m-%d %H:%M}"),
    ],
)
def test_times_are_read_in_every_usual_form(read, header, written):
    rows = [f"{written(t) if callable(written) else t.strftime(written)},{t.hour}" for t in HOURS]
    found = read(f"{header},ghi", rows)
    assert times(found) == HOURS
    assert values(found) == list(range(24))


def test_a_spreadsheets_midnight_has_no_clock(read):
    found = read("time,ghi", ["6/21/2024 23:00,1", "6/22/2024,2", "6/22/2024 1:00,3"])
    assert [t.hour for t in times(found)] == [23, 0, 1]


def test_an_ambiguous_date_names_the_flag_that_settles_it(read):
    rows = ["01/02/2024 10:00,1", "01/02/2024 11:00,2"]
    with pytest.raises(InputError, match=r"2024-02-01 \(dmy\) or 2024-01-02 \(mdy\).*--date-order"):
        read("time,ghi", rows)
    assert times(read("time,ghi", rows, date_order="mdy"))[0].date() == date(2024, 1, 2)
    assert times(read("time (dd/mm/yyyy),ghi", rows))[0].date() == date(2024, 2, 1)
    assert times(read("time,ghi", rows, day=date(2024, 2, 1)))[0].date() == date(2024, 2, 1)


def test_days_that_follow_each_other_settle_the_order_and_say_so(read):
    found = read("time,ghi", [f"0{day}/02/2024 10:00,1" for day in (1, 2, 3)])
    assert times(found)[-1].date() == date(2024, 2, 3)
    assert "order dmy" in found.notes[0]


def test_times_without_a_date_need_one_from_the_day_or_the_name(read):
    rows = ["23:00,1", "00:00,2"]
    with pytest.raises(InputError, match="--day"):
        read("time,ghi", rows)
    for found in (
        read("time,ghi", rows, day=date(2024, 6, 21)),
        read("time,ghi", rows, name="roof_20240621.csv"),
    ):
        assert [t.day for t in times(found)] == [21, 22]


@pytest.mark.parametrize("order", [1, -1], ids=["oldest first", "newest first"])
def test_the_hour_that_comes_twice_is_told_apart_by_order(read, order):
    instants = [
        datetime(2024, 10, 26, 23, tzinfo=UTC) + timedelta(minutes=20 * n) for n in range(12)
    ]
    rome = ZoneInfo("Europe/Rome")
    rows = [f"{t.astimezone(rome):%Y-%m-%d %H:%M},{n}" for n, t in enumerate(instants)]
    found = read("time,ghi", rows[::order], zone=ZoneInfo("Europe/Rome"))
    assert times(found) == instants
    assert values(found) == list(range(12))


def test_overlapping_exports_are_merged(read):
    rows = [f"{t:%Y-%m-%dT%H:%MZ},{t.hour}" for t in HOURS]
    found = read("time,ghi", [*rows[10:], "time,ghi", *rows[:14]])
    assert values(found) == list(range(24))
    assert not found.notes


def test_a_table_of_daily_sums_below_the_records_is_not_mixed_in(read):
    rows = [f"{t:%Y-%m-%dT%H:%M},{t.hour}" for t in HOURS]
    found = read("time,ghi", [*rows, "", "time,daily_sum", "2024-06-21,276"])
    assert values(found) == list(range(24))
    assert "line 27" in found.notes[0]


def test_two_stations_in_one_file_are_not_averaged(read):
    rows = [f"2024-06-21 10:{m:02},{name},{g}" for m in range(9) for name, g in ("A1", "B2")]
    with pytest.raises(InputError, match="one station in a file"):
        read("time,station,ghi", rows)


def test_odd_days_of_different_years_are_not_a_typical_year(read):
    found = read("time,ghi", ["2023-06-21 10:00,1", "2024-07-15 10:00,2"])
    assert [t.year for t in times(found)] == [2023, 2024]


def test_one_damaged_row_is_left_out_with_its_line(read):
    rows = [f"{t:%Y-%m-%dT%H:%MZ},{t.hour}" for t in HOURS]
    rows[9] = "2024-06-2"
    found = read("time,ghi", rows)
    assert len(values(found)) == 23
    assert "line 11" in found.notes[0]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([], "no rows with a time"),
        (["2024-02-28 10:00,1", "2024-02-30 11:00,2"], "line 3: there is no such date"),
        (["2024-06-21,1", "2024-06-22,2"], "dates but no times"),
        (["2024-06-21 10:00Z,1", "2024-06-21 11:00,2"], "line 3: this time has no UTC offset"),
        ([f"{t:%Y-%m-%d %H:%M},12,5" for t in HOURS], "line 2.*more values than the header"),
        ([f"{t:%Y-%m-%d %I:%M},{t.hour}" for t in HOURS], "came before with another value"),
    ],
)
def test_a_broken_table_is_refused_with_its_cause(read, rows, message):
    with pytest.raises(InputError, match=message):
        read("time,ghi", rows)


def test_the_limit_on_records_is_above_a_leap_year_of_seconds_and_is_kept(read, monkeypatch):
    assert records.MAX_RECORDS > 366 * 86_400
    monkeypatch.setattr(records, "MAX_RECORDS", 20)
    rows = [f"{t.isoformat()},1" for t in HOURS]
    with pytest.raises(InputError, match="limit of 20 records"):
        read("time,ghi", rows)
    with pytest.raises(InputError, match="limit of 20 records"):
        read("no table", ["counted before it is parsed"] * 30)
