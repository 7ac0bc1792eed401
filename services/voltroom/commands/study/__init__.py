"""`voltroom study`: offline questions about a feeder. Each study is a module here."""

from importlib import import_module
from importlib.util import find_spec

import typer

study = typer.Typer(
    help="Answer a question about a feeder offline, with a report.",
    no_args_is_help=True,
    rich_markup_mode=None,
)
for name in (
    "curves",
    "site",
    "size",
    "hosting",
    "stability",
    "machines",
    "transient",
    "harmonics",
):
    if find_spec(f"{__name__}.{name}"):
        study.command()(getattr(import_module(f"{__name__}.{name}"), name))


@study.callback()
def _group() -> None:
    pass
