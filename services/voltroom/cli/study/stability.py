"""`voltroom study stability`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from voltroom.cli.options import Json, ReportFile
from voltroom.cli.output import Output
from voltroom.cli.scenario_flags import Overrides
from voltroom.cli.study import instant
from voltroom.cli.study.flags import Subject, names

_COLUMNS = ("bus", "v_pu", "vsi", "nose_v_pu", "nose_vsi", "nose_participation")


@instant.with_flags
def stability(
    feeder: Subject,
    *,
    buses: Annotated[
        str | None, Option(metavar="A,B", help="Trace curves at these.  [default: the weakest]")
    ] = None,
    sun: instant.Sun = None,
    report: ReportFile = Path("stability.html"),
    overrides: Overrides,
    as_json: Json = False,
) -> None:
    """Trace P-V and Q-V curves through the nose, and rank the weak buses."""
    from voltroom_studies.stability.nose import study_stability

    output = Output(as_json)
    point = instant.open_point(feeder, overrides, sun)
    result = study_stability(point, names(buses) or (), report)
    output.result(result, _COLUMNS, ([row[k] for k in _COLUMNS] for row in result["ranking"][:10]))
    output.say(" ".join([point.in_words(), *result["notes"]]))
    output.say(
        f"It collapses at {result['collapse_load_scale']:.3f} times this load. The weakest bus is "
        f"{result['weakest_bus']}, and the critical branch {result['critical_branch']}."
    )
    output.say(f"Wrote {report}")
