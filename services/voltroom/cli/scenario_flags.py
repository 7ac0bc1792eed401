"""The flags that override a scenario or set up a study, and how their values are read."""

import logging
import math
import re
from inspect import Parameter
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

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


_MAX_IN_A_RANGE = 1000  # so that a mistyped step is refused


def number_flag(metavar: str, description: str) -> Any:
    return Annotated[float | None, Option(metavar=metavar, help=description)]


FeederOrScenario = Annotated[
    str, Argument(metavar="FEEDER|SCENARIO", help="A built-in feeder or scenario, or a file.")
]
FEEDER_FLAGS: Flags = {
    "kv": FLAGS["kv"],
    "source_pu": ("source_pu", number_flag("PU", "The source's voltage.")),
    "load_scale": ("load.scale", number_flag("X", "A factor on every load.")),
}
# Each flag's key in a scenario's [harmonics] table.
_HARMONICS: Flags = {
    "background": ("background_pct", number_flag("PCT", "The load that is converters.")),
    "spectrum": ("pv_spectrum", text_flag("NAME", "The PV's: measured, 6-pulse or 12-pulse.")),
    "summation": ("summation", text_flag("in-phase|iec", "How harmonic sources add.")),
    "short_circuit_mva": ("short_circuit_mva", number_flag("MVA", "The supply's.  [default: 100]")),
    "thd_limit": ("thd_limit_pct", number_flag("PCT", "On voltage.  [default: 5]")),
}


def harmonic_flags(prefix: str) -> Flags:
    """The flags of a harmonic study, with `prefix` before each one's key."""
    return {flag: (prefix + key, declared) for flag, (key, declared) in _HARMONICS.items()}


def names(text: str | None) -> list[str] | None:
    return None if text is None else [name.strip() for name in text.split(",")]


def numbers(flag: str, text: str | None) -> list[float] | None:
    """Read a list such as "1,0.95", or a range such as "100:2000:100": first, last and step."""
    if text is None:
        return None
    try:
        if ":" not in text:
            return [float(each) for each in re.split(r"\s*,\s*", text.replace("−", "-"))]
        first, last, step = map(float, text.split(":"))
        if 0 <= (count := math.floor((last - first) / step + 1e-9)) < _MAX_IN_A_RANGE:
            return [round(first + k * step, 9) for k in range(count + 1)]
    except (ValueError, ArithmeticError):
        pass
    raise InputError(
        f'{flag} "{text}" is neither numbers with commas between them, nor a short range as '
        "FIRST:LAST:STEP."
    )


def n_numbers(count: int, flag: str, text: str | None) -> list[float] | None:
    """Read a list of exactly `count` numbers."""
    if (given := numbers(flag, text)) and len(given) != count:
        raise InputError(f'{flag} takes {count} numbers with commas between, and got "{text}".')
    return given
