"""The scenarios to judge a controller by: a user's files, or the standard suite."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from voltroom_simulator.base.errors import InputError, suggestion
from voltroom_simulator.scenario.reading import load_scenario
from voltroom_simulator.scenario.settings import Scenario

STANDARD = "standard"
SUITE = {
    "cloud-edges": "The sun comes out, and three deep shadows pass, with edges of one second.",
    "load-drop": "In full sun, three quarters of the load is lost at once.",
    "sag": "The source sags to 0.96 pu for 90 s, under a weak sun.",
    "dead-link": "The link to the farthest plant fails both ways, and then the sun comes out.",
    "frozen-sensor": "The farthest plant's readings freeze, and then the sun comes out.",
    "slow-inverter": "The sun comes out on inverters that act on voltage and setpoints 3 s late.",
}
"""The built-in scenarios of the standard suite, with what happens in each."""


class Case(NamedTuple):
    name: str
    scenario: Scenario
    description: str | None  # only the standard suite's have one


def load_cases(names: Sequence[str], overrides: Mapping[str, Any]) -> list[Case]:
    """Load each file or built-in scenario, or raise `InputError` if one has nothing to judge by."""
    each_once = dict.fromkeys(
        each
        for name in names or [STANDARD]
        for each in (SUITE if name == STANDARD and not Path(name).is_file() else [name])
    )
    return [_load_case(name, overrides) for name in each_once]


def _load_case(name: str, overrides: Mapping[str, Any]) -> Case:
    path = Path(name)
    try:
        scenario = load_scenario(name, overrides)
    except InputError:
        if path.suffix or path.exists() or name in SUITE:
            raise
        hint = suggestion(name, [STANDARD, *SUITE])
        raise InputError(f'"{name}" is no scenario file or standard test. {hint}') from None
    if not scenario.expect.model_dump(exclude_none=True):
        raise InputError(
            f"{name} has no [expect] table with a limit, so any controller would pass it. "
            "Add one, such as: [expect] out_of_band_s = 60"
        )
    return Case(name, scenario, None if path.is_file() else SUITE.get(name))
