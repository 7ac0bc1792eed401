"""The record of what a run was started from, which a rerun and a checkpoint are checked against."""

import hashlib
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from voltroom.messages.wire import Json
from voltroom_simulator.readers.feeders.loading import is_opendss
from voltroom_simulator.readers.opendss.circuit import paths_named_in
from voltroom_simulator.scenario.overrides import names_a_file
from voltroom_simulator.scenario.settings import Scenario


def run_record(scenario: Scenario) -> Json:
    """The scenario with absolute paths, and the SHA-256 of each file that it or its model names."""
    tables, paths = _with_absolute_paths(scenario)
    if is_opendss(scenario.feeder):
        paths |= paths_named_in(Path(scenario.feeder))
    files = {str(path): digest_of(path) for path in paths if path.is_file()}
    return {"scenario": tables, "files": files}


def is_same_run(saved: Json, current: Json) -> bool:
    """Whether a saved record has the current one's scenario, and none of its files has changed.

    Release 0.1.0 left some files out of its record, and their paths relative. So the saved scenario
    is brought to today's form, and only the files that were recorded are compared.
    """
    if not saved["files"].items() <= current["files"].items():
        return False
    if saved["scenario"] == current["scenario"]:
        return True
    try:
        tables, _ = _with_absolute_paths(Scenario.model_validate(saved["scenario"]))
    except ValidationError:
        return False
    return bool(tables == current["scenario"])


def digest_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _with_absolute_paths(scenario: Scenario) -> tuple[Json, set[Path]]:
    """The scenario as JSON, and the files that it names at any depth.

    A file is any value of type `Path`, or a text that the scenario's reader takes for a path.
    """
    paths: set[Path] = set()

    def walk(key: str, value: Any, as_json: Any) -> Any:
        if isinstance(value, Path) or names_a_file(key, value):
            paths.add(path := Path(value).absolute())
            return str(path)
        if isinstance(value, dict):
            members = zip(as_json.items(), value.values(), strict=True)
            return {name: walk(f"{key}.{name}".lstrip("."), v, j) for (name, j), v in members}
        if isinstance(value, list | tuple):
            return [walk(key, *pair) for pair in zip(value, as_json, strict=True)]
        return as_json

    as_json = scenario.model_dump(mode="json", exclude_unset=True)
    return walk("", scenario.model_dump(exclude_unset=True), as_json), paths
