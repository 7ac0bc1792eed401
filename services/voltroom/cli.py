"""The `voltroom` command. Commands import what they need when they run, so that help is quick."""

import sys
from importlib import import_module
from importlib.util import find_spec
from typing import Annotated

import typer

from voltroom_simulator.errors import InputError, NoSolutionError

app = typer.Typer(
    help="A control room for a distribution feeder with PV. Start with: voltroom run",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
# Each command, and its module in `voltroom.commands`.
_COMMANDS = {
    "run": "run", "simulate": "run", "control": "control", "record": "record",
    "console": "console", "init": "init", "flow": "flow", "weather": "weather",
    "compare": "compare", "study": "study", "conform": "conform", "runs": "runs",
    "export": "runs", "replay": "replay", "ship": "ship", "grafana": "grafana",
}  # fmt: skip
for name, module in _COMMANDS.items():
    if not find_spec(f"voltroom.commands.{module}"):
        continue
    command = getattr(import_module(f"voltroom.commands.{module}"), name)
    if isinstance(command, typer.Typer):
        app.add_typer(command, name=name)
    else:
        app.command()(command)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"voltroom {version('voltroom')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    try:
        app(prog_name="voltroom")
    except InputError as error:
        print(f"voltroom: {error}", file=sys.stderr)
        sys.exit(2)
    except NoSolutionError as error:
        print(f"voltroom: the power flow has no solution: {error}.", file=sys.stderr)
        sys.exit(2)
