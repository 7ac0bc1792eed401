"""The flags that mean the same in every study, and how their lists are read."""

import math
import re
from typing import Annotated, Any

from typer import Argument, Option

from voltroom.cli.scenario_flags import FLAGS, Flags, text_flag
from voltroom_simulator.base.errors import InputError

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
