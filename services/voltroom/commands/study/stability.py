"""`voltroom study stability`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from voltroom.commands.options import Json, Kv, ReportFile
from voltroom.commands.output import Output
from voltroom.commands.study import instant

_COLUMNS = ("bus", "v_pu", "vsi", "nose_v_pu", "nose_vsi", "nose_participation")


def stability(
    feeder: instant.Subject,
    bus: Annotated[
        list[str] | None,
        Option(help="Trace curves at this bus; repeat it.  [default: the weakest]"),
    ] = None,
    load_scale: instant.LoadScale = None,
    source_pu: instant.SourcePu = None,
    start: instant.Start = None,
    sun: instant.Sun = None,
    kv: Kv = None,
    report: ReportFile = Path("stability.html"),
    as_json: Json = False,
) -> None:
    """Trace P-V and Q-V curves through the nose, and rank the weak buses."""
    from voltroom_studies.stability.nose import study_stability

    output = Output(as_json)
    point = instant.open_point(instant.open_scenario(feeder, kv, load_scale, source_pu, start), sun)
    result = study_stability(point, bus or (), report)
    output.result(result, _COLUMNS, ([row[k] for k in _COLUMNS] for row in result["ranking"][:10]))
    output.say(" ".join([point.in_words(), *result["notes"]]))
    output.say(
        f"It collapses at {result['collapse_load_scale']:.3f} times this load. The weakest bus is "
        f"{result['weakest_bus']}, and the critical branch {result['critical_branch']}."
    )
    output.say(f"Wrote {report}")
