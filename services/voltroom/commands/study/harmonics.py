"""`voltroom study harmonics`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from voltroom.commands.options import Json, Kv, ReportFile
from voltroom.commands.output import Output
from voltroom.commands.study import instant


def harmonics(
    feeder: instant.Subject,
    bus: Annotated[
        list[str] | None,
        Option(help="Scan this bus's impedance; repeat it.  [default: the worst, and capacitors']"),
    ] = None,
    background: Annotated[
        float | None, Option(metavar="PCT", help="The share of each load that is a converter.")
    ] = None,
    spectrum: Annotated[
        str | None, Option(help="What PV injects: measured, 6-pulse or 12-pulse.")
    ] = None,
    summation: Annotated[str | None, Option(help="How sources add: in-phase or iec.")] = None,
    short_circuit_mva: Annotated[float | None, Option(help="The supply's.  [default: 100]")] = None,
    load_scale: instant.LoadScale = None,
    source_pu: instant.SourcePu = None,
    start: instant.Start = None,
    sun: instant.Sun = None,
    kv: Kv = None,
    report: ReportFile = Path("harmonics.html"),
    as_json: Json = False,
) -> None:
    """Give harmonic spectra against their limits, and scan for resonances."""
    from voltroom_studies.stability.harmonics import study_harmonics

    output = Output(as_json)
    settings = {
        "harmonics.background_pct": background,
        "harmonics.pv_spectrum": spectrum,
        "harmonics.summation": summation,
        "harmonics.short_circuit_mva": short_circuit_mva,
    }
    scenario = instant.open_scenario(feeder, kv, load_scale, source_pu, start, settings)
    point = instant.open_point(scenario, sun)
    result = study_harmonics(point, bus or (), report)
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
