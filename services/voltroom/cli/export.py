"""`voltroom export`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from voltroom.cli.options import DEFAULT_DATA_DIR, DataDir, Json, RecordedRun, check_may_write
from voltroom.cli.output import Output, progress_bar
from voltroom_simulator.base.errors import InputError


def export(
    run: RecordedRun = "latest",
    table: Annotated[str, Option(help="states, setpoints or events.")] = "states",
    file: Annotated[
        Path | None, Option("--output", "--out", "-o", help="A CSV file. If left out, stdout.")
    ] = None,
    data_dir: DataDir = DEFAULT_DATA_DIR,
    as_json: Json = False,
) -> None:
    """Write a recorded run as CSV."""
    from voltroom.recorder.export import table_rows, write_csv
    from voltroom.recorder.journal import Journal

    output = Output(as_json)
    if file:
        check_may_write(file, "--output", ".csv")
    with Journal.existing(data_dir) as journal:
        run_id = journal.find_run(run)
        if file is None and not as_json:
            write_csv(table_rows(journal, run_id, table), sys.stdout)
            return
        file = file or Path(f"{run_id}-{table}.csv")
        with progress_bar() as show:
            rows = table_rows(journal, run_id, table, show)
            try:
                with file.open("w", encoding="utf-8", newline="") as stream:
                    count = write_csv(rows, stream)
            except OSError as error:
                raise InputError(f"cannot write {file}: {error.strerror}.") from None
    output.figures("export", {"run": run_id, "file": str(file), "rows": count})
