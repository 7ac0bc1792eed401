"""`voltroom study size`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from voltroom.commands.options import Json, ReportFile
from voltroom.commands.output import Output
from voltroom.commands.scenario_flags import Overrides
from voltroom.commands.study import planning_flags as flags
from voltroom.commands.study.planning_flags import AnswerFile, PowerFactors, Subject

Text = str | None
Number = float | None


@flags.with_sample_flags
def size(
    feeder: Subject,
    *,
    buses: Annotated[
        Text, Option(metavar="A,B", help="The sites, or those to choose from.")
    ] = None,
    plants: Annotated[
        int | None, Option(help="How many.  [default: one a named bus, or 1]")
    ] = None,
    candidates: Annotated[int, Option(help="Choose among this many of the weakest buses.")] = 100,
    sizes: Annotated[Text, Option(metavar="KW,KW", help="Of a plant; or FIRST:LAST:STEP.")] = None,
    power_factors: PowerFactors = None,
    samples: Annotated[int, Option(help="Operating points to draw.")] = 5000,
    confidence: Annotated[float, Option(metavar="PCT", help="How often all limits hold.")] = 95,
    load_sigma: Annotated[float, Option(metavar="PCT", help="The load's spread.")] = 10,
    source_sigma: Annotated[float, Option(metavar="PU", help="The source's spread.")] = 0.015,
    background: Annotated[Number, Option(metavar="PCT", help="Load that is converters.")] = None,
    inverter: Annotated[Text, Option(metavar="measured|6-pulse|12-pulse", help="Its type.")] = None,
    summation: Annotated[Text, Option(metavar="in-phase|iec", help="How harmonics add.")] = None,
    short_circuit_mva: Annotated[Number, Option(help="The source's.  [default: 100]")] = None,
    thd_limit: Annotated[Number, Option(metavar="PCT", help="On voltage.  [default: 5]")] = None,
    out: AnswerFile = Path("size.toml"),
    report: ReportFile = Path("size.html"),
    overrides: Overrides,
    as_json: Json = False,
) -> None:
    """Choose sites and sizes for the least mean loss, within limits."""
    from voltroom_studies.planning.sizing.study import study_size

    output = Output(as_json)
    result = flags.run_study(
        study_size,
        feeder,
        overrides,
        buses=flags.names(buses),
        plants=plants,
        candidates=candidates,
        sizes_kw=flags.numbers("--sizes", sizes),
        power_factors=flags.numbers("--power-factors", power_factors),
        samples=samples,
        confidence_pct=confidence,
        load_sigma_pct=load_sigma,
        source_sigma_pu=source_sigma,
        background_pct=background,
        inverter=inverter,
        summation=summation,
        short_circuit_mva=short_circuit_mva,
        thd_limit_pct=thd_limit,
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
    flags.conclude(output, result, out, report)
