import json
import subprocess
import sys

import pytest

DAY = "time,ghi\n01/02/2024 10:00,400\n01/02/2024 11:00,800\n01/02/2024 12:00,600\n"


@pytest.fixture
def weather(tmp_path):
    def weather(*flags, text=DAY):
        (tmp_path / "roof.csv").write_text(text)
        command = [sys.executable, "-X", "utf8", "-m", "voltroom", "weather", "roof.csv", *flags]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, encoding="utf-8")

    return weather


def test_json_has_the_figures_and_the_notes_go_to_stderr(weather):
    done = weather("--json", "--date-order", "dmy", "--tz", "UTC+7", "--stamps", "start")
    report = json.loads(done.stdout)
    assert (report["samples"], report["peak_w_m2"], report["insolation_kwh_m2"]) == (3, 800, 1.8)
    assert report["start"] == "2024-02-01T10:00:00+07:00"
    assert "No time zone" in weather("--json", "--day", "2024-02-01").stderr


def test_a_long_gap_is_shown_and_not_filled(weather):
    done = weather("--json", "--date-order", "dmy", text=DAY + "01/02/2024 16:00,500\n")
    report = json.loads(done.stdout)
    assert report["insolation_kwh_m2"] == 2.3
    assert [(gap["duration_s"], gap["kind"]) for gap in report["gaps"]] == [(10_800, "long")]


def test_the_plot_is_tallest_in_the_brightest_hour(weather):
    row = next(r for r in weather("--date-order", "dmy").stdout.splitlines() if " 720 |" in r)
    assert row.split("|")[1] == " " * 24 + "█" * 24


@pytest.mark.parametrize(
    ("flags", "message"),
    [([], "--date-order"), (["--day", "tomorrow"], "--day"), (["--tz", "Mars"], "not a time zone")],
)
def test_bad_input_exits_2_with_one_line(weather, flags, message):
    done = weather(*flags)
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (2, "", 1)
    assert message in done.stderr
