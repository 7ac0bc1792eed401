"""The published feeders that come with Voltroom."""

from dataclasses import replace
from pathlib import Path

from voltroom_simulator.network.builder import base_ohm
from voltroom_simulator.network.equipment import Capacitor, Switch
from voltroom_simulator.network.feeder import Feeder
from voltroom_simulator.readers.feeders.branch_table import read_branch_table

DATA = Path(__file__).parent / "data"
BUILT_IN_KV = {"ieee33": 12.66, "das15": 11.0, "pea51": 22.0, "heavy33": 23.0, "tahsai34": 12.0}

# Baran and Wu's ties, with R = X in ohms. The sectionalisers are our own choice: they include the
# four that the least-loss reconfiguration opens.
_IEEE33_TIES_OHM = {(8, 21): 2.0, (9, 15): 2.0, (12, 22): 2.0, (18, 33): 0.5, (25, 29): 0.5}
_IEEE33_SECTIONALISERS = ((2, 19), (3, 23), (6, 26), (7, 8), (9, 10), (14, 15), (32, 33))


def built_in_feeder(name: str, kv: float | None = None) -> Feeder:
    feeder = read_branch_table(DATA / f"{name}.csv", kv or BUILT_IN_KV[name])
    if name == "pea51":
        return feeder.with_equipment([Capacitor(bus="13", kvar=900.0, constant_q=True)])
    if name == "ieee33":
        return replace(feeder, switches=_ieee33_switches(feeder))
    return feeder


def _ieee33_switches(feeder: Feeder) -> tuple[Switch, ...]:
    feeding = {feeder.bus_ids[bus]: branch for branch, bus in enumerate(feeder.to_bus.tolist())}
    one_pu = base_ohm(float(feeder.base_kv[0]))
    sectionalisers = (
        Switch(from_bus=str(near), to_bus=str(far), branch=feeding[str(far)])
        for near, far in _IEEE33_SECTIONALISERS
    )
    ties = (
        Switch(from_bus=str(near), to_bus=str(far), r_pu=ohm / one_pu, x_pu=ohm / one_pu)
        for (near, far), ohm in _IEEE33_TIES_OHM.items()
    )
    return (*sectionalisers, *ties)
