"""A meter's or a portal's export, from the command line."""

import json

import pytest
from typer.testing import CliRunner

from rig.needs import REPOSITORY
from voltroom import InputError
from voltroom.cli import app

DATA = REPOSITORY / "tests" / "data" / "profiles"


def command(*words):
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


def test_flags_settle_what_the_file_leaves_open():
    flags = "--interval", "30min", "--unit", "kwh", "--day", "2020-02-02", "--tz", "UTC+7"
    report = json.loads(command("profile", DATA / "loadshape.txt", *flags, "--json").stdout)
    assert (report["peak_kw"], report["energy_kwh"]) == pytest.approx((1.17, 11.04))
    assert report["end"] == "2020-02-02T12:00:00+07:00"


def test_the_plot_reaches_below_zero_where_the_load_exports(tmp_path):
    (tmp_path / "a.csv").write_text("time,net kW\n10:00,4\n11:00,-2\n12:00,4\n")
    rows = [row.split("|") for row in command("profile", tmp_path / "a.csv").stdout.splitlines()]
    bars = {float(row[0]): row[1] for row in rows if len(row) == 2}
    assert min(bars) < 0
    assert [bar.strip() != "" for bar in (bars[0][:24], bars[0][24:48])] == [True, False]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["profile", DATA / "household.csv", "--unit", "amps"], "--unit"),
        (["profile", DATA / "household.csv", "--interval", "often"], "--interval"),
        (["profile", DATA / "day_rows.csv", "--day", "2024-07-01"], "runs from 2024-06-20"),
        (["profile", DATA / "blank_nights.csv"], "no column is recognised"),
        (["weather", DATA / "enphase_wh.csv"], "`voltroom profile` shows it"),
    ],
)
def test_bad_input_names_its_cause(words, message):
    with pytest.raises(InputError, match=message):
        command(*words)


def test_a_run_plays_a_portals_export_as_output_from_its_first_daylight(voltroom):
    flags = "--steps", 4, "--step", "5s", "--speed", "max", "--controller", "none", "--timeout", 60
    run = voltroom.run("--irradiance", DATA / "enphase_wh.csv", *flags)
    # The demo's 5,800 kW follow the file's 465 Wh of 07:00, over its peak, for 20 s.
    assert run.result()["pv_kwh"] == pytest.approx(5800 * 465 / 1800 / 180, rel=0.001)
    assert "played as plant output" in run.stderr
    assert "from 2024-06-21 07:00" in run.stderr


def test_a_scenario_with_no_start_also_begins_in_daylight(voltroom, tmp_path):
    (tmp_path / "own.toml").write_text('steps = 2\nspeed = "max"\n[controller]\nname = "none"')
    run = voltroom.run(tmp_path / "own.toml", "--irradiance", DATA / "klux.csv", "--timeout", 60)
    run.result()
    assert "from 2024-06-21 07:00" in run.stderr
