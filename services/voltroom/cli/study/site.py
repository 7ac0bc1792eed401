"""`voltroom study site`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from voltroom.cli.options import Json, ReportFile
from voltroom.cli.output import Output
from voltroom.cli.scenario_flags import Overrides
from voltroom.cli.study import planning
from voltroom.cli.study.flags import Subject, names, numbers
from voltroom.cli.study.planning import AnswerFile, PowerFactors
from voltroom_simulator.base.errors import InputError

_ROWS = 10


@planning.with_day_flags
def site(
    feeder: Subject,
    *,
    by: Annotated[str, Option(metavar="voltage|vsi|pqvsi|moi", help="What ranks.")] = "voltage",
    plants: Annotated[int, Option(help="1, 2 or 3. They share a size equally.")] = 1,
    buses: Annotated[str | None, Option(metavar="A,B", help="Try only these.")] = None,
    sizes: Annotated[
        str | None, Option(metavar="KW,KW", help="Of all plants together; or FIRST:LAST:STEP.")
    ] = None,
    power_factors: PowerFactors = None,
    hold: Annotated[str | None, Option(metavar="PU,PU", help="Voltages to try holding.")] = None,
    price: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=X",
            help="modules_per_kwp, other_per_kwp, inverter_per_kva, energy_per_kwh or "
            "capacity_factor. Repeat the flag for each.",
        ),
    ] = None,
    out: AnswerFile = Path("site.toml"),
    report: ReportFile = Path("site.html"),
    overrides: Overrides,
    as_json: Json = False,
) -> None:
    """Rank the buses for new PV, with its cost and payback."""
    from voltroom_studies.planning.siting.options import MEASURES
    from voltroom_studies.planning.siting.results import mode_in_words
    from voltroom_studies.planning.siting.study import study_site

    output = Output(as_json)
    result = planning.run_study(
        study_site,
        feeder,
        overrides,
        by=by,
        plants=plants,
        buses=names(buses),
        sizes_kw=numbers("--sizes", sizes),
        power_factors=numbers("--power-factors", power_factors),
        hold_v_pu=numbers("--hold", hold),
        prices=dict(map(_price, price or ())),
        out=out,
        report=report,
    )
    shown = ("size_kw", "vsi" if by == "vsi" else MEASURES[by], "loss_kw", "payback_years", "limit")
    rows = result["ranking"][:_ROWS]
    table = [[" + ".join(row["buses"]), mode_in_words(row), *map(row.get, shown)] for row in rows]
    output.result(result, ["bus", "mode", *shown], table)
    planning.conclude(output, result, out, report)


def _price(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise InputError(
            f'--price "{text}" is not NAME=NUMBER, as in energy_per_kwh=4.2.'
        ) from None
