"""`voltroom compare`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from voltroom.cli.options import Json, ReportFile, ScenarioFile
from voltroom.cli.output import Output, progress_bar
from voltroom.cli.scenario_flags import Overrides, with_scenario_flags
from voltroom_simulator.base.errors import InputError
from voltroom_studies.reporting.results import side_by_side


@with_scenario_flags
def compare(
    scenario: ScenarioFile = None,
    *,
    controllers: Annotated[
        str, Option(metavar="A,B", help="Names, or module:Class for your own, with commas between.")
    ] = "none,ieee1547,optimal",
    report: ReportFile = Path("compare.html"),
    overrides: Overrides,
    as_json: Json = False,
) -> None:
    """Play the same day under each controller, with no network."""
    from voltroom_simulator.scenario.reading import load_scenario
    from voltroom_studies.comparison import study as comparison

    output = Output(as_json)
    names = [name.strip() for name in controllers.split(",") if name.strip()]
    if not names:
        raise InputError("--controllers names none. Write it as: --controllers none,optimal")
    with progress_bar() as show:
        played = load_scenario(scenario, overrides)
        summaries = comparison.compare(played, names, show, output.say, report)
    output.result(summaries, ["", *summaries], side_by_side(summaries))
    output.say(f"Report: {report}")
