"""A long file, of which only the wanted days are parsed. The limits are scaled down to suit."""

import gzip
import random
from datetime import UTC, date, datetime, timedelta

import numpy as np
import pytest

from voltroom_simulator.readers.tables import excerpt
from voltroom_simulator.readers.weather.settings import WeatherSettings
from voltroom_simulator.weather.days import read_days

MINUTES = np.arange(12 * 1440)
LIGHT = np.maximum(0, -900 * np.cos(MINUTES * 2 * np.pi / 1440)).round() * (1 + MINUTES % 7 / 10)
FIRST = datetime(2024, 3, 1, tzinfo=UTC)
ROWS = [f"{FIRST + timedelta(minutes=m):%d/%m/%Y %H:%M},{g:.1f},5" for m, g in enumerate(LIGHT)]
ORDERS = {
    "oldest first": ROWS,
    "newest first": ROWS[::-1],
    "two exports joined": [*ROWS[9500:], "time,ghi,wind", *ROWS[:9700]],
    "shuffled": random.Random(1).sample(ROWS, len(ROWS)),
}


@pytest.fixture
def read(tmp_path, monkeypatch):
    for name, value in (("MIN_LINES", 1000), ("_SAMPLED_LINES", 900), ("_HEAD_LINES", 100)):
        monkeypatch.setattr(excerpt, name, value)
    monkeypatch.setattr(excerpt, "_BLOCK_BYTES", 5000)

    def read(rows, saved=str.encode, **settings):
        (tmp_path / "a").write_bytes(saved("\n".join(["time,ghi,wind", *rows])))
        return read_days(WeatherSettings(file=tmp_path / "a", **settings))

    return read


@pytest.mark.parametrize("order", ORDERS)
def test_the_wanted_days_are_whole_in_any_order(read, order):
    record, calendar, days = read(ORDERS[order], day=date(2024, 3, 7), days=2)
    np.testing.assert_allclose(days.w_m2[:, 0], LIGHT[6 * 1440 : 8 * 1440])
    assert len(calendar.days) == 12
    assert order == "shuffled" or len(record.series.stamp_ms) < len(ROWS) / 3


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: gzip.compress(text.encode()),
        lambda text: text.encode("utf-16"),
    ],
    ids=["windows", "gzip", "utf-16"],
)
def test_the_last_day_is_whole_however_the_file_was_saved(read, saved):
    days = read(ROWS, saved, day=date(2024, 3, 12))[2]
    np.testing.assert_allclose(days.w_m2[:, 0], LIGHT[-1440:])


def test_the_default_day_has_no_gap_that_the_sample_hides(read):
    days = read(ROWS[:701] + ROWS[717:])[2]
    assert days.first_day == date(2024, 3, 2)
    np.testing.assert_allclose(days.w_m2[:, 0], LIGHT[1440:2880])


def test_a_bad_row_is_named_by_its_line_in_the_file(read):
    rows = [*ROWS[:9000], "07/03/20", *ROWS[9001:]]
    assert "line 9002" in read(rows, day=date(2024, 3, 7))[0].series.notes[0]


def test_columns_that_move_further_down_are_not_mixed_in(read):
    record, calendar, _ = read([*ROWS[:5000], "time,wind,ghi", *ROWS[5000:]])
    assert "line 5002" in record.series.notes[0]
    assert calendar.days[-1] == date(2024, 3, 4)
