"""Writing a study's answer as a scenario, and never over a user's own file."""

from collections.abc import Iterable
from pathlib import Path

from voltroom_simulator.errors import InputError
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.scenario.writing import write_scenario

_ANSWER_MARK = "A study's answer."


def check_outputs(
    inputs: Iterable[Path], out: str | Path | None, report: str | Path | None
) -> None:
    """Before the work is done, not after."""
    taken = [path.resolve() for path in inputs]
    for path in (Path(each) for each in (out, report) if each):
        if path.resolve() in taken:
            raise InputError(f"{path} is one of this study's own files. Write to another.")
        if path.is_dir() or not path.parent.is_dir():
            why = "it is a folder" if path.is_dir() else "its folder does not exist"
            raise InputError(f"cannot write {path}: {why}.")
        taken.append(path.resolve())
    if out and Path(out).is_file() and not _may_be_replaced(Path(out)):
        raise InputError(f"{out} exists, and no study wrote it. Name another file with --out.")


def write_answer(scenario: Scenario, out: str | Path, conclusion: str) -> None:
    write_scenario(scenario, Path(out), f"{_ANSWER_MARK} {conclusion}")


def _may_be_replaced(path: Path) -> bool:
    mark = f"# {_ANSWER_MARK}".encode()
    try:
        with path.open("rb") as file:
            return file.read(len(mark)) in (mark, b"")
    except OSError:
        return False
