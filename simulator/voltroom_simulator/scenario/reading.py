"""Reading a scenario file, with overrides from flags or from Python."""

import os
from collections.abc import Container, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from voltroom_simulator.base.checked import describe
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.readers.feeders.formats import format_of
from voltroom_simulator.readers.feeders.loading import BUILT_IN_KV, is_branch_table
from voltroom_simulator.readers.load.shapes import SHAPE_NAMES
from voltroom_simulator.readers.tables.text import read_text
from voltroom_simulator.readers.tables.toml_file import toml_tables
from voltroom_simulator.scenario.controller import PRESETS
from voltroom_simulator.scenario.settings import FORMAT_VERSION, Scenario

MAX_BYTES = 10_000_000
"""A guard against a wrong file. It is a judgement, meant to hold the most plants allowed."""
BUILT_IN = Path(__file__).parent / "built_in"

# Keys that take a path, and the names that each takes instead.
_BUILT_IN_NAMES: dict[str, Container[Any]] = {
    "feeder": BUILT_IN_KV,
    "weather.file": (),
    "load.profile": SHAPE_NAMES,
    "controller.curves": PRESETS,
}
_FLAG_FOR_SUFFIX = {
    **dict.fromkeys((".dss", ".m", ".mat"), "--feeder"),
    ".epw": "--irradiance",
    **dict.fromkeys((".csv", ".json", ".xlsx"), "--feeder or --irradiance"),
}


def load_scenario(path: str | Path | None = None, overrides: Mapping[str, Any] = {}) -> Scenario:
    """Load a scenario file, a built-in scenario by name, or with no path the demo.

    `overrides` has dotted keys, such as "weather.day". Paths in it are relative to the working
    directory, and a value of None is no override.
    """
    given = {key: _absolute(key, value) for key, value in overrides.items() if value is not None}
    file = _find_file(path or "demo")
    tables = _read_tables(file)
    is_demo = file == BUILT_IN / "demo.toml"
    feeder = given.get("feeder")
    needs_plants = is_demo and feeder not in (None, tables["feeder"])
    # Keys that describe one source of data go when an override names another.
    if "weather.file" in given:
        _table_of(tables, "weather.file").pop("ghi_w_m2", None)
        if is_demo:
            del tables["start"], tables["weather"]["day"], tables["weather"]["clouds"]
    if feeder is not None and (feeder in BUILT_IN_KV or not is_branch_table(feeder)):
        tables.pop("kv", None)  # but another branch table is most likely at the same voltage
    set_dotted_keys(tables, given)

    try:
        scenario = Scenario.model_validate(tables, context={"folder": file.parent})
    except ValidationError as error:
        message = describe(error)
        from_flag = is_demo or message.partition(":")[0] in given
        raise InputError(message if from_flag else f"{file}: {message}") from None
    if needs_plants and "pv" not in given:
        from voltroom_simulator.scenario.placement import place_plants

        _, plants, note = place_plants(scenario)
        return scenario.model_copy(update={"pv": plants} | ({"notes": (note,)} if plants else {}))
    return scenario


def _find_file(path: str | Path) -> Path:
    built_in = {file.stem: file for file in BUILT_IN.glob("*.toml")}
    return built_in[str(path)] if str(path) in built_in and not Path(path).is_file() else Path(path)


def names_a_file(key: str, value: Any) -> bool:
    """Tell whether the value of a dotted key is a path, and not a built-in name."""
    takes_a_path = key in _BUILT_IN_NAMES and isinstance(value, str | Path)
    return takes_a_path and value not in _BUILT_IN_NAMES[key]


def _absolute(key: str, value: Any) -> Any:
    if not names_a_file(key, value):
        return value
    # Path.expanduser raises if no user has that home.
    return str(Path(os.path.expanduser(value)).absolute())  # noqa: PTH111


def _read_tables(file: Path) -> dict[str, Any]:
    if str(file) in BUILT_IN_KV and not file.is_file():
        raise InputError(f"{file} is a feeder, where a scenario is wanted. Give it with --feeder.")
    is_a_model = format_of(file) not in ("toml", "table")
    if flag := _FLAG_FOR_SUFFIX.get(file.suffix.lower(), "--feeder" if is_a_model else None):
        raise InputError(f"{file} is not a scenario, which is a TOML file. Give it with {flag}.")
    tables = toml_tables(file, read_text(file, MAX_BYTES), FORMAT_VERSION)
    if "bus" in tables:
        raise InputError(f"{file} is a feeder, where a scenario is wanted. Give it with --feeder.")
    if not tables:
        raise InputError(f'{file} is empty. A scenario needs at least: feeder = "ieee33"')
    return tables


def set_dotted_keys(tables: dict[str, Any], values: Mapping[str, Any]) -> None:
    """Set keys such as "weather.day" in nested tables, adding any table that is missing."""
    for key, value in values.items():
        _table_of(tables, key)[key.rpartition(".")[2]] = value


def _table_of(tables: dict[str, Any], dotted_key: str) -> dict[str, Any]:
    for name in dotted_key.split(".")[:-1]:
        tables = tables.setdefault(name, {})
        if not isinstance(tables, dict):
            raise InputError(f"{name} must be a table. Write [{name}] above its keys.")
    return tables
