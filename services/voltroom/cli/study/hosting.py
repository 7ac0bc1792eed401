"""`voltroom study hosting`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from voltroom.cli.options import Json, ReportFile
from voltroom.cli.output import Output
from voltroom.cli.scenario_flags import Overrides
from voltroom.cli.study import planning
from voltroom.cli.study.flags import Subject, names
from voltroom.cli.study.planning import AnswerFile

_SHOWN = ("capacity_kw", "limit", "limit_at", "v_max_pu", "v_min_pu", "peak_head_kvar")


@planning.with_day_flags
def hosting(
    feeder: Subject,
    *,
    modes: Annotated[
        str | None,
        Option(
            metavar="A,B",
            help="unity, fixed-q, power-factor, watt-pf, watt-var, volt-pf, volt-var, volt-watt, "
            "ieee1547, hold-voltage, optimal.  [default: all]",
        ),
    ] = None,
    buses: Annotated[
        str | None, Option(metavar="A,B|none", help="The buses to try one by one.  [default: all]")
    ] = None,
    power_factor: Annotated[float, Option(help="The lowest, in the modes that set one.")] = 0.95,
    max_waste: Annotated[
        float, Option(metavar="PCT", help="The limit on new PV's energy curtailed or lost.")
    ] = 10,
    out: AnswerFile = Path("hosting.toml"),
    report: ReportFile = Path("hosting.html"),
    overrides: Overrides,
    as_json: Json = False,
) -> None:
    """How much PV the feeder and each bus can take, in each inverter mode."""
    from voltroom_studies.planning.hosting.study import study_hosting

    output = Output(as_json)
    result = planning.run_study(
        study_hosting,
        feeder,
        overrides,
        modes=names(modes),
        buses=() if buses == "none" else names(buses),
        power_factor=power_factor,
        max_waste_pct=max_waste,
        out=out,
        report=report,
    )
    whole = result["modes"]
    if result["buses"] and not as_json:
        by_bus = [
            [each["bus"], *(f"{row['capacity_kw']:,g}" for row in each["modes"].values())]
            for each in result["buses"]
        ]
        output.result(result, ["bus, kW", *whole], by_bus)
        output.say("")
    table = [[mode, *map(row.get, _SHOWN)] for mode, row in whole.items()]
    output.result(result, ["whole feeder", *_SHOWN], table)
    planning.conclude(output, result, out, report)
