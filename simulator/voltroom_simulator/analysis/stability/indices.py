"""Stability indices of each branch and bus, from solved voltages.

A branch's sending end is the one where real power enters. NaN marks an index that is not defined:
any on a branch with no flow, FVSI, LQP and Lmn where X = 0, and bus VSI at the source.
"""

from typing import NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import ComplexArray, FloatArray, IntArray, compiled, complex_of
from voltroom_simulator.network.feeder import BASE_KVA, Feeder

BRANCH_INDICES = ("pqvsi", "fvsi", "lqp", "lmn", "vcpi")  # each reaches 1 at collapse
_NO_FLOW_PU = 1e-7  # 0.1 VA: below this is a power flow's rounding


class Branches(NamedTuple):
    from_bus: IntArray
    to_bus: IntArray
    far_bus: IntArray  # the end that is farther from the source
    ratio: FloatArray
    z_pu: ComplexArray
    end_b_pu: FloatArray  # half the line's charging


class Indices(NamedTuple):
    by_branch: FloatArray  # [index, branch], rows as in `BRANCH_INDICES`
    bus_vsi: FloatArray  # falls to 0 at collapse

    @property
    def pqvsi(self) -> FloatArray:
        return self.by_branch[0]


def branches_of(feeder: Feeder, charging_kvar: FloatArray | None = None) -> Branches:
    """`charging_kvar` is the part of the buses' shunts that belongs to each line."""
    depth = np.argsort(feeder.tree.order)
    near, far = feeder.from_bus, feeder.to_bus
    charging_kvar = np.zeros(len(near)) if charging_kvar is None else charging_kvar
    far_bus = np.where(depth[far] > depth[near], far, near)
    z_pu = complex_of(feeder.r_pu, feeder.x_pu)
    return Branches(near, far, far_bus, feeder.ratio, z_pu, charging_kvar / (2 * BASE_KVA))


def live_branches_of(network: Feeder) -> Branches:
    """Without the branches by which a switched network hangs its dark buses on the source."""
    live = len(network.from_bus) - len(network.de_energised)
    return Branches._make(each[:live] for each in branches_of(network))


def branch_name(feeder: Feeder, branch: int) -> str:
    return f"{feeder.bus_ids[feeder.from_bus[branch]]}-{feeder.bus_ids[feeder.to_bus[branch]]}"


def indices_at(branches: Branches, voltage: ComplexArray) -> Indices:
    by_branch = np.empty((len(BRANCH_INDICES), len(branches.z_pu)))
    bus_vsi = np.empty(len(voltage))
    fill_indices(*branches, voltage, by_branch, bus_vsi)
    return Indices(by_branch, bus_vsi)


@compiled
def fill_indices(
    from_bus: IntArray,
    to_bus: IntArray,
    far_bus: IntArray,
    ratio: FloatArray,
    z_pu: ComplexArray,
    end_b_pu: FloatArray,
    voltage: ComplexArray,
    by_branch: FloatArray,
    bus_vsi: FloatArray,
) -> None:
    for bus in range(len(bus_vsi)):
        bus_vsi[bus] = np.nan
    for k in range(len(z_pu)):
        z, x = z_pu[k], z_pu[k].imag
        z_squared = _squared(z)
        sending, receiving = ratio[k] * voltage[from_bus[k]], voltage[to_bus[k]]
        current = (sending - receiving) * z.conjugate() * (1 / z_squared)

        if far_bus[k] == to_bus[k]:
            vsi = _bus_vsi(_squared(sending), receiving * current.conjugate(), z)
        else:
            vsi = _bus_vsi(_squared(receiving), -sending * current.conjugate(), z)
        if not bus_vsi[far_bus[k]] <= vsi:  # a bus in a mesh takes its worst
            bus_vsi[far_bus[k]] = vsi

        if _squared(current) < _NO_FLOW_PU**2:
            for row in range(len(by_branch)):
                by_branch[row, k] = np.nan
            continue
        if ((sending + receiving) * current.conjugate()).real < 0:
            sending, receiving, current = receiving, sending, -current
        per_vs_squared, vr_squared = 1 / _squared(sending), _squared(receiving)
        received, sent_p = receiving * current.conjugate(), (sending * current.conjugate()).real
        q = received.imag

        vcpi = pqvsi = _share_of_nose(z.conjugate() * received) * per_vs_squared
        if end_b_pu[k] != 0:
            a, charged = 1 + 1j * end_b_pu[k] * z, received + 1j * end_b_pu[k] * vr_squared
            pqvsi = _share_of_nose(a * z.conjugate() * charged) * per_vs_squared
        fvsi = lqp = lmn = np.nan
        if x != 0:
            fvsi = 4 * z_squared * q * per_vs_squared / x
            lqp = 4 * x * per_vs_squared * (x * sent_p**2 * per_vs_squared + q)
            across = (z * receiving * sending.conjugate()).imag  # |Z| Vr Vs sin(θ − δ)
            if across != 0:
                lmn = 4 * x * q * z_squared * vr_squared / across**2
        by_branch[0, k], by_branch[1, k], by_branch[2, k] = pqvsi, fvsi, lqp
        by_branch[3, k], by_branch[4, k] = lmn, vcpi


@compiled
def _squared(z: complex) -> float:
    return z.real**2 + z.imag**2


@compiled
def _share_of_nose(product: complex) -> float:
    """2(|A||B||S| + Re(A B* S)), given A B* S."""
    return 2 * (np.sqrt(_squared(product)) + product.real)


@compiled
def _bus_vsi(vs_squared: float, received: complex, z: complex) -> float:
    drop = z.conjugate() * received  # PR + QX, and QR − PX
    return vs_squared**2 - 4 * drop.imag**2 - 4 * drop.real * vs_squared
