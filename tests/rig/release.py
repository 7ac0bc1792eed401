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
from typing import get_args

import tomli_w
from prometheus_client.parser import text_string_to_metric_families

from rig import interface, release_source
from rig.console import ConsoleClient
from rig.influx import InfluxDB
from rig.needs import REPOSITORY
from rig.processes import Shell
from rig.release_json import OFFLINE_COMMANDS, keys_of, printed
from rig.shipped import journalled
from rig.waiting import until
from rig.watcher import Watcher
from voltroom import power_flow
from voltroom.console.feeders import Status
from voltroom.console.run_view import TREND_COLUMNS
from voltroom.protocols.modbus.sunspec.feeder_map import COMMANDERS
from voltroom.recorder.gaps import Cause
from voltroom.recorder.grafana.content import UID, dashboards
from voltroom.recorder.influx.points import RunPoints
from voltroom.recorder.journal import Journal
from voltroom_simulator.devices.inverter.protection import STATUSES
from voltroom_simulator.model.setpoints import PlantCommand

RELEASES = sorted(file.parent for file in REPOSITORY.glob("tests/release/*/scenario.toml"))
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
        "variable": release_source.variables(),
        "event": release_source.events(),
        "binding": release_source.binding_limits(),
        "value": _values(),
        "grafana": (UID, *(dashboard["uid"] for dashboard in dashboards())),
    }
    declared = {f"{kind} {line}" for kind, lines in kinds.items() for line in lines}
    influx = InfluxDB(shell.folder).start()
    try:
        shown = {*_live(shell, release, influx), *_stored(shell, influx)}
    finally:
        influx.stop()
    return declared | shown | {*_printed(shell.folder, OFFLINE_COMMANDS)}


def _values():
    """The words that a program compares a field with."""
    fields = {
        "pv.status": STATUSES,
        "pv.commander": COMMANDERS,
        "gap.cause": get_args(Cause),
        "feeders.status": get_args(Status),
        "trend.columns": TREND_COLUMNS,
    }
    return (f"{field} {word}" for field, words in fields.items() for word in words)


def start_waiting(shell, release, *more_flags):
    """The release's scenario without its device. With no controller it waits at its first state."""
    tables = tomllib.loads((release / "scenario.toml").read_text("utf-8"))
    for plant in tables["pv"]:
        plant.pop("external", None)
    (shell.folder / "scenario.toml").write_text(tomli_w.dumps(tables), "utf-8")
    shutil.copy(release / "curves.toml", shell.folder)
    flags = "--speed max --controller external --timeout 120 --checkpoint checkpoint.sqlite"
    run = shell.run("scenario.toml", *flags.split(), *more_flags)
    page_url = run.printed(r'Console +(http://\S+/)[\s"]')[1]  # in a log of text or of JSON
    return run, ConsoleClient(page_url, tables["name"])


def _live(shell, release, influx):
    run, client = start_waiting(shell, release, "--influx", influx.url, "--log-format", "json")
    with closing(Watcher(run.mqtt_port)) as watcher:
        until(lambda: client.state)
        yield from keys_of("answer action", client.act("pause"))
        yield from keys_of("answer refusal", client.post(do="nothing").json())
        client.act("controller", name="optimal")
        client.step(4)
        until(lambda: "uncontrolled" in client.step())
        until(lambda: client.http.get("api/runs/latest/steps/4").json().get("state"))
        yield from _answers(client)
        for path in ("healthz", "metrics"):
            yield f"route monitor {path} {client.http.get(run.monitor_url + path).status_code}"
        yield from keys_of("answer monitor", client.http.get(f"{run.monitor_url}healthz").json())
        yield from _samples(client.http.get(f"{run.monitor_url}metrics").text)
        for file in shell.folder.glob("checkpoint.sqlite*"):  # as a kill would leave it
            shutil.copy(file, shell.folder / file.name.replace("checkpoint", "killed"))
        client.act("resume")
        summary = run.result()
    yield from (f"summary {key}" for key in summary)
    yield from keys_of("log", [json.loads(line) for line in run.stderr.splitlines()])
    for message in watcher.received:
        topic = message.topic.split("/", 2)[2]
        yield f"topic {topic}"
        if topic != "events" and not topic.startswith("lease/"):  # whose payload is internal
            yield from keys_of(f"topic {topic}", json.loads(message.payload))
    # The first events may go out before the watcher listens.
    for event in journalled(shell.folder / "voltroom-data", summary["run"], "events"):
        if event["kind"] in _SURE_EVENTS:
            event.pop("before_answer", None)  # it depends on who was quicker
            yield from keys_of(f"topic events[{event['kind']}]", event)


def _answers(client):
    paths = "healthz", "api/feeders", client.path, "api/runs", "api/runs/latest"
    for path in (*paths, "api/runs/latest/steps/4"):
        answer = client.http.get(path).raise_for_status().json()
        yield from keys_of(
            f"answer /{path}", answer, 2 if path in ("api/feeders", "api/runs") else 1
        )


def _samples(exposition):
    for family in text_string_to_metric_families(exposition):
        for name, labels, *_ in family.samples:
            if name.startswith("voltroom_"):
                pairs = ",".join(f"{key}={labels[key]}" for key in sorted(labels))
                yield f"metric {name}{{{pairs}}} {family.type}"


def _printed(folder, commands):
    for command, flags in commands.items():
        yield from keys_of(f"json {command}", printed(folder, f"{command} {flags}"), depth=4)


def _stored(shell, influx):
    for table in ("states", "setpoints", "events"):
        yield from _printed(shell.folder, {"export": f"--table {table} -o table.csv"})
        with (shell.folder / "table.csv").open(encoding="utf-8", newline="") as file:
            for column in next(csv.reader(file)):
                yield f"export {table} {re.sub(r'[.].*[.]', '.ID.', column)}"
    commands = {"runs": "", "replay": "--rerun", "ship": f"--influx {influx.url}"}
    yield from _printed(shell.folder, commands)
    influx.write(_lines_of_other_setpoints(shell.folder / "voltroom-data"))
    for kind in ("tag", "field"):
        for each in influx.series(f"SHOW {kind} KEYS"):
            yield from (f"influx {each['name']} {kind} {row[0]}" for row in each["values"])


def _lines_of_other_setpoints(data_dir):
    """The points of a message with every function, and of one that cannot be read."""
    with Journal(data_dir) as journal:
        run = journal.find_run("latest")
        model, entry = journal.model(run), journal.newest(run, "setpoints")
    written = tomllib.loads(Path(__file__).with_name("release_command.toml").read_text("utf-8"))
    command = PlantCommand.model_validate(written).model_dump()
    assert "null" not in json.dumps(command), f"release_command.toml lacks a key: {command}"
    whole = {"valid_s": 60, "via": "modbus", "pv": {model["pv"]["id"][0]: command}}
    points = RunPoints(entry.feeder, model)
    payloads = json.dumps(whole).encode(), b"nonsense"
    return b"".join(points.lines(0, entry._replace(payload=each)) for each in payloads)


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
