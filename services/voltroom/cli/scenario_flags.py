"""The flags that override a scenario, declared once for every command that plays one."""

import logging
import re
from inspect import Parameter
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import voltroom
from voltroom.cli.options import FlagGroup, Kv
from voltroom_simulator.base.errors import InputError

if TYPE_CHECKING:
    from voltroom_simulator.scenario.settings import Scenario

Overrides = dict[str, Any]
Flags = dict[str, tuple[str, Any]]


def text_flag(metavar: str, description: str) -> Any:
    return Annotated[str | None, Option(metavar=metavar, help=description)]


# Flag: the scenario's key, and the flag's declaration.
FLAGS: Flags = {
    "feeder": ("feeder", text_flag("NAME|FILE", "A built-in feeder, or a feeder file.")),
    "kv": ("kv", Kv),
    "irradiance": ("weather.file", text_flag("FILE", "Recorded weather to replay.")),
    "day": ("weather.day", text_flag("YYYY-MM-DD", "The day to replay.")),
    "tz": ("weather.tz", text_flag("ZONE", "The zone that days and --start are in.")),
    "column": ("weather.column", text_flag("NAME", "The file's irradiance column.")),
    "unit": ("weather.unit", text_flag("UNIT", "That column's unit.")),
    "date_order": (
        "weather.date_order",
        text_flag("dmy|mdy|ymd", "How to read a date such as 01/02/2024."),
    ),
    "stamps": (
        "weather.stamps",
        text_flag("start|middle|end", "What a stamp marks of its interval."),
    ),
    "max_gap": (
        "weather.max_gap_s",
        Annotated[float | None, Option(metavar="SECONDS", help="Fill gaps up to this long.")],
    ),
    "start": ("start", text_flag("HH:MM", "The time of day to start at.")),
    "steps": ("steps", Annotated[int | None, Option(min=1, help="Stop after this many states.")]),
    "step": ("step_s", text_flag("1s", "Simulated time in a step: 20ms, 1s, 5min.")),
    "objective": (
        "controller.objective",
        text_flag("energy|deviation", "What `optimal` minimises."),
    ),
    "curves": (
        "controller.curves",
        text_flag("FILE|PRESET", "What the `curves` controller sends."),
    ),
    "seed": ("seed", Annotated[int | None, Option(min=0, help="Seeds clouds and load noise.")]),
}
_SECONDS_IN = {"ms": 0.001, "": 1, "s": 1, "m": 60, "min": 60, "h": 3600}


def scenario_flags(flags: Flags) -> FlagGroup:
    """The group of these flags, whose values a command receives by their keys in a scenario."""

    def overrides_of(**given: Any) -> Overrides:
        if given.get("step") is not None:
            given["step"] = _seconds_of(given["step"])
        return {key: given[flag] for flag, (key, _) in flags.items()}

    parameters = [
        Parameter(flag, Parameter.KEYWORD_ONLY, default=None, annotation=declaration)
        for flag, (_, declaration) in flags.items()
    ]
    return FlagGroup(overrides_of, parameters)


ScenarioFlags = Annotated[Overrides, scenario_flags(FLAGS)]


def live_scenario(
    file: str | None,
    overrides: Overrides,
    name: str | None,
    controller: str | None,
    speed: str | None,
) -> "Scenario":
    """Load a scenario, with the shared flags and those of a live run laid over it."""
    from voltroom_controllers.registry import check_name

    factor = speed and re.fullmatch(r"([-+]?[\d.]*\d(?:e-?\d+)?)[x×]?", speed)
    try:
        speed_given = float(factor[1]) if factor else speed
    except ValueError:
        speed_given = speed  # the scenario's check words the refusal
    flags = {"name": name, "controller.name": controller, "speed": speed_given}
    scenario = voltroom.load_scenario(file, overrides | flags)
    check_name(scenario.controller.name)
    if scenario.controller.name == "curves":
        from voltroom_studies.curve_design.study import with_curves

        return with_curves(scenario, logging.getLogger(__name__).info)
    return scenario


def _seconds_of(text: str) -> float:
    """Read a duration such as 20ms or 5min."""
    parts = re.fullmatch(r"(\d+\.?\d*|\.\d+) ?([a-z]*)", text.strip().lower())
    if not parts or parts[2] not in _SECONDS_IN:
        raise InputError(f'--step "{text}" is not a duration. Write it as 20ms, 1s, 5min or 1h.')
    return float(parts[1]) * _SECONDS_IN[parts[2]]
