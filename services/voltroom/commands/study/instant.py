"""The flags that say which instant of a feeder a study is about."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from voltroom_simulator.errors import InputError

if TYPE_CHECKING:
    from voltroom_simulator.scenario.settings import Scenario
    from voltroom_studies.stability.operating_point import OperatingPoint

Subject = Annotated[
    str, Argument(metavar="FEEDER|SCENARIO", help="A built-in feeder or scenario, or a file.")
]
LoadScale = Annotated[float | None, Option(help="A factor on every load.")]
SourcePu = Annotated[float | None, Option(help="The source's voltage.")]
Start = Annotated[str | None, Option(metavar="HH:MM", help="The scenario's time of day.")]
Sun = Annotated[float | None, Option(metavar="W/M2", help="Irradiance, in place of the weather's.")]


def open_scenario(
    subject: str,
    kv: float | None,
    load_scale: float | None,
    source_pu: float | None,
    start: str | None,
    more: Mapping[str, Any] = {},
) -> "Scenario":
    from voltroom_studies.subject import open_subject

    given = {"kv": kv, "load.scale": load_scale, "source_pu": source_pu, "start": start, **more}
    return open_subject(subject, given, {"weather.ghi_w_m2": 0})


def open_point(scenario: "Scenario", sun: float | None) -> "OperatingPoint":
    from voltroom_studies.stability.operating_point import operating_point

    if sun is not None and not 0 <= sun <= 2000:
        raise InputError(f"--sun must be 0 to 2000 W/m², and is {sun:g}.")
    return operating_point(scenario, sun)
