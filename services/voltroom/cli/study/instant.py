"""The flags that say which instant of a feeder a stability study is about."""

from functools import partial
from typing import TYPE_CHECKING, Annotated

from typer import Option

from voltroom.cli.scenario_flags import FLAGS, Overrides, with_scenario_flags
from voltroom.cli.study.flags import OF_THE_FEEDER, of_harmonics
from voltroom_simulator.base.errors import InputError

if TYPE_CHECKING:
    from voltroom_simulator.scenario.settings import Scenario
    from voltroom_studies.stability.operating_point import OperatingPoint

Sun = Annotated[float | None, Option(metavar="W/M2", help="Irradiance, in place of the weather's.")]

_INSTANT = OF_THE_FEEDER | {"start": FLAGS["start"]}
with_flags = partial(with_scenario_flags, flags=_INSTANT)
with_harmonic_flags = partial(with_scenario_flags, flags=of_harmonics("harmonics.") | _INSTANT)


def open_scenario(subject: str, overrides: Overrides) -> "Scenario":
    from voltroom_studies.closed_loop.subject import open_subject

    return open_subject(subject, overrides, if_bare={"weather.ghi_w_m2": 0})


def open_point(subject: str, overrides: Overrides, sun: float | None) -> "OperatingPoint":
    from voltroom_studies.stability.operating_point import operating_point

    if sun is not None and not 0 <= sun <= 2000:
        raise InputError(f"--sun must be 0 to 2000 W/m², and is {sun:g}.")
    return operating_point(open_scenario(subject, overrides), sun)
