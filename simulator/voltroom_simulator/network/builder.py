"""Building a feeder element by element, for the readers of whole networks."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from voltroom_simulator.base.errors import InputError
from voltroom_simulator.network.equipment import SWITCH_PU, Switch
from voltroom_simulator.network.feeder import BASE_KVA, Feeder


class Branch(NamedTuple):
    """A π branch in pu, by default an ideal link.

    An ideal transformer at the from end multiplies the voltage by `ratio`. After it come the shunt
    admittance `from_y_pu`, the series impedance `z_pu`, and the shunt admittance `to_y_pu`.
    """

    from_bus: int
    to_bus: int
    z_pu: complex = 1j * SWITCH_PU
    ratio: float = 1.0
    rating_kva: float = np.inf
    from_y_pu: complex = 0j
    to_y_pu: complex = 0j


def base_ohm(kv: float) -> float:
    """Return the base impedance in ohms, 1000 kV² / kVA, for a line-to-line voltage."""
    return 1000 * kv**2 / BASE_KVA


class FeederBuilder:
    """Collects branches, switches, and each bus's load, fixed generation and shunt admittance."""

    def __init__(self, bus_ids: Sequence[str], base_kv: Sequence[float]) -> None:
        self.bus_ids, self.base_kv = tuple(bus_ids), base_kv
        self.load_kva, self.fixed_kva, self.y_pu = np.zeros((3, len(bus_ids)), np.complex128)
        self.branches: list[Branch] = []
        self._lags_deg: list[float] = []  # by branch
        self._switches: list[Switch] = []

    def add(self, branch: Branch, switch_names: Sequence[str] = (), lag_deg: float = 0.0) -> None:
        """Add a conducting branch, with the closed switches on it. Its shunts join its buses'.

        `lag_deg` is the angle by which a transformer's `to_bus` side lags.
        """
        self._lags_deg.append(lag_deg)
        for name in switch_names:
            self._switches.append(self._switch(name, branch, branch=len(self.branches)))
        self.branches.append(branch)
        self.y_pu[branch.from_bus] += branch.from_y_pu * branch.ratio**2
        self.y_pu[branch.to_bus] += branch.to_y_pu

    def add_tie(self, tie: Branch, name: str, lag_deg: float = 0.0) -> None:
        """Add a branch behind an open switch."""
        parameters = {"r_pu": tie.z_pu.real, "x_pu": tie.z_pu.imag, "ratio": tie.ratio}
        self._switches.append(self._switch(name, tie, lag_deg=lag_deg, **parameters))

    def add_open_ended(self, branch: Branch, is_fed_at_from: bool) -> None:
        """Add the shunt that a branch open at one end presents at the other.

        Y = Y_fed + Y_open / (1 + Y_open Z)
        """
        from_bus, to_bus, z_pu, ratio, _, from_y_pu, to_y_pu = branch
        if is_fed_at_from:
            self.y_pu[from_bus] += (from_y_pu + to_y_pu / (1 + to_y_pu * z_pu)) * ratio**2
        else:
            self.y_pu[to_bus] += to_y_pu + from_y_pu / (1 + from_y_pu * z_pu)

    def feeder(self, name: str, source: int, **fields: Any) -> Feeder:
        """Return the finished feeder. `fields` are further fields of `Feeder`."""

        def column(field: str, dtype: type) -> Any:
            return np.array([getattr(branch, field) for branch in self.branches], dtype)

        z_pu = column("z_pu", np.complex128)
        shunts_pu = column("from_y_pu", np.complex128) + column("to_y_pu", np.complex128)
        return Feeder(
            name=name,
            bus_ids=self.bus_ids,
            base_kv=np.array(self.base_kv, np.float64),
            load_kw=self.load_kva.real.copy(),
            load_kvar=self.load_kva.imag.copy(),
            from_bus=column("from_bus", np.int64),
            to_bus=column("to_bus", np.int64),
            r_pu=z_pu.real.copy(),
            x_pu=z_pu.imag.copy(),
            source=source,
            ratio=column("ratio", np.float64),
            rating_kva=column("rating_kva", np.float64),
            charging_kvar=BASE_KVA * np.maximum(shunts_pu.imag, 0.0),
            shunt_kw=BASE_KVA * self.y_pu.real,
            shunt_kvar=BASE_KVA * self.y_pu.imag,
            fixed_kw=self.fixed_kva.real.copy(),
            fixed_kvar=self.fixed_kva.imag.copy(),
            switches=tuple(self._switches),
            **fields,
        )

    def with_phase_shifts(
        self, feeder: Feeder, source_deg: float, name_of: Callable[[int], str]
    ) -> Feeder:
        """Sum the transformers' phase shifts from the source to each bus.

        A loop's must cancel. `name_of` names a branch by its index, for the error if they do not.
        """
        shift_deg, tree = np.zeros(len(feeder.bus_ids)), feeder.tree
        for bus in tree.order[1:].tolist():
            lag_deg = self._lags_deg[tree.branch[bus]]
            is_forward = feeder.to_bus[tree.branch[bus]] == bus
            shift_deg[bus] = shift_deg[tree.parent[bus]] - (lag_deg if is_forward else -lag_deg)
        mismatch_deg = shift_deg[feeder.from_bus] - shift_deg[feeder.to_bus] - self._lags_deg
        for branch, angle_deg in enumerate(mismatch_deg.tolist()):
            if abs(angle_deg := math.remainder(angle_deg, 360)) > 1e-6:
                raise InputError(
                    f"{name_of(branch)}: it closes a loop whose phase shifts add up to "
                    f"{abs(angle_deg):g}°, which Voltroom cannot represent. Open the loop."
                )
        return replace(feeder, shift_deg=(shift_deg + 180) % 360 - 180 + source_deg)

    def _switch(self, name: str, element: Branch, **fields: Any) -> Switch:
        return Switch(
            id=name,
            from_bus=self.bus_ids[element.from_bus],
            to_bus=self.bus_ids[element.to_bus],
            rating_kva=element.rating_kva if element.rating_kva < np.inf else None,
            **fields,
        )
