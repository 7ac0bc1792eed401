"""`voltroom test`, on controllers that are right or wrong on purpose."""

import json
import shlex
import signal
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import psutil
import pytest
from pytest import approx
from typer.testing import CliRunner

from rig import needs
from rig.browser import chromium_page
from rig.scenarios import plant, steady, write
from rig.waiting import until
from voltroom import InputError
from voltroom.cli import app

EXAMPLES = needs.REPOSITORY / "examples"
SUITE = ["cloud-edges", "load-drop", "sag", "dead-link", "frozen-sensor", "slow-inverter"]
FOREIGN = needs.REPOSITORY / "tests/rig/foreign_controller.py"
PATIENTLY = "--timeout", 60, "--start-timeout", 120


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def invoke(*words):
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


def judge(*words):
    """What `--json` prints, once the exit code and the JUnit file agree with it."""
    result = invoke("test", *words, "--json", "--junit", "junit.xml")
    data, junit = json.loads(result.stdout), ElementTree.parse("junit.xml")
    assert result.exit_code == int(not data["passed"])
    assert f"\n{'PASS' if data['passed'] else 'FAIL'}: " in result.stderr
    for scenario, suite in zip(data["scenarios"], junit.findall("testsuite"), strict=True):
        bad = suite.findall(".//failure") + suite.findall(".//error")
        assert len(bad) == int(suite.get("failures")) + int(suite.get("errors"))
        assert (suite.get("name"), not bad) == (scenario["name"], scenario["passed"])
    return data | {"printed": result.stderr}


def failed(data):
    return [each["name"] for each in data["scenarios"] if not each["passed"]]


def scenario(file="day.toml", **more):
    """Above the band at 1,000 kW, and in it at 250. State 0 is before any command."""
    pv = [plant(17, 1000, settings={"q_kvar": 0})]
    tables = steady(pv=pv, load_scale=0, step_s=0.5, steps=6, expect={"out_of_band_s": 1.5})
    return write(Path(), tables | more, file)


def foreign(habit, *rest):
    words = [sys.executable, str(FOREIGN), habit, *(rest or ["{modbus_port}"])]
    return "--command", shlex.join(words)


def python(code, *words):
    return "--command", shlex.join([sys.executable, "-c", code, *words])


def compiled_example(*replacement):
    source = (EXAMPLES / "controller.c").read_text()
    assert not replacement or replacement[0] in source
    Path("controller.c").write_text(source.replace(*replacement) if replacement else source)
    flags = ["-std=c99", "-Wall", "-Wextra", "-Werror"]
    subprocess.run([needs.program("gcc"), *flags, "-o", "controller", "controller.c"], check=True)
    return "--command", "./controller {modbus_port}", *PATIENTLY


# The standard suite


def test_the_c_example_passes_the_standard_suite_which_doing_nothing_fails():
    data = judge(*compiled_example())
    assert [each["name"] for each in data["scenarios"]] == SUITE and failed(data) == []
    for each in data["scenarios"]:
        passing = {name for name, rival in each["rivals"].items() if rival["passed"]}
        assert "optimal" in passing and not passing & {"none", "ieee1547"}, each["name"]
    assert data["rivals"]["none"]["score"] < data["score"] < data["rivals"]["optimal"]["score"]


@pytest.mark.parametrize(
    ("right", "wrong", "name", "key"),
    [
        ("-100 * Q_SHARE", "100 * Q_SHARE", "sag", "out_of_band_s"),
        (" / plant[unit].limit_sf", "", "load-drop", "curtailed_kwh"),
        ("(highest - HIGH_PU) * dt_s", "(highest - HIGH_PU) * 9", "slow-inverter", "hunting_s"),
        ("if (v_pu > highest)", "if (unit == 2)", "frozen-sensor", "out_of_band_s"),
        ("if (v_pu > highest)", "if (unit == 2)", "dead-link", "out_of_band_s"),
    ],
    ids=["sign", "scale factor", "gain", "one sensor", "one link"],
)
def test_a_wrong_version_of_the_c_example_fails(right, wrong, name, key):
    (outcome,) = judge(name, *compiled_example(right, wrong), "--against", "")["scenarios"]
    assert outcome["fault"] is None
    assert key in [each["name"] for each in outcome["expectations"] if not each["passed"]]


def test_a_score_is_the_least_cost_over_the_controllers_own():
    """At the source nothing is lost in lines. Both runs are out of band for 3 s, of 3,600 kW."""
    Path("c.py").write_text(
        "class Off:\n def __init__(self, model): pass\n"
        " def decide(self, state): return {'pv': {'pv1': {'p_limit_kw': 0}}}"
    )
    file = scenario(pv=[plant(1, 3600, settings={"q_kvar": 0})], source_pu=1.06)
    data = judge(file, "--controller", "c.py:Off", "--against", "none")
    assert data["scenarios"][0]["cost_kwh"] == approx(3 + 2.5)  # and 2.5 s of curtailment
    assert (data["score"], data["rivals"]["none"]["score"]) == approx((100 * 3 / 5.5, 100))


# Built-in controllers and classes


def test_each_scenario_is_judged_and_one_failure_fails_the_command():
    files = scenario("a.toml"), scenario("b.toml", expect={"out_of_band_s": 3, "latency_s": 60})
    data = judge(*files, "--controller", "none")
    assert failed(data) == ["a.toml"] and data["score"] is None
    assert "FAIL  out_of_band_s is 3, and at most 1.5 is expected." in data["printed"]


def test_a_shortened_scenario_does_not_pass_for_the_standard_one():
    data = judge("sag", "--controller", "none", "--steps", 2, "--against", "")
    assert data["passed"] and "Flags have changed the scenarios: steps = 2." in data["printed"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1 / 0", "step 2: ZeroDivisionError"),
        ("raise SystemExit(0)", "step 2: SystemExit"),
        ("return {'pv': {'nobody': {}}}", "nobody"),
        ("while True: pass", "no answer to step 2"),
    ],
)
def test_a_class_that_breaks_fails_with_what_it_printed(line, cause):
    Path("c.py").write_text(
        "print('imported')\nclass C:\n def __init__(self, model): pass\n"
        f" def decide(self, state):\n  print('saw', state.step)\n  if state.step == 2:\n   {line}"
    )
    file = scenario(expect={"out_of_band_s": 1000})
    timeout_s = 0.5 if "while" in line else 60
    (outcome,) = judge(file, "--controller", "c.py:C", "--timeout", timeout_s)["scenarios"]
    assert not outcome["passed"] and cause in outcome["fault"] and "saw 2" in outcome["output"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("demo", r"demo has no \[expect\]"),
        ("day.toml empty.toml", r"empty.toml has no \[expect\]"),
        ("clouds-edge", 'Did you mean "cloud-edges"'),
        ("day.toml --controller optimum", "optimal"),
        ("day.toml --controller external", "--command"),
        ("day.toml --controller none --command true", "not both"),
        ("day.toml --speed 1", "for a program"),
        ("day.toml --command true --speed 0", "not a speed"),
        ("day.toml --command ./absent", "no program"),
        ("day.toml --command ./day.toml", "chmod"),
        ("day.toml --command ''", "empty"),
        ('day.toml --command "a \'b"', "no closing quotation"),
        ("day.toml --junit day.toml", "would replace"),
        ("day.toml --command true --steps 1", "only its first state"),
        ("imports.toml", "unknown controller"),
    ],
)
def test_bad_input_is_refused_before_anything_is_played(line, cause):
    scenario(), scenario("empty.toml", expect={})
    scenario("imports.toml", controller={"name": "os:system"})
    with pytest.raises(InputError, match=cause):
        invoke("test", *shlex.split(line))


# Programs


def test_the_mqtt_example_is_judged_as_a_program():
    command = shlex.join([sys.executable, str(EXAMPLES / "own_controller.py"), "{mqtt_port}"])
    file = scenario(steps=20, expect={"out_of_band_s": 3, "timeouts": 0, "latency_s": 60})
    assert judge(file, "--command", command, *PATIENTLY)["passed"]


def test_a_refused_write_is_noted():
    (outcome,) = judge(scenario(), *foreign("misspells"), *PATIENTLY)["scenarios"]
    assert outcome["passed"] and any("unit 1 is refused" in note for note in outcome["notes"])


def test_placeholders_are_filled_in_as_text_and_no_shell_reads_the_line():
    name, code = "a 'b' $(touch x); {mqtt_port}", "import sys; print(ascii(sys.argv[1:]))"
    words = "--feeder={name}", '{"a": {b}}', "$HOME", ">", "y"
    (outcome,) = judge(scenario(name=name), *python(code, *words), *PATIENTLY)["scenarios"]
    assert outcome["output"] == ascii([f"--feeder={name}", *words[1:]])
    assert outcome["fault"] == "The program exited with status 0 before the first step."
    assert not Path("x").exists() and not Path("y").exists()


def test_a_crash_fails_at_once_and_its_last_output_is_text_in_every_report():
    """With these timeouts, a test that waited for an answer would not end."""
    flags = "--timeout", 86_400, "--start-timeout", 86_400, "--report", "report.html"
    data = judge(scenario(expect={"out_of_band_s": 1000}), *foreign("crashes"), *flags)
    (outcome,), last = data["scenarios"], "<script>document.title = 'run'</script> ]]> & so on"
    assert outcome["fault"] == "The program was killed by signal 6 (Aborted) at step 2."
    assert f"  | at step 2\n  | {last}\n" in data["printed"]
    assert ElementTree.parse("junit.xml").find(".//failure").text.endswith(last)
    with chromium_page() as page:
        page.goto(Path("report.html").absolute().as_uri())
        assert page.title() == "Controller test: FAIL"
        assert page.inner_text("pre").endswith(last)
        assert page.locator(".js-plotly-plot .scatterlayer .trace").count() == 4


@pytest.mark.parametrize(("habit", "timeouts"), [("hangs", 0), ("skips", 0), ("skips", 1)])
def test_an_unanswered_step_fails_unless_the_scenario_allows_it(habit, timeouts):
    file = scenario(expect={"out_of_band_s": 1000} | ({"timeouts": 1} if timeouts else {}))
    (outcome,) = judge(file, *foreign(habit), "--timeout", 1)["scenarios"]
    assert outcome["passed"] == bool(timeouts)
    assert timeouts or ("silent at step 2" in outcome["fault"] and "step 2" in outcome["output"])


def test_a_program_that_never_connects_is_waited_for_only_once():
    data = judge(*python("import time; time.sleep(1000)"), "--start-timeout", 0.2)
    assert [each["played"] for each in data["scenarios"]] == [True] + 5 * [False]
    assert "{modbus_port}" in data["scenarios"][0]["fault"]


@pytest.mark.parametrize(
    "command",
    [foreign("own-clock"), foreign("own-clock-mqtt", "{mqtt_port}", "{name}")],
    ids=["modbus", "mqtt"],
)
def test_a_program_with_its_own_clock_is_played_in_real_time(command):
    data = judge(scenario(), *command, "--timeout", 2)
    assert data["passed"] and data["scenarios"][0]["speed"] == 1
    assert data["printed"].count("keeps its own clock") == 1


@pytest.mark.parametrize(("flags", "steps"), [(["--speed", "max"], 6), ([], 20_000)])
def test_it_is_told_how_where_real_time_is_not_wanted(flags, steps):
    data = judge(scenario(steps=steps), *foreign("own-clock"), "--timeout", 1, *flags)
    assert not data["passed"] and "--speed 1" in data["scenarios"][0]["fault"]


def test_silence_is_noticed_in_real_time_too():
    file = scenario(steps=2000, expect={"out_of_band_s": 1000})
    data = judge(file, *foreign("own-clock-hangs"), "--speed", 1, "--timeout", 1)
    assert "went silent" in data["scenarios"][0]["fault"]


def test_conform_tells_a_controller_with_its_own_clock_how(voltroom):
    process = voltroom("conform", "--transport", "modbus", "--timeout", 1, "--json")
    voltroom.python(FOREIGN, "own-clock", process.printed(r"tcp://127\.0\.0\.1:(\d+)\s")[1])
    assert process.wait() == 1 and "--speed 1" in json.loads(process.stdout)["cut_short"]


def test_run_tells_of_a_controller_with_its_own_clock_and_of_one_that_has_gone(voltroom):
    process = voltroom.run(scenario(), "--controller", "external", "--speed", "max", "--timeout", 1)
    port = process.printed(r"tcp://127\.0\.0\.1:(\d+)\s")[1]
    voltroom.python(FOREIGN, "watches", port)
    process.printed("keeps its own clock. Give --speed 1")
    voltroom.python(FOREIGN, "hangs", port)
    process.printed("No answer to step 2 in 1 s")


STUBBORN_FAMILY = """
import os, signal, sys, time
signal.signal(signal.SIGTERM, signal.SIG_IGN)
if not os.fork():
    if sys.argv[1] == "daemon":
        os.setsid()
        os.fork() and os._exit(0)
with open("pids", "a") as file:
    print(os.getpid(), file=file)
time.sleep(1000)
"""


@pytest.mark.parametrize(
    ("number", "child"), [(signal.SIGTERM, "daemon"), (signal.SIGKILL, "plain")], ids=str
)
def test_the_program_and_its_children_end_with_the_command(voltroom, number, child):
    command, pids = python(STUBBORN_FAMILY, child), Path("pids")
    process = voltroom("test", scenario(), *command, *PATIENTLY, "--junit", "junit.xml")
    until(lambda: pids.exists() and len(pids.read_text().split()) == 2, 120)
    family = [psutil.Process(int(pid)) for pid in pids.read_text().split()]
    until(lambda: len(psutil.Process(process.popen.pid).children()) >= 2)  # with its guard
    process.popen.send_signal(number)
    if number == signal.SIGTERM:
        assert process.wait() == 1 and "was stopped" in Path("junit.xml").read_text()

    def is_gone(each):
        try:
            return each.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    until(lambda: all(map(is_gone, family)))


# `compare` and `init`


def test_compare_shows_the_verdicts_and_still_exits_0():
    expect = {"out_of_band_s": 50, "latency_s": 1, "flash_writes": 5}
    file = scenario(steps=20, step_s=10, expect=expect)
    result = invoke("compare", file, "--controllers", "none,optimal")
    rows = [" ".join(line.split()) for line in result.stdout.splitlines()]
    assert result.exit_code == 0 and "[expect] out_of_band_s at most 50 FAIL PASS" in rows
    assert "[expect] latency_s at most 1 not judged not judged" in rows
    assert "[expect] flash_writes at most 5 not judged not judged" in rows
    assert "out_of_band_s at most 50" in Path("compare.html").read_text()
    days = json.loads(invoke("compare", file, "--controllers", "none,optimal", "--json").stdout)
    assert {name: day["passed"] for name, day in days.items()} == {"none": False, "optimal": True}


def test_init_copies_out_every_example_and_replaces_nothing():
    files = json.loads(invoke("init", "--examples", "--json").stdout)["files"]
    ours = {file for file in EXAMPLES.rglob("*.*") if "__pycache__" not in file.parts}
    assert {EXAMPLES.parent / file for file in files} == ours
    assert all(Path(file).read_bytes() == (EXAMPLES.parent / file).read_bytes() for file in files)
    Path("examples/controller.c").write_text("mine")
    Path("examples/valley.toml").unlink()
    with pytest.raises(InputError, match=r"controller\.c would be replaced"):
        invoke("init", "--examples")
    assert Path("examples/controller.c").read_text() == "mine"
    assert not Path("examples/valley.toml").exists()
