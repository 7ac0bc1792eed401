"""The `voltroom` command. Commands import what they need when they run, so that help is quick."""

import gc
import logging
import os
import sys
from typing import Annotated

import typer

from voltroom.cli.compare import compare
from voltroom.cli.conform import conform
from voltroom.cli.flow import flow
from voltroom.cli.grafana import grafana
from voltroom.cli.init import init
from voltroom.cli.live import console, control, record, run, simulate
from voltroom.cli.recorded import export, replay, runs, ship
from voltroom.cli.study import study
from voltroom.cli.weather import weather
from voltroom.process import logs
from voltroom_simulator.base.errors import InputError, NoSolutionError

app = typer.Typer(
    help="A control room for a distribution feeder with PV. Start with: voltroom run",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
# In the order of `--help`: a live feeder, offline answers, recorded runs.
app.command()(run)
app.command()(simulate)
app.command()(control)
app.command()(record)
app.command()(console)
app.command()(init)
app.command()(flow)
app.command()(weather)
app.command()(compare)
app.command()(conform)
app.command()(runs)
app.command()(export)
app.command()(replay)
app.command()(ship)
app.add_typer(study, name="study")
app.add_typer(grafana, name="grafana")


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


def _limit_blas_threads() -> None:
    """Give BLAS one thread, unless the user has chosen. On small matrices, more only spin."""
    names = [f"{library}_NUM_THREADS" for library in ("OMP", "OPENBLAS", "MKL")]
    names.append("VECLIB_MAXIMUM_THREADS")
    if not any(name in os.environ for name in names):
        os.environ.update(dict.fromkeys(names, "1"))


def main() -> None:
    """Run the command line. Bad input ends it with one line on stderr, and exit status 2."""
    _limit_blas_threads()
    gc.set_threshold(200_000)  # imports make little garbage, and looking for it slows the start
    try:
        app(prog_name="voltroom")
    except InputError as error:
        _refuse(str(error))
    except NoSolutionError as error:
        _refuse(f"the power flow has no solution: {error}.")


def _refuse(reason: str) -> None:
    if logs.is_json():
        logging.getLogger("voltroom").error("%s", reason)
    else:
        print(f"voltroom: {reason}", file=sys.stderr)
    sys.exit(2)
