"""What the results that users store have in common. docs/results.md lists their keys."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from voltroom_simulator.base.errors import InputError

RESULT_VERSION = 1  # new keys leave it as it is


def cell(value: Any) -> str:
    if isinstance(value, float):
        decimals = 5 if 0 < abs(value) < 2 else 2 if 2 <= abs(value) < 10 else 1
        return f"{value:,.{decimals}f}"
    return "–" if value is None else str(value)


def side_by_side(columns: Mapping[str, Mapping[str, Any]]) -> list[list[Any]]:
    """A row for each key that any of the columns has."""
    keys = dict.fromkeys(key for column in columns.values() for key in column)
    return [[key, *(column.get(key) for column in columns.values())] for key in keys]


def check_writable(*outputs: str | Path | None, inputs: Iterable[Path] = ()) -> None:
    taken = [path.resolve() for path in inputs]
    for path in (Path(each) for each in outputs if each):
        if path.resolve() in taken:
            raise InputError(f"{path} is one of this study's own files. Write to another.")
        if path.is_dir() or not path.parent.is_dir():
            why = "it is a folder" if path.is_dir() else "its folder does not exist"
            raise InputError(f"cannot write {path}: {why}.")
        taken.append(path.resolve())
