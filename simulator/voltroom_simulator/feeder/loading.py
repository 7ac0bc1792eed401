"""Finding a feeder by its built-in name or its file."""

from dataclasses import replace
from pathlib import Path

from voltroom_simulator.errors import InputError, suggestion
from voltroom_simulator.feeder.branch_table import read_branch_table
from voltroom_simulator.feeder.network import Feeder

DATA = Path(__file__).parent / "data"
BUILT_IN_KV = {"ieee33": 12.66, "das15": 11.0, "pea51": 22.0, "heavy33": 23.0, "tahsai34": 12.0}
_CONSTANT_KVAR = {"pea51": {"13": 900.0}}


def load_feeder(name_or_path: str | Path, kv: float | None = None) -> Feeder:
    """A built-in feeder, or a user's file. `kv` is a branch table's line-to-line voltage."""
    if isinstance(name_or_path, str) and name_or_path in BUILT_IN_KV:
        return _built_in(name_or_path, kv)
    path = Path(name_or_path)
    if not path.exists() and not path.suffix:
        raise InputError(
            f'"{path.name}" is neither a built-in feeder nor a file. '
            + suggestion(path.name, BUILT_IN_KV)
        )
    return read_branch_table(path, kv)


def _built_in(name: str, kv: float | None) -> Feeder:
    feeder = read_branch_table(DATA / f"{name}.csv", kv or BUILT_IN_KV[name])
    fixed_kvar = feeder.fixed_kvar.copy()
    for bus, kvar in _CONSTANT_KVAR.get(name, {}).items():
        fixed_kvar[feeder.bus_index(bus, name)] += kvar
    return replace(feeder, fixed_kvar=fixed_kvar)
