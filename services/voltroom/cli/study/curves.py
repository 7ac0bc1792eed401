"""`voltroom study curves`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from voltroom.cli.options import Json, ReportFile, ScenarioFile
from voltroom.cli.output import Output, progress_bar
from voltroom.cli.scenario_flags import Overrides, with_scenario_flags
from voltroom_studies.reporting.results import side_by_side


@with_scenario_flags
def curves(
    scenario: ScenarioFile = None,
    *,
    out: Annotated[Path, Option(metavar="FILE", help="Where to write the curves.")] = Path(
        "curves.toml"
    ),
    report: ReportFile = Path("curves.html"),
    overrides: Overrides,
    as_json: Json = False,
) -> None:
    """Design fixed Q(U) curves for plants with no communications."""
    from voltroom_simulator.scenario.reading import load_scenario
    from voltroom_studies.curve_design.study import design_curves

    output = Output(as_json)
    with progress_bar() as show:
        result = design_curves(load_scenario(scenario, overrides), out, report, show)
    for curve in result["curves"]:
        corners = ", ".join(f"{v_pu:.3f}" for v_pu in curve["v_pu"])
        output.say(f"{', '.join(curve['plants'])}: ±{curve['q_share'][0]:g} S over {corners} pu")
    both = result["verification"]["as_designed"]
    output.result(result, ["", *both], side_by_side(both))
    output.say(f"Wrote {out} and {report}. Play them with: --controller curves --curves {out}")
