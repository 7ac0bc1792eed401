"""`voltroom study`: offline questions about a feeder. Each study is a module here."""

import typer

from voltroom.cli.study import (
    curves,
    harmonics,
    hosting,
    machines,
    site,
    size,
    stability,
    transient,
)

study = typer.Typer(
    help="Answer a question about a feeder offline, with a report.",
    no_args_is_help=True,
    rich_markup_mode=None,
)
study.command()(curves.curves)
study.command()(site.site)
study.command()(size.size)
study.command()(hosting.hosting)
study.command()(stability.stability)
study.command()(machines.machines)
study.command()(transient.transient)
study.command()(harmonics.harmonics)
