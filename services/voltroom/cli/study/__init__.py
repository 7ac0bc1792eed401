"""`voltroom study`: offline questions about a feeder."""

import typer

from voltroom.cli.options import add_commands
from voltroom.cli.study import planning, stability

study = typer.Typer(
    help="Answer a question about a feeder offline, with a report.",
    no_args_is_help=True,
    rich_markup_mode=None,
)
add_commands(
    study, planning.curves, planning.site, planning.size, planning.hosting, planning.best_q
)
add_commands(
    study, stability.stability, stability.machines, stability.transient, stability.harmonics
)
