"""Loading a feeder: a published one by name, or a user's file in any format that is read."""

from dataclasses import replace
from pathlib import Path

from voltroom_simulator.base.errors import InputError, suggestion
from voltroom_simulator.base.read_once import read_once
from voltroom_simulator.network.builder import base_ohm
from voltroom_simulator.network.equipment import Capacitor, Switch
from voltroom_simulator.network.feeder import Feeder
from voltroom_simulator.readers.feeders.branch_table import read_branch_table
from voltroom_simulator.readers.feeders.formats import format_of, refuse_other_formats
from voltroom_simulator.readers.feeders.matpower import read_matpower
from voltroom_simulator.readers.feeders.pandapower_net import read_pandapower
from voltroom_simulator.readers.feeders.toml_feeder import read_toml_feeder

DATA = Path(__file__).parent / "data"
BUILT_IN_KV = {"ieee33": 12.66, "das15": 11.0, "pea51": 22.0, "heavy33": 23.0, "tahsai34": 12.0}

# Baran and Wu's ties, with R = X in ohms. The sectionalisers are our own choice: they include the
# four that the least-loss reconfiguration opens.
_IEEE33_TIES_OHM = {(8, 21): 2.0, (9, 15): 2.0, (12, 22): 2.0, (18, 33): 0.5, (25, 29): 0.5}
_IEEE33_SECTIONALISERS = ((2, 19), (3, 23), (6, 26), (7, 8), (9, 10), (14, 15), (32, 33))


def _built_in_feeder(name: str, kv: float | None) -> Feeder:
    """Return a published feeder, with the equipment that its branch table does not hold."""
    feeder = read_branch_table(DATA / f"{name}.csv", kv or BUILT_IN_KV[name])
    if name == "pea51":
        return feeder.with_equipment([Capacitor(bus="13", kvar=900.0, constant_q=True)])
    if name == "ieee33":
        return replace(feeder, switches=_ieee33_switches(feeder))
    return feeder


def _ieee33_switches(feeder: Feeder) -> tuple[Switch, ...]:
    feeding = {feeder.bus_ids[bus]: branch for branch, bus in enumerate(feeder.to_bus)}
    z_base = base_ohm(float(feeder.base_kv[0]))
    sectionalisers = (
        Switch(from_bus=str(from_bus), to_bus=str(to_bus), branch=feeding[str(to_bus)])
        for from_bus, to_bus in _IEEE33_SECTIONALISERS
    )
    ties = (
        Switch(from_bus=str(from_bus), to_bus=str(to_bus), r_pu=ohm / z_base, x_pu=ohm / z_base)
        for (from_bus, to_bus), ohm in _IEEE33_TIES_OHM.items()
    )
    return (*sectionalisers, *ties)


@read_once
def load_feeder(
    name_or_path: str | Path, kv: float | None = None, plays_profiles: bool = False
) -> Feeder:
    """Load a built-in feeder, or a user's balanced one. `kv` is a branch table's, line to line.

    With `plays_profiles`, a pandapower network's generators and storage follow their own profiles.
    """
    if isinstance(name_or_path, str) and name_or_path in BUILT_IN_KV:
        return _built_in_feeder(name_or_path, kv)
    path = Path(name_or_path)
    if not path.exists() and not path.suffix:
        raise InputError(
            f'"{path.name}" is neither a built-in feeder nor a file. '
            + suggestion(path.name, BUILT_IN_KV)
        )
    file_format = format_of(path)
    if file_format == "opendss":
        raise InputError(
            f"{path.name} is an OpenDSS model, and this needs a balanced feeder: "
            "a built-in one, a branch table, or a TOML, pandapower or MATPOWER file."
        )
    try:
        if file_format == "table":
            return read_branch_table(path, kv)
        refuse_kv(path, kv)
        if file_format == "pandapower":
            return read_pandapower(path, plays_profiles)
        return read_matpower(path) if file_format == "matpower" else read_toml_feeder(path)
    except InputError:
        refuse_other_formats(path)
        raise


def is_opendss(name_or_path: str | Path) -> bool:
    return name_or_path not in BUILT_IN_KV and format_of(name_or_path) == "opendss"


def is_branch_table(name_or_path: str | Path) -> bool:
    return name_or_path in BUILT_IN_KV or format_of(name_or_path) == "table"


def refuse_kv(path: Path, kv: float | None) -> None:
    if kv is not None:
        raise InputError(f"{path.name} has its own voltages. Leave out --kv (the scenario's kv).")
