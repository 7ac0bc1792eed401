"""Finding a feeder by its built-in name or its file."""

from pathlib import Path

from voltroom_simulator.errors import InputError, suggestion
from voltroom_simulator.feeder.branch_table import read_branch_table
from voltroom_simulator.feeder.built_in import BUILT_IN_KV, DATA, built_in_feeder
from voltroom_simulator.feeder.network import Feeder

__all__ = ["BUILT_IN_KV", "DATA", "load_feeder"]


def load_feeder(name_or_path: str | Path, kv: float | None = None) -> Feeder:
    """A built-in feeder, or a user's file. `kv` is a branch table's line-to-line voltage."""
    if isinstance(name_or_path, str) and name_or_path in BUILT_IN_KV:
        return built_in_feeder(name_or_path, kv)
    path = Path(name_or_path)
    if not path.exists() and not path.suffix:
        raise InputError(
            f'"{path.name}" is neither a built-in feeder nor a file. '
            + suggestion(path.name, BUILT_IN_KV)
        )
    return read_branch_table(path, kv)
