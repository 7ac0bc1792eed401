"""How commands print: a result as JSON or as a table, notes, and progress."""

import json
import logging
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from voltroom.process import logs
from voltroom_studies.reporting.results import cell


class Output:
    """A command's output. With `--json`, stdout holds the one result and nothing else."""

    def __init__(self, as_json: bool, json_log_command: str | None = None) -> None:
        """`json_log_of` is the command's name, if its log is wanted as JSON."""
        self.as_json = as_json
        logs.set_up(json_log_command)

    def say(self, text: str) -> None:
        """Print a line for a person, or log it if the log is JSON."""
        if logs.is_json():
            logging.getLogger("voltroom").info("%s", " ".join(text.split()))
        else:
            print(text, file=sys.stderr if self.as_json else sys.stdout, flush=True)

    def result(
        self, data: Mapping[str, Any], header: Sequence[str], rows: Iterable[Sequence[Any]]
    ) -> None:
        """Print `data` for a program, or else the table for a person."""
        if self.as_json:
            print(json.dumps(data, allow_nan=False), flush=True)
            return
        cells = [list(header), *([cell(value) for value in row] for row in rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        for first, *rest in cells:
            right = (text.rjust(width) for text, width in zip(rest, widths[1:], strict=True))
            print("  ".join([first.ljust(widths[0]), *right]).rstrip())

    def figures(self, title: str, data: Mapping[str, Any]) -> None:
        """Print a flat result, one row for each key."""
        self.result(data, [title, ""], data.items())


@contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int | None], None]]:
    """Yields `show(task, done, total)`. It draws on stderr, and only if that is a terminal."""
    if not sys.stderr.isatty():
        yield lambda task, done, total: None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
    )
    console = Console(stderr=True)
    with progress.Progress(
        *columns, console=console, transient=True, redirect_stdout=False, refresh_per_second=4
    ) as bars:
        tasks: dict[str, progress.TaskID] = {}

        def show(task: str, done: int, total: int | None) -> None:
            if task not in tasks:
                tasks[task] = bars.add_task(task, total=total)
            bars.update(tasks[task], completed=done, total=total)

        yield show
