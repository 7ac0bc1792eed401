"""Writing a scenario as a file that `load_scenario` reads back."""

import os
from pathlib import Path
from typing import Any

import tomli_w

from voltroom_simulator.readers.feeders.loading import BUILT_IN_KV
from voltroom_simulator.readers.load.shapes import SHAPE_NAMES
from voltroom_simulator.readers.tables.text import write_text
from voltroom_simulator.scenario.settings import FORMAT_VERSION, Scenario


def write_scenario(scenario: Scenario, path: Path, comment: str) -> None:
    """Write the keys that were set, below a comment, with paths relative to the new file."""
    tables: dict[str, Any] = {"version": FORMAT_VERSION, **scenario.model_dump(exclude_unset=True)}
    if scenario.speed is None:
        tables["speed"] = "max"
    if scenario.feeder not in BUILT_IN_KV:
        tables["feeder"] = Path(scenario.feeder)
    if scenario.load.profile not in SHAPE_NAMES:
        tables["load"]["profile"] = Path(scenario.load.profile)
    top_level = _for_toml(tables, path.parent.resolve())
    lists = {key: top_level.pop(key) for key, value in list(top_level.items()) if _is_tables(value)}
    parts = [f"# {''.join(filter(str.isprintable, comment))}\n{tomli_w.dumps(top_level)}"]
    for key, entries in lists.items():
        parts += [f"[[{key}]]\n{_entry(key, entry)}" for entry in entries]
    write_text(path, "\n".join(parts))


def _is_tables(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(each, dict) for each in value)


def _entry(key: str, entry: dict[str, Any]) -> str:
    """Format one entry of a list of tables, which tomli-w would put inline if it were short."""
    return tomli_w.dumps({key: entry}).removeprefix(f"[{key}]\n")


def _for_toml(value: Any, folder: Path) -> Any:
    """Convert a value for TOML: drop None, and make paths relative to `folder`."""
    if isinstance(value, dict):
        return {key: _for_toml(each, folder) for key, each in value.items() if each is not None}
    if isinstance(value, tuple | list):
        return [_for_toml(each, folder) for each in value]
    if isinstance(value, Path):
        try:
            return Path(os.path.relpath(value.resolve(), folder)).as_posix()
        except ValueError:  # on another drive
            return value.resolve().as_posix()
    return value
