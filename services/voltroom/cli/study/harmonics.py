"""`voltroom study harmonics`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from voltroom.cli.options import Json, ReportFile
from voltroom.cli.output import Output
from voltroom.cli.scenario_flags import Overrides
from voltroom.cli.study import instant
from voltroom.cli.study.flags import Subject, names


@instant.with_harmonic_flags
def harmonics(
    feeder: Subject,
    *,
    buses: Annotated[
        str | None, Option(metavar="A,B", help="Scan these.  [default: the worst, and capacitors']")
    ] = None,
    sun: instant.Sun = None,
    report: ReportFile = Path("harmonics.html"),
    overrides: Overrides,
    as_json: Json = False,
) -> None:
    """Give harmonic spectra against their limits, and scan for resonances."""
    from voltroom_studies.stability.harmonics import study_harmonics

    output = Output(as_json)
    point = instant.open_point(feeder, overrides, sun)
    result = study_harmonics(point, names(buses) or (), report)
    rows = ([row["bus"], f"{row['thd_pct']:.2f}"] for row in result["buses"][:10])
    output.result(result, ["bus", "thd_pct"], rows)
    output.say(" ".join([point.in_words(), *result["notes"]]))
    output.say(
        f"Over their limits: {result['buses_over_limit']} of {len(result['buses'])} buses, and "
        f"{result['plants_over_limit']} of {len(result['plants'])} plants."
    )
    for scan in result["scans"]:
        for peak in scan["resonances"]:
            output.say(
                f"Bus {scan['bus']} resonates at order {peak['order']:.2f}, "
                f"with {peak['z_ohm']:,.1f} Ω."
            )
    output.say(f"Wrote {report}")
