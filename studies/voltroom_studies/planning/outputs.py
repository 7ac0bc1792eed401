"""Writing a study's answer as a scenario, and never over a user's own file."""

from collections.abc import Iterable
from pathlib import Path

from voltroom_simulator.base.errors import InputError
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.scenario.writing import write_scenario
from voltroom_studies.reporting.outputs import check_writable

_ANSWER_MARK = "A study's answer."


def check_outputs(
    inputs: Iterable[Path], out: str | Path | None, report: str | Path | None
) -> None:
    check_writable(out, report, inputs=inputs)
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
