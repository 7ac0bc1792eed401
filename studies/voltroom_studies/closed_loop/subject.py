"""What a study is about: a bare feeder, or a scenario with all that stands on it."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from voltroom_simulator.base.checked import describe
from voltroom_simulator.base.errors import InputError, suggestion
from voltroom_simulator.readers.feeders.loading import BUILT_IN_KV
from voltroom_simulator.readers.tables.text import read_text
from voltroom_simulator.scenario.reading import BUILT_IN, MAX_BYTES, load_scenario
from voltroom_simulator.scenario.settings import Scenario

Subject = str | Path | Scenario


def open_subject(
    subject: Subject, overrides: Mapping[str, Any] = {}, if_bare: Mapping[str, Any] = {}
) -> Scenario:
    """Both mappings have a scenario's dotted keys. `if_bare` is for what a feeder does not say."""
    given = {key: value for key, value in overrides.items() if value is not None}
    if isinstance(subject, Scenario):
        if given:
            raise InputError("overrides are for a file or a name. Give them to load_scenario.")
        return subject
    if _is_a_scenario(subject):
        return load_scenario(subject, given)
    tables: dict[str, Any] = {"feeder": str(subject)}
    for key, value in {**if_bare, **given}.items():
        *path, name = key.split(".")
        table = tables
        for step in path:
            table = table.setdefault(step, {})
        table[name] = value
    try:
        return Scenario.model_validate(tables)
    except ValidationError as error:
        raise InputError(describe(error)) from None


def without_watches(scenario: Scenario) -> Scenario:
    """With no live stability indices or harmonics, which cost time and change no voltage."""
    off = {
        name: getattr(scenario, name).model_copy(update={"enabled": False})
        for name in ("stability", "harmonics")
    }
    return scenario.model_copy(update=off)


def without_external_plants(scenario: Scenario) -> Scenario:
    """With a simulated plant in place of each real one."""
    plants = tuple(plant.model_copy(update={"external": None}) for plant in scenario.pv)
    return scenario.model_copy(update={"pv": plants})


def _is_a_scenario(subject: str | Path) -> bool:
    if subject in BUILT_IN_KV:
        return False
    path, scenarios = Path(subject), sorted(file.stem for file in BUILT_IN.glob("*.toml"))
    if str(subject) in scenarios:
        return True
    if not path.suffix and not path.exists():
        raise InputError(
            f'"{subject}" is no built-in feeder, built-in scenario or file. '
            + suggestion(str(subject), [*BUILT_IN_KV, *scenarios])
        )
    if path.suffix.lower() != ".toml":
        return False
    try:
        return "bus" not in tomllib.loads(read_text(path, MAX_BYTES))  # a feeder's file lists them
    except (tomllib.TOMLDecodeError, RecursionError):
        return True  # the scenario's reader words the refusal
