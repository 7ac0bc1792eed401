"""`voltroom compare`."""

from typing import Annotated

from typer import Option

from voltroom.commands.options import Json, ScenarioFile
from voltroom.commands.output import Output, progress_bar
from voltroom.commands.scenario_flags import Overrides, with_scenario_flags
from voltroom_simulator.errors import InputError


@with_scenario_flags
def compare(
    scenario: ScenarioFile = None,
    *,
    controllers: Annotated[
        str, Option(metavar="A,B", help="The controllers, with commas between.")
    ] = "none,ieee1547,optimal",
    overrides: Overrides,
    as_json: Json = False,
) -> None:
    """Play the same day under each controller, with no network."""
    from voltroom_simulator.scenario.reading import load_scenario
    from voltroom_studies import closed_loop

    output = Output(as_json)
    names = [name.strip() for name in controllers.split(",") if name.strip()]
    if not names:
        raise InputError("--controllers names none. Write it as: --controllers none,optimal")
    with progress_bar() as show:
        summaries = closed_loop.compare(load_scenario(scenario, overrides), names, show, output.say)
    rows = [[key, *(each[key] for each in summaries.values())] for key in summaries[names[0]]]
    output.result(summaries, ["", *summaries], rows)
