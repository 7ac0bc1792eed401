"""What PV does to losses and voltage drops. Each index is below 1 where PV helps.

    PLI = real loss with PV / real loss without
    QLI = reactive loss with PV / reactive loss without
    VDI = the same ratio of Σ ((P R + Q X) / Vr)² over the branches, Vr being the receiving voltage
    MOI = 0.5 PLI + 0.25 QLI + 0.25 VDI

Source: Tong 2014, section 5.2.
"""

from collections.abc import Sequence

import numpy as np

from voltroom_simulator.analysis.stability.indices import Branches
from voltroom_simulator.base.arrays import ComplexArray, FloatArray, IntArray, compiled
from voltroom_simulator.network.feeder import BASE_KVA

IMPACT_INDICES = ("pli", "qli", "vdi", "moi")
MOI_WEIGHTS = (0.5, 0.25, 0.25)
"""Of PLI, QLI and VDI, unless a study gives others. Source: Tong 2014, section 5.2.4."""
_NEGLIGIBLE = np.array([1e-9, 1e-9, 1e-20])
"""Losses (kW, kvar) and squared drops (pu²) below these are rounding, and give no ratio."""


def losses_and_drops(branches: Branches, voltages: ComplexArray) -> FloatArray:
    """Loss in kW, loss in kvar and Σ((PR + QX) / Vr)², as [case, 3], for voltages [case, bus]."""
    from_bus, to_bus, _, ratio, z_pu, _ = branches
    return _losses_and_drops(from_bus, to_bus, ratio, z_pu, np.ascontiguousarray(voltages))


def impact_indices(
    with_pv: FloatArray, without_pv: FloatArray, weights: Sequence[float] = MOI_WEIGHTS
) -> FloatArray:
    """PLI, QLI, VDI and MOI, as [..., 4], from two results of `losses_and_drops`.

    An index is NaN where its figure without PV is zero.
    """
    ratios = with_pv / np.where(np.abs(without_pv) > _NEGLIGIBLE, without_pv, np.nan)
    moi = np.where(weights, ratios * weights, 0.0).sum(-1, keepdims=True)
    return np.concatenate([ratios, moi], axis=-1)


@compiled
def _losses_and_drops(
    from_bus: IntArray,
    to_bus: IntArray,
    ratio: FloatArray,
    z_pu: ComplexArray,
    voltages: ComplexArray,
) -> FloatArray:
    out = np.empty((len(voltages), 3))
    for case in range(len(voltages)):
        loss_pu, drops = 0j, 0.0
        for k in range(len(z_pu)):
            near, far = ratio[k] * voltages[case, from_bus[k]], voltages[case, to_bus[k]]
            z, drop = z_pu[k], near - far
            loss_pu += z * ((drop.real**2 + drop.imag**2) / (z.real**2 + z.imag**2))
            forward = ((near + far) * drop.conjugate() * z).real >= 0
            receiving = far if forward else near
            in_phase = (receiving * drop.conjugate()).real  # PR + QX, but for its sign
            drops += in_phase**2 / (receiving.real**2 + receiving.imag**2)
        out[case, 0], out[case, 1] = BASE_KVA * loss_pu.real, BASE_KVA * loss_pu.imag
        out[case, 2] = drops
    return out
