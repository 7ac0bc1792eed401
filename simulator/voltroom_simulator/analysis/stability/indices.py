"""Voltage stability indices of each branch and bus, from solved voltages.

A branch has the impedance Z = R + jX = |Z|∠θ and the angle δ across it. Its sending end, at voltage
Vs, is the one where real power Ps enters, and S = P + jQ is received. All is in per unit. The
branch indices reach 1 at collapse, and a bus's VSI falls from 1 to 0.

    PQVSI = 2 (|A| |Z| |S| + Re(A Z* S)) / Vs²             Tong 2014, 3.2.4
    VCPI  = 2 (|Z| |S| + R P + X Q) / Vs²                  Martianto 2008, 4.3
    FVSI  = 4 |Z|² Q / (Vs² X)                             Tong 2014, 3.2.1
    LQP   = 4 (X / Vs²) (X Ps² / Vs² + Q)                  Tong 2014, 3.2.2
    Lmn   = 4 X Q / (Vs sin(θ − δ))²                       Tong 2014, 3.2.3
    VSI   = Vs⁴ − 4 (P X − Q R)² − 4 (P R + Q X) Vs²       Hengsritawat 2011, 3.2

PQVSI is P over the P at the nose for the same power factor. A = 1 + Z Y / 2 allows for the line's
charging Y, and without charging PQVSI equals VCPI. For VSI the sending end is the one nearer the
source.

NaN marks an index that is not defined: any on a branch with no flow, FVSI, LQP and Lmn where X = 0,
and VSI at the source.
"""

from typing import NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import ComplexArray, FloatArray, IntArray, compiled, complex_of
from voltroom_simulator.network.feeder import BASE_KVA, Feeder

BRANCH_INDICES = ("pqvsi", "fvsi", "lqp", "lmn", "vcpi")  # each reaches 1 at collapse
_NO_FLOW_PU = 1e-7
"""A current below this, 0.1 VA at 1 pu, is taken as the rounding of the power flow."""


class Branches(NamedTuple):
    """A feeder's branches, as the indices need them."""

    from_bus: IntArray
    to_bus: IntArray
    far_bus: IntArray  # the end that is farther from the source
    ratio: FloatArray
    z_pu: ComplexArray
    end_b_pu: FloatArray  # half the line's charging


class Indices(NamedTuple):
    """Every index at one operating point."""

    by_branch: FloatArray  # [index, branch], rows as in `BRANCH_INDICES`
    bus_vsi: FloatArray  # falls to 0 at collapse

    @property
    def pqvsi(self) -> FloatArray:
        return self.by_branch[0]


def branches_of(feeder: Feeder) -> Branches:
    """A feeder's branches, each with its own line charging."""
    depth = np.argsort(feeder.tree.order)
    near, far = feeder.from_bus, feeder.to_bus
    far_bus = np.where(depth[far] > depth[near], far, near)
    z_pu = complex_of(feeder.r_pu, feeder.x_pu)
    return Branches(near, far, far_bus, feeder.ratio, z_pu, feeder.charging_kvar / (2 * BASE_KVA))


def live_branches_of(network: Feeder) -> Branches:
    """The branches of a switched network, less the dummy ones that feed its de-energised buses."""
    live = len(network.from_bus) - len(network.de_energised)
    return Branches._make(each[:live] for each in branches_of(network))


def indices_at(branches: Branches, voltage: ComplexArray) -> Indices:
    """Every index, for complex bus voltages in pu."""
    by_branch = np.empty((len(BRANCH_INDICES), len(branches.z_pu)))
    bus_vsi = np.empty(len(voltage))
    fill_indices(branches, voltage, by_branch, bus_vsi)
    return Indices(by_branch, bus_vsi)


@compiled
def fill_indices(
    branches: Branches, voltage: ComplexArray, by_branch: FloatArray, bus_vsi: FloatArray
) -> None:
    """Compute the two arrays of `Indices` in place, by the equations of this module."""
    from_bus, to_bus, far_bus, ratio, z_pu, end_b_pu = branches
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

        vcpi = pqvsi = _pqvsi_numerator(z.conjugate() * received) * per_vs_squared
        if end_b_pu[k] != 0:
            a, charged = 1 + 1j * end_b_pu[k] * z, received + 1j * end_b_pu[k] * vr_squared
            pqvsi = _pqvsi_numerator(a * z.conjugate() * charged) * per_vs_squared
        fvsi = lqp = lmn = np.nan
        if x != 0:
            fvsi = 4 * z_squared * q * per_vs_squared / x
            lqp = 4 * x * per_vs_squared * (x * sent_p**2 * per_vs_squared + q)
            sine_term = (z * receiving * sending.conjugate()).imag  # |Z| Vr Vs sin(θ − δ)
            if sine_term != 0:
                lmn = 4 * x * q * z_squared * vr_squared / sine_term**2
        by_branch[0, k], by_branch[1, k], by_branch[2, k] = pqvsi, fvsi, lqp
        by_branch[3, k], by_branch[4, k] = lmn, vcpi


@compiled
def _squared(z: complex) -> float:
    return z.real**2 + z.imag**2


@compiled
def _pqvsi_numerator(product: complex) -> float:
    """2(|A||B||S| + Re(A B* S)), given A B* S."""
    return 2 * (np.sqrt(_squared(product)) + product.real)


@compiled
def _bus_vsi(vs_squared: float, received: complex, z: complex) -> float:
    drop = z.conjugate() * received  # PR + QX, and QR − PX
    return vs_squared**2 - 4 * drop.imag**2 - 4 * drop.real * vs_squared
