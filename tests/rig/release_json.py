"""The keys of JSON objects as promises, and those that the commands print."""

import json
import os
from contextlib import chdir
from unittest.mock import patch

from typer.testing import CliRunner

from voltroom.cli import app

# What lies below these differs with the run, or is listed as a format of its own.
_NOT_ENTERED = "scenario", "files", "action", "in_force", "why.plants", "why.alerts", "why.binding"
# The least work that shows every key.
OFFLINE_COMMANDS = {
    "flow": "das15",
    "weather": "",
    "init": "first.toml",
    "compare": "--controllers none --start 12:00 --steps 2",
    "conform": "--tests volt-watt --powers 100",
    "study site": "das15 --by vsi",
    "study size": "das15 --buses 5 --sizes 100 --samples 100 --band 0.9,1.1",
    "study hosting": "das15 --buses 5 --modes unity,optimal --step 3h",
    "study curves": "--feeder das15 --step 1h --steps 2 --out designed.toml",
    "study stability": "das15 --buses 5",
    "study machines": "das15 --buses 5 --max-units 1",
    "study transient": "tahsai34-undisturbed --output-kw 26000 --duration 2 --sample 0.5",
    "study harmonics": "demo --buses 5",
}


def keys_of(start, value, depth=3, joint=" "):
    if isinstance(value, list):
        for each in value:
            yield from keys_of(start, each, depth, joint)
    elif isinstance(value, dict) and depth:
        for key, each in value.items():
            path = f"{start}{joint}{'ID' if key.isdecimal() else key}"
            yield path
            if not any(path.endswith((f" {end}", f".{end}")) for end in _NOT_ENTERED):
                yield from keys_of(path, each, depth - 1, ".")


def printed(folder, line):
    """In this process, which saves a start for each command."""
    runner = CliRunner(env={name: None for name in os.environ if "VOLTROOM" in name})
    with chdir(folder), patch("signal.signal"):  # the signals stay the test runner's
        result = runner.invoke(app, [*line.split(), "--json"], catch_exceptions=False)
    return json.loads(result.stdout)
