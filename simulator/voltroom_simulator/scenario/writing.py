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
    """Only the keys that were set are written, and paths are made relative to the new file."""
    tables: dict[str, Any] = {"version": FORMAT_VERSION, **scenario.model_dump(exclude_unset=True)}
    if scenario.speed is None:
        tables["speed"] = "max"
    if scenario.feeder not in BUILT_IN_KV:
        tables["feeder"] = Path(scenario.feeder)
    if scenario.load.profile not in SHAPE_NAMES:
        tables["load"]["profile"] = Path(scenario.load.profile)
    plain = _plain(tables, path.parent.resolve())
    lists = {key: plain.pop(key) for key, value in list(plain.items()) if _is_tables(value)}
    parts = [f"# {''.join(filter(str.isprintable, comment))}\n{tomli_w.dumps(plain)}"]
    for key, entries in lists.items():
        parts += [f"[[{key}]]\n{_entry(key, entry)}" for entry in entries]
    write_text(path, "\n".join(parts))


def _is_tables(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(each, dict) for each in value)


def _entry(key: str, entry: dict[str, Any]) -> str:
    """One of a list of tables. Left to itself, tomli-w would put a short one inline."""
    return tomli_w.dumps({key: entry}).removeprefix(f"[{key}]\n")


def _plain(value: Any, folder: Path) -> Any:
    if isinstance(value, dict):
        return {key: _plain(each, folder) for key, each in value.items() if each is not None}
    if isinstance(value, tuple | list):
        return [_plain(each, folder) for each in value]
    if isinstance(value, Path):
        try:
            return Path(os.path.relpath(value.resolve(), folder)).as_posix()
        except ValueError:  # on another drive
            return value.resolve().as_posix()
    return value
