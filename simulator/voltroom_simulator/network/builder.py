"""A balanced feeder put together element by element, for the readers of whole networks."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from voltroom_simulator.network.equipment import SWITCH_PU, Switch
from voltroom_simulator.network.feeder import BASE_KVA, Feeder


class Branch(NamedTuple):
    """By default an ideal link. `ratio` acts at the near end, ahead of all the rest."""

    near: int
    far: int
    z_pu: complex = 1j * SWITCH_PU
    ratio: float = 1.0
    rating_kva: float = np.inf
    near_y_pu: complex = 0j  # to the ground
    far_y_pu: complex = 0j


def base_ohm(kv: float) -> float:
    return 1000 * kv**2 / BASE_KVA


class FeederBuilder:
    def __init__(self, bus_ids: Sequence[str], base_kv: Sequence[float]) -> None:
        self.bus_ids, self.base_kv = tuple(bus_ids), list(base_kv)
        self.load_kva, self.fixed_kva, self.y_pu = np.zeros((3, len(bus_ids)), np.complex128)
        self.branches: list[Branch] = []
        self._switches: list[Switch] = []

    def add(self, branch: Branch, switch_names: Sequence[str | None] = ()) -> None:
        """A branch that conducts, with the closed switches on it."""
        for name in switch_names:
            self._switches.append(self._switch(name, branch, branch=len(self.branches)))
        self.branches.append(branch)
        self.y_pu[branch.near] += branch.near_y_pu * branch.ratio**2
        self.y_pu[branch.far] += branch.far_y_pu

    def add_tie(self, tie: Branch, name: str | None, lag_deg: float = 0.0) -> None:
        """A branch behind an open switch."""
        own = {"r_pu": tie.z_pu.real, "x_pu": tie.z_pu.imag, "ratio": tie.ratio}
        self._switches.append(self._switch(name, tie, lag_deg=lag_deg, **own))

    def add_open_ended(self, branch: Branch, fed_from_near: bool) -> None:
        """What a branch that is open at one end still draws at the other."""
        here_pu, there_pu = branch.near_y_pu, branch.far_y_pu
        if not fed_from_near:
            here_pu, there_pu = there_pu, here_pu
        y_pu = here_pu + there_pu / (1 + there_pu * branch.z_pu)
        if fed_from_near:
            self.y_pu[branch.near] += y_pu * branch.ratio**2
        else:
            self.y_pu[branch.far] += y_pu

    def feeder(self, name: str, source: int, **more: Any) -> Feeder:
        def column(field: str, kind: type) -> Any:
            return np.array([getattr(branch, field) for branch in self.branches], kind)

        z_pu = column("z_pu", np.complex128)
        return Feeder(
            name=name,
            bus_ids=self.bus_ids,
            base_kv=np.array(self.base_kv, np.float64),
            load_kw=self.load_kva.real.copy(),
            load_kvar=self.load_kva.imag.copy(),
            from_bus=column("near", np.int64),
            to_bus=column("far", np.int64),
            r_pu=z_pu.real.copy(),
            x_pu=z_pu.imag.copy(),
            source=source,
            ratio=column("ratio", np.float64),
            rating_kva=column("rating_kva", np.float64),
            shunt_kw=BASE_KVA * self.y_pu.real,
            shunt_kvar=BASE_KVA * self.y_pu.imag,
            fixed_kw=self.fixed_kva.real.copy(),
            fixed_kvar=self.fixed_kva.imag.copy(),
            switches=tuple(self._switches),
            **more,
        )

    def _switch(self, name: str | None, on: Branch, **more: Any) -> Switch:
        return Switch(
            id=name,
            from_bus=self.bus_ids[on.near],
            to_bus=self.bus_ids[on.far],
            rating_kva=on.rating_kva if on.rating_kva < np.inf else None,
            **more,
        )
