"""Finding a feeder by its built-in name or its file, whose format its name tells."""

from pathlib import Path

from voltroom_simulator.base.errors import InputError, suggestion
from voltroom_simulator.base.read_once import read_once
from voltroom_simulator.network.feeder import Feeder
from voltroom_simulator.readers.feeders.branch_table import read_branch_table
from voltroom_simulator.readers.feeders.built_in import BUILT_IN_KV, DATA, built_in_feeder
from voltroom_simulator.readers.feeders.pandapower_json.reading import read_pandapower
from voltroom_simulator.readers.feeders.toml_feeder import read_toml_feeder

__all__ = ["BUILT_IN_KV", "DATA", "is_branch_table", "is_opendss", "load_feeder", "refuse_kv"]

_READERS = {".toml": read_toml_feeder, ".json": read_pandapower}


@read_once
def load_feeder(name_or_path: str | Path, kv: float | None = None) -> Feeder:
    """A built-in feeder, or a user's balanced one. `kv` is a branch table's, line to line."""
    if isinstance(name_or_path, str) and name_or_path in BUILT_IN_KV:
        return built_in_feeder(name_or_path, kv)
    path = Path(name_or_path)
    if not path.exists() and not path.suffix:
        raise InputError(
            f'"{path.name}" is neither a built-in feeder nor a file. '
            + suggestion(path.name, BUILT_IN_KV)
        )
    if is_branch_table(path):
        return read_branch_table(path, kv)
    if is_opendss(path):
        raise InputError(
            f"{path.name} is an OpenDSS model, and this needs a balanced feeder: "
            "a built-in one, a branch table, or a TOML or pandapower file."
        )
    refuse_kv(path, kv)
    return _READERS[_format_of(path)](path)


def is_opendss(name_or_path: str | Path) -> bool:
    return _format_of(name_or_path) == ".dss"


def is_branch_table(name_or_path: str | Path) -> bool:
    return not is_opendss(name_or_path) and _format_of(name_or_path) not in _READERS


def refuse_kv(path: Path, kv: float | None) -> None:
    if kv is not None:
        raise InputError(f"{path.name} has its own voltages. Leave out --kv (the scenario's kv).")


def _format_of(name_or_path: str | Path) -> str:
    return Path(str(name_or_path).lower().removesuffix(".gz")).suffix
