"""The record of what a run was started from."""

import hashlib
from pathlib import Path
from typing import Any

from voltroom_simulator.scenario.settings import Scenario


def run_record(scenario: Scenario) -> dict[str, Any]:
    """All that a rerun needs: the scenario, and a digest of each file that it names."""
    tables = scenario.model_dump(mode="json", exclude_unset=True)
    files = {}
    for *tables_above, key in (("feeder",), ("weather", "file"), ("load", "profile")):
        table = tables.get(tables_above[0], {}) if tables_above else tables
        if table.get(key) and (path := Path(table[key]).absolute()).is_file():
            table[key], files[str(path)] = str(path), digest_of(path)
    return {"scenario": tables, "files": files}


def digest_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
