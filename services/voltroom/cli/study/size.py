"""`voltroom study size`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from voltroom.cli.options import Json, ReportFile
from voltroom.cli.output import Output
from voltroom.cli.scenario_flags import Overrides
from voltroom.cli.study import planning
from voltroom.cli.study.flags import Subject, names, numbers
from voltroom.cli.study.planning import AnswerFile, PowerFactors


@planning.with_sample_flags
def size(
    feeder: Subject,
    *,
    buses: Annotated[
        str | None, Option(metavar="A,B", help="The sites, or those to choose from.")
    ] = None,
    plants: Annotated[
        int | None, Option(help="How many.  [default: one a named bus, or 1]")
    ] = None,
    candidates: Annotated[int, Option(help="Choose among this many of the weakest buses.")] = 100,
    sizes: Annotated[
        str | None, Option(metavar="KW,KW", help="Of a plant; or FIRST:LAST:STEP.")
    ] = None,
    power_factors: PowerFactors = None,
    samples: Annotated[int, Option(help="Operating points to draw.")] = 5000,
    confidence: Annotated[float, Option(metavar="PCT", help="How often all limits hold.")] = 95,
    load_sigma: Annotated[float, Option(metavar="PCT", help="The load's spread.")] = 10,
    source_sigma: Annotated[float, Option(metavar="PU", help="The source's spread.")] = 0.015,
    out: AnswerFile = Path("size.toml"),
    report: ReportFile = Path("size.html"),
    overrides: Overrides,
    as_json: Json = False,
) -> None:
    """Choose sites and sizes for the least mean loss, within limits."""
    from voltroom_studies.planning.sizing.study import study_size

    output = Output(as_json)
    result = planning.run_study(
        study_size,
        feeder,
        overrides,
        buses=names(buses),
        plants=plants,
        candidates=candidates,
        sizes_kw=numbers("--sizes", sizes),
        power_factors=numbers("--power-factors", power_factors),
        samples=samples,
        confidence_pct=confidence,
        load_sigma_pct=load_sigma,
        source_sigma_pu=source_sigma,
        out=out,
        report=report,
    )
    best = result["answer"] or result["nearest"]
    table = [
        [
            name,
            each.get("limit"),
            each.get("at_confidence"),
            each["held_pct"],
            *each["held_interval_pct"],
        ]
        for name, each in (best["limits"] | {"all": best}).items()
    ]
    output.result(result, ["", "limit", f"at {confidence:g} %", "holds %", "from", "to"], table)
    planning.conclude(output, result, out, report)
