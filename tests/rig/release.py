"""What each release keeps in tests/release/VERSION. `make release-files` writes this version's."""

import csv
import json
import re
import shutil
import sqlite3
import tempfile
import tomllib
from contextlib import closing
from pathlib import Path

import tomli_w

from rig import interface
from rig.console import Desk
from rig.influx import InfluxDB
from rig.needs import REPOSITORY
from rig.processes import Shell
from rig.shipped import journalled
from rig.waiting import until
from rig.watcher import Watcher
from voltroom import power_flow

RELEASES = sorted(file.parent for file in REPOSITORY.glob("tests/release/*/scenario.toml"))
# What lies below these differs with the run, or is listed as a format of its own.
_NOT_ENTERED = {"why", "scenario", "files", "action", "in_force"}
_SURE_EVENTS = {"run_started", "run_ended", "action"}


def promises(shell, release):
    """Those that the code shows, and those that a run of the release's scenario does."""
    kinds = {
        "python": interface.python_names(),
        "command": interface.commands(),
        "built-in": interface.built_in_names(),
        "route": interface.routes(),
        "metric": interface.metrics(),
        "key": interface.accepted_keys(),
        "register": interface.registers(),
    }
    declared = {f"{kind} {line}" for kind, lines in kinds.items() for line in lines}
    return declared | {*_live(shell, release), *_stored(shell)}


def start_waiting(shell, release):
    """The release's scenario without its device. With no controller it waits at its first state."""
    tables = tomllib.loads((release / "scenario.toml").read_text("utf-8"))
    for plant in tables["pv"]:
        plant.pop("external", None)
    (shell.folder / "scenario.toml").write_text(tomli_w.dumps(tables), "utf-8")
    shutil.copy(release / "curves.toml", shell.folder)
    flags = "--speed max --controller external --timeout 120 --checkpoint checkpoint.sqlite"
    run = shell.run("scenario.toml", *flags.split())
    return run, Desk(run.page_url, tables["name"])


def _live(shell, release):
    run, desk = start_waiting(shell, release)
    with closing(Watcher(run.mqtt_port)) as watcher:
        until(lambda: desk.state)
        desk.act("pause")
        desk.act("controller", name="optimal")
        desk.step(4)
        until(lambda: "uncontrolled" in desk.step())
        until(lambda: desk.http.get("api/runs/latest/steps/4").json().get("state"))
        yield from _answers(desk)
        for path in ("healthz", "metrics"):
            yield f"route monitor {path} {desk.http.get(run.monitor_url + path).status_code}"
        yield from _fields("answer monitor", desk.http.get(f"{run.monitor_url}healthz").json())
        for file in shell.folder.glob("checkpoint.sqlite*"):  # as a kill would leave it
            shutil.copy(file, shell.folder / file.name.replace("checkpoint", "killed"))
        desk.act("resume")
        summary = run.result()
    yield from (f"summary {key}" for key in summary)
    for message in watcher.heard:
        topic = message.topic.split("/", 2)[2]
        yield f"topic {topic}"
        if topic != "events" and not topic.startswith("lease/"):  # whose payload is internal
            yield from _fields(f"topic {topic}", json.loads(message.payload))
    # The first events may go out before the watcher listens.
    for event in journalled(shell.folder / "voltroom-data", summary["run"], "events"):
        if event["kind"] in _SURE_EVENTS:
            event.pop("before_answer", None)  # it depends on who was quicker
            yield from _fields(f"topic events[{event['kind']}]", event)


def _answers(desk):
    paths = "healthz", "api/feeders", desk.path, "api/runs", "api/runs/latest"
    for path in (*paths, "api/runs/latest/steps/4"):
        answer = desk.http.get(path).raise_for_status().json()
        yield from _fields(
            f"answer /{path}", answer, 2 if path in ("api/feeders", "api/runs") else 1
        )


def _fields(start, value, depth=3, joint=" "):
    if isinstance(value, list):
        for each in value:
            yield from _fields(start, each, depth, joint)
    elif isinstance(value, dict) and depth:
        for key, each in value.items():
            yield f"{start}{joint}{key}"
            if key not in _NOT_ENTERED:
                yield from _fields(f"{start}{joint}{key}", each, depth - 1, ".")


def _stored(shell):
    for table in ("states", "setpoints", "events"):
        shell("export", "--table", table, "-o", "table.csv", "--json").result()
        with (shell.folder / "table.csv").open(encoding="utf-8", newline="") as file:
            for column in next(csv.reader(file)):
                yield f"export {table} {re.sub(r'[.].*[.]', '.ID.', column)}"
    influx = InfluxDB(shell.folder).start()
    try:
        shell("ship", "--influx", influx.url, "--json").result()
        for kind in ("tag", "field"):
            for each in influx.series(f"SHOW {kind} KEYS"):
                yield from (f"influx {each['name']} {kind} {row[0]}" for row in each["values"])
    finally:
        influx.stop()


def _keep(database, kept, first=""):
    kept.unlink(missing_ok=True)
    with closing(sqlite3.connect(database)) as opened:
        opened.executescript(first)
        opened.execute("VACUUM INTO ?", (str(kept),))


def write_this_release():
    version = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())["project"]["version"]
    release = REPOSITORY / "tests" / "release" / version
    if not release.exists():
        shutil.copytree(RELEASES[-1], release)
    with tempfile.TemporaryDirectory() as folder, closing(Shell(Path(folder))) as shell:
        lines = sorted(promises(shell, release))
        journal = shell.folder / "voltroom-data" / "journal.sqlite"
        _keep(journal, release / "journal.sqlite", first="DELETE FROM cursor")
        _keep(shell.folder / "killed.sqlite", release / "checkpoint.sqlite")
    (release / "interface.txt").write_text("\n".join(lines) + "\n", "utf-8")
    flow = json.dumps(power_flow(release / "feeder.toml"), indent=1)
    (release / "feeder.flow.json").write_text(flow + "\n")


if __name__ == "__main__":
    write_this_release()
