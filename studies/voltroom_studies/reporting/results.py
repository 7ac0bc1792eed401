"""What the studies' results share: their version, their JSON, and a check of output paths."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from voltroom_simulator.base.arrays import FloatArray, IntArray
from voltroom_simulator.base.errors import InputError

Row = dict[str, Any]
"""A study's result, or one row of it. Its values are those that JSON can hold."""
Rows = Sequence[Row]
OutputPath = str | Path | None
"""Where to write a file, or None for no file."""
RESULT_VERSION = 1
"""The version of stored results, whose keys docs/results.md lists. New keys do not change it."""


def for_json(values: FloatArray) -> Any:
    """Numbers for JSON, with None where one is not defined."""
    return np.where(np.isfinite(values), values, None).tolist()  # type: ignore[call-overload]


def rows_of(columns: Mapping[str, Any], order: IntArray) -> list[Row]:
    """Turn named columns into rows in the given order. A column is an array, or a list of names."""
    listed = [for_json(each) if isinstance(each, np.ndarray) else each for each in columns.values()]
    return [{name: each[k] for name, each in zip(columns, listed, strict=True)} for k in order]


def check_writable(*outputs: OutputPath, inputs: Iterable[Path] = ()) -> None:
    """Before a study starts, refuse an output path that is unusable or is one of its inputs."""
    in_use = [path.resolve() for path in inputs]
    for path in (Path(each) for each in outputs if each):
        if path.resolve() in in_use:
            raise InputError(f"{path} is one of this study's own files. Write to another.")
        if path.is_dir() or not path.parent.is_dir():
            why = "it is a folder" if path.is_dir() else "its folder does not exist"
            raise InputError(f"cannot write {path}: {why}.")
        in_use.append(path.resolve())
