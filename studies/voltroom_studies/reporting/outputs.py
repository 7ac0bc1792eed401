"""Checking where a study will write, before the work is done."""

from collections.abc import Iterable
from pathlib import Path

from voltroom_simulator.base.errors import InputError


def check_writable(*outputs: str | Path | None, inputs: Iterable[Path] = ()) -> None:
    taken = [path.resolve() for path in inputs]
    for path in (Path(each) for each in outputs if each):
        if path.resolve() in taken:
            raise InputError(f"{path} is one of this study's own files. Write to another.")
        if path.is_dir() or not path.parent.is_dir():
            why = "it is a folder" if path.is_dir() else "its folder does not exist"
            raise InputError(f"cannot write {path}: {why}.")
        taken.append(path.resolve())
