"""The `sh` and `python` blocks of the manual are run. rig/reader.py says how they are shortened."""

import re
import shlex
from contextlib import chdir, closing

import pytest
from typer.main import get_command

from rig.manual import PAGES, blocks
from rig.reader import Reader
from voltroom.cli import app

# How a line or a Python block starts, and why it is not run here.
NOT_RUN = {
    r"make (run|test|lint)|pip install": "It installs packages. CI itself goes through make.",
    r"make (up|down)|docker": "It needs a Docker engine.",
    r"make (bench|faults)|\S*python benchmarks/": "It takes minutes of a quiet machine.",
    r"export VOLTROOM_GRAFANA|voltroom grafana": "It needs a Grafana server.",
    r"dask |voltroom .* --scheduler": "It plays a year. test_cluster.py runs a real cluster.",
    r"chart\(": "It is a line for grafana/dashboards.py.",
}


def lines(block):
    joined = block.text.replace("\\\n", " ")
    return [line for line in joined.splitlines() if line.strip() and not line.startswith("#")]


def is_run(text):
    return not any(re.match(start, text) for start in NOT_RUN)


def to_run(page):
    every = (
        [line for line in lines(block) if is_run(line)] for block in blocks("sh", pages=[page])
    )
    return [block for block in every if block]


@pytest.mark.parametrize("page", list(filter(to_run, PAGES)), ids=lambda page: page.name)
def test_a_pages_commands_succeed_in_their_order(page, tmp_path):
    with closing(Reader(tmp_path)) as reader:
        for block in to_run(page):
            for line in block:
                print("$", line)
                reader.type(line)
            reader.end_block()


@pytest.mark.parametrize(
    "block", [each for each in blocks("python") if is_run(each.text)], ids=lambda each: each.place
)
def test_python_runs(block, tmp_path):
    names = {}
    with closing(Reader(tmp_path)), chdir(tmp_path):
        exec(compile(block.text, block.place, "exec"), names)
        for name, test in names.items():
            if name.startswith("test_"):
                test()


def test_commands_that_are_not_run_have_flags_that_exist():
    skipped = [line for block in blocks("sh") for line in lines(block) if not is_run(line)]
    ours = [shlex.split(line, comments=True)[1:] for line in skipped if line.startswith("voltroom")]
    assert ours
    for words in ours:
        command = get_command(app)
        while hasattr(command, "commands"):
            command = command.commands[words.pop(0)]
        command.make_context(command.name, words)
