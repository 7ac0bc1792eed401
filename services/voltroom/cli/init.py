"""`voltroom init`."""

import json
import shlex
from pathlib import Path
from typing import Annotated

from typer import Argument

from voltroom.cli.options import Json
from voltroom.cli.output import Output
from voltroom.cli.scenario_flags import Overrides, with_scenario_flags
from voltroom_simulator.base.errors import InputError


@with_scenario_flags
def init(
    overrides: Overrides,
    file: Annotated[Path, Argument(help="The scenario to write.")] = Path("scenario.toml"),
    as_json: Json = False,
) -> None:
    """Write a commented scenario for a feeder and a weather file, with PV placed on it."""
    from voltroom.cli.scenario_template import scenario_text

    if file.exists():
        raise InputError(
            f"{file} exists, and is left as it is. Name a new file for the scenario; "
            "a feeder goes with --feeder, and weather with --irradiance."
        )
    if not file.parent.is_dir():
        raise InputError(f"there is no folder {file.parent}. Make it first.")
    text = scenario_text(overrides, file.parent)
    try:
        with file.open("x", encoding="utf-8") as stream:
            stream.write(text)
    except OSError as error:
        raise InputError(f"{file} cannot be written: {error.strerror}.") from None
    Output(as_json).say(f"Wrote {file}. Play it with: voltroom run {shlex.quote(str(file))}")
    if as_json:
        print(json.dumps({"scenario": str(file)}))
