import json
import re

import pytest
from pytest import approx
from typer.testing import CliRunner

from voltroom.cli import app
from voltroom_simulator.base.errors import InputError, NoSolutionError


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda line: CliRunner().invoke(app, ["study", *line.split()], catch_exceptions=False)


@pytest.mark.parametrize(
    ("line", "key", "expected"),
    [
        ("stability das15 --load-scale 2", "collapse_load_scale", approx(5.452 / 2, abs=3e-4)),
        ("machines tahsai34 --buses 12 --load-bus 27 --load-power-factor -0.9", "most_units", 15),
        ("transient tahsai34-undisturbed --output-kw 100000 --duration 5", "outcome", "runs_away"),
        ("transient das15 --load-bus 10 --load-kw 100 --sample 0.5", "outcome", "settles"),
        ("harmonics demo --sun 900 --spectrum 6-pulse", "plants_over_limit", 6),
    ],
)
def test_each_study_prints_json_and_writes_a_report_with_plots(
    line, key, expected, study, tmp_path
):
    assert json.loads(study(f"{line} --json").stdout, parse_constant=pytest.fail)[key] == expected
    report = (tmp_path / f"{line.split()[0]}.html").read_text(encoding="utf-8")
    assert len(re.findall(r'class="plotly-graph-div"', report)) >= 2


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("stability das15 --buses 99", 'no bus "99"'),
        ("stability tahsai34-colapse", 'Did you mean "tahsai34-collapse"'),
        ("stability das15 --sun -1", "--sun"),
        ("stability master.dss", "unbalanced"),
        ("machines das15 --v-pu 1", "synchronous"),
        ("machines das15 --load-bus 3 --load-power-factor 0", "--load-power-factor must"),
        ("machines das15 --load-power-factor 0.9", "needs --load-bus"),
        (
            "transient das15 --load-bus 3 --load-kw 5 --at 10 --duration 5",
            "nothing that is scheduled",
        ),
        ("machines das15 --load-scale 9", "cannot carry"),
        ("transient das15 --load-kw 5", "needs --load-bus"),
        ("transient das15 --load-bus 3", "needs --load-kw"),
        ("transient das15 --output-kw 5", "one machine"),
        ("transient tahsai34-runaway --at 5", "--at needs"),
        ("transient das15 --duration 1e9", "too many"),
        ("transient das15 --duration nan", "--duration"),
        ("transient das15 --load-bus 3 --load-kw 5 --at -1", "at_s"),
        ("harmonics das15 --spectrum 18-pulse", "12-pulse"),
        ("harmonics das15 --load-scale 9", "collapsed"),
    ],
)
def test_bad_input_is_refused_with_its_cause(line, expected, study):
    with pytest.raises((InputError, NoSolutionError), match=expected):
        study(line)


def test_the_services_stay_up_through_a_collapse(voltroom):
    ports = "--mqtt-port", 0, "--http-port", 0, "--modbus-port", 0
    flags = "--step", "1s", "--steps", 50, "--speed", "max", "--no-browser", "--json"
    summary = voltroom("run", "tahsai34-collapse", *flags, *ports).result()
    assert summary["steps"] == 50 and summary["timeouts"] == 0
    assert 5 < summary["unsolved_steps"] < 30 and summary["load_margin_min_pct"] == 0


def test_a_collapsed_load_is_not_shown_as_drawing_its_demand(study):
    result = json.loads(
        study("transient das15 --load-bus 10 --load-kw 50000 --sample 0.5 --json").stdout
    )
    assert result["outcome"] == "collapses"
    assert [trace[-1] for trace in result["buses"]["10"].values()] == [None] * 3


def test_buses_are_listed_as_in_the_planning_studies(study):
    def result(name):
        return json.loads(study(f"{name} das15 --buses 5,10 --json").stdout)

    assert list(result("stability")["pv_curves"]["v_pu"]) == ["5", "10"]
    assert [scan["bus"] for scan in result("harmonics")["scans"]] == ["5", "10"]
    assert {row["bus"] for row in result("machines")["buses"]} == {"5", "10"}
    assert list(result("transient --duration 1")["buses"]) == ["5", "10"]
