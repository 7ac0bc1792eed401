import math
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from pydantic import ValidationError

from voltroom_simulator.base.errors import InputError
from voltroom_simulator.readers.weather.settings import WeatherSettings
from voltroom_simulator.weather.replay import Sensor, open_weather

SUNNY_DAY = date(2007, 4, 20)
SUNNY_HOURS = [23.1, 194.4, 436.4, 661.4, 844.7, 969.2, 1016.1, 981.1, 867.8, 666.9, 477.2, 233.1]
TEN_O_CLOCK = datetime(2024, 6, 21, 10, tzinfo=UTC)


def replay(sensors=None, **settings):
    return open_weather(WeatherSettings(**settings), sensors or [Sensor()], 1)


@pytest.fixture
def written(tmp_path):
    def written(records, heading="time"):
        path = tmp_path / "a.csv"
        path.write_text(f"{heading},ghi\n" + "".join(f"{t},{g}\n" for t, g in records))
        return path

    return written


def minutes(values):
    return [(TEN_O_CLOCK + timedelta(minutes=n), g) for n, g in enumerate(values) if g is not None]


def test_constant_weather_lasts_a_day_from_local_midnight():
    weather = replay(ghi_w_m2=800, day=date(2024, 1, 2), tz="Asia/Bangkok", temp_air_c=-5)
    assert (weather.start.isoformat(), weather.duration_s) == ("2024-01-02T00:00:00+07:00", 86_400)
    w_m2, temp_c = weather.sample(86_000, 0.02, 100)
    assert (w_m2 == 800).all()
    assert (temp_c == -5).all()


def test_the_default_day_is_the_first_that_is_neither_blank_nor_mostly_zero():
    assert replay().start.isoformat() == "2007-01-04T06:00:00+07:00"


def test_hourly_records_become_smooth_and_keep_each_hours_energy():
    seconds = replay(day=SUNNY_DAY).sample(0, 1, 43_200)[0][:, 0]
    np.testing.assert_allclose(seconds.reshape(12, 3600).mean(axis=1), SUNNY_HOURS)
    assert np.abs(np.diff(seconds)).max() < 0.2


def test_fine_records_are_held_and_the_last_holds_past_the_end(written):
    weather = replay(file=written(minutes([100, 700, 300])))
    assert weather.duration_s == 180
    np.testing.assert_allclose(weather.sample(0, 30, 8)[0][:, 0], [100] * 2 + [700] * 2 + [300] * 4)


def test_a_sample_does_not_depend_on_how_the_blocks_are_cut():
    weather = replay([Sensor(), Sensor(None, 730, 25, 100)], day=SUNNY_DAY, clouds=True)
    blocks = [weather.sample(9000 + 0.7 * n, 0.7, 25)[0] for n in range(0, 500, 25)]
    np.testing.assert_allclose(np.vstack(blocks), weather.sample(9000, 0.7, 500)[0], rtol=1e-8)


def test_days_in_a_row_have_dark_nights_between_them():
    weather = replay(day=date(2007, 4, 19), days=2)
    assert weather.duration_s == 36 * 3600
    np.testing.assert_array_equal(
        weather.sample(12 * 3600, 3600, 24)[0][:, 0], [0] * 12 + SUNNY_HOURS
    )


def test_a_loop_repeats_at_the_same_time_of_day():
    weather = replay(day=SUNNY_DAY, loop=True)
    assert weather.duration_s == math.inf
    np.testing.assert_array_equal(
        weather.sample(900 * 86_400, 3600, 24)[0][:, 0], SUNNY_HOURS + [0] * 12
    )


@pytest.mark.parametrize("labelled", ["start", "end"])
@pytest.mark.parametrize("form", ["local", "offset", "utc"])
@pytest.mark.parametrize(
    ("tz", "start", "hours"),
    [
        ("America/Santiago", "2014-09-07T01:00:00-03:00", 23),
        ("America/Santiago", "2014-04-26T00:00:00-03:00", 25),
        ("Europe/Rome", "2024-03-31T00:00:00+01:00", 23),
        ("Europe/Rome", "2024-10-27T00:00:00+02:00", 25),
    ],
)
def test_a_day_on_which_the_clocks_change_replays_whole(written, tz, start, hours, form, labelled):
    first = datetime.fromisoformat(start)
    stamps = [first + timedelta(hours=n + (labelled == "end")) for n in range(-10, 40)]
    local = [t.astimezone(UTC if form == "utc" else ZoneInfo(tz)) for t in stamps]
    records = [
        (t.replace(tzinfo=None) if form == "local" else t, 100 + n) for n, t in enumerate(local)
    ]
    path = written(records, f"interval_{labelled}")
    weather = replay(file=path, day=first.date(), tz=None if form == "offset" else tz)
    assert (weather.start.isoformat(), weather.duration_s) == (start, hours * 3600)
    assert weather.sample(0, 3600, hours)[0][:, 0].tolist() == list(range(110, 110 + hours))


def test_a_logger_that_ignores_a_skipped_midnight_still_replays(written):
    path = written((f"2014-09-07 {hour}:00", 50) for hour in range(24))
    weather = replay(file=path, tz="America/Santiago")
    assert weather.start.isoformat() == "2014-09-07T01:00:00-03:00"
    assert "skipped" in weather.notes[0]


def test_stamps_can_be_declared_to_end_their_intervals(written):
    weather = replay(file=written(minutes([100, 200])), stamps="end")
    assert weather.start == TEN_O_CLOCK - timedelta(minutes=1)


@pytest.mark.parametrize("missing", [None, "", -9999, -99.9, "NAN", 6999])
def test_a_short_gap_is_bridged_and_reported(written, missing):
    weather = replay(file=written(minutes([100, 100, 100, missing, missing, 400, 400])))
    assert weather.sample(120, 60, 4)[0][:, 0].tolist() == [100, 200, 300, 400]
    assert "2 min from 2024-06-21 10:03" in weather.notes[-1]


def test_a_long_gap_is_bridged_only_when_asked(written):
    path = written(minutes([500] * 60 + [None] * 90 + [500] * 60))
    with pytest.raises(InputError, match=r"1.5 h from 2024-06-21 11:00.*max_gap_s = 5400"):
        replay(file=path)
    assert replay(file=path, max_gap_s=5400).sample(6000, 60, 1)[0][0, 0] == 500


def test_a_loggers_jitter_does_not_make_gaps(written):
    jitter_s = np.random.default_rng(1).uniform(-0.8, 0.8, 100)
    records = [(t + timedelta(seconds=jitter_s[g]), g) for t, g in minutes(range(100))]
    weather = replay(file=written(records))
    assert weather.sample(0, 60, 100)[0][:, 0].tolist() == list(range(100))
    assert not weather.notes


def test_uneven_records_hold_until_the_next(written):
    records = {0: 100, 25: 900, 95: 300, 130: 500, 240: 0}
    path = written((TEN_O_CLOCK + timedelta(seconds=s), g) for s, g in records.items())
    mean = replay(file=path).sample(0, 200, 1)[0][0, 0]
    assert mean == pytest.approx((25 * 100 + 70 * 900 + 35 * 300 + 70 * 500) / 200, rel=0.02)


def test_energy_is_divided_by_the_interval_that_the_logger_had_that_day(written):
    records = [(TEN_O_CLOCK + timedelta(minutes=10 * n), 100) for n in range(30)]
    records += [(TEN_O_CLOCK + timedelta(days=1, minutes=20 * n), 200) for n in range(15)]
    weather = replay(file=written(records), unit="Wh/m2", day=date(2024, 6, 22))
    assert weather.sample(0, 3600, 1)[0][0, 0] == pytest.approx(600)


@pytest.mark.parametrize(
    ("settings", "sensor", "message"),
    [
        ({"day": date(2007, 1, 1)}, Sensor(), "gap of 12 h"),
        ({"day": date(2008, 1, 1)}, Sensor(), "runs from 2007-01-01 to 2007-12-31.*--day"),
        ({"day": date(2007, 12, 30), "days": 3}, Sensor(), "no records on 2008-01-01"),
        ({}, Sensor("ghi_wm3"), 'Did you mean "ghi_w_m2"'),
    ],
)
def test_what_the_file_does_not_have_is_refused(settings, sensor, message):
    with pytest.raises(InputError, match=message):
        replay([sensor], **settings)


def test_a_tilt_needs_the_site(written):
    with pytest.raises(InputError, match="latitude and longitude"):
        replay([Sensor(tilt_deg=30)], file=written(minutes([100, 200])))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"file": "a.csv", "ghi_w_m2": 800}, "not both"),
        ({"tz": "Asia/Bankok"}, "Asia/Bangkok"),
        ({"unit": "volts"}, "not a unit"),
        ({"latitude": 10}, "both latitude and longitude"),
        ({"clouds": {"covr": 0.2}}, "cover"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ValidationError, match=message):
        WeatherSettings(**settings)
