"""`voltroom study`: offline questions about a feeder."""

import typer

from voltroom.cli.study import curves, planning, stability

study = typer.Typer(
    help="Answer a question about a feeder offline, with a report.",
    no_args_is_help=True,
    rich_markup_mode=None,
)
study.command()(curves.curves)
study.command()(planning.site)
study.command()(planning.size)
study.command()(planning.hosting)
study.command()(stability.stability)
study.command()(stability.machines)
study.command()(stability.transient)
study.command()(stability.harmonics)
