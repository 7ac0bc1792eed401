"""The feeder linearised at a planned operating point, as the QP sees it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from voltroom_controllers.optimal.zones import Zones
from voltroom_simulator.base.arrays import BoolArray, ComplexArray, FloatArray, IntArray, compiled
from voltroom_simulator.network.feeder import BASE_KVA, Feeder
from voltroom_simulator.solvers.powerflow.solver import PowerFlow
from voltroom_simulator.solvers.powerflow.sweep import magnitude

CARRIED_SHARE = 0.2
"""A branch carries a zone if this share of the zone's extra power flows through it.

A judgement: on a radial feeder the share is near 1 or near 0.
"""


class Loadings(NamedTuple):
    """The linearised loading of the branches that have a rating. It is 1 at the rating."""

    branches: IntArray
    loading: FloatArray
    slopes: FloatArray  # [branch, dispatch]
    quadrature_slopes: FloatArray  # the same, at right angles to the current
    carries: BoolArray  # [branch, zone]


@dataclass(slots=True)
class LinearModel:
    """Voltages and losses near a dispatch, which is every zone's P in kW, then its Q in kvar.

        |V| = v_pu + dv Δu                                        pu
        Δlosses = loss_gradient·Δu + ½ Δuᵀ loss_curvature Δu      kW

    Δu is the change of dispatch. `dv` comes from the inverse of the power flow's Jacobian, as in
    Eth 2014, sections 3.2 and 3.3.
    """

    dispatch: FloatArray
    v_pu: FloatArray
    dv: FloatArray  # [bus, dispatch]
    loss_gradient: FloatArray
    loss_curvature: FloatArray
    loadings: Loadings | None = None

    def voltages_at(self, dispatch: FloatArray) -> FloatArray:
        """The predicted voltage of every bus."""
        return self.v_pu + self.dv @ (dispatch - self.dispatch)

    def moved_to(self, dispatch: FloatArray) -> "LinearModel":
        """The same model, expanded about another dispatch."""
        change, loadings = dispatch - self.dispatch, self.loadings
        return replace(
            self,
            dispatch=dispatch,
            v_pu=self.voltages_at(dispatch),
            loss_gradient=self.loss_gradient + self.loss_curvature @ change,
            loadings=loadings
            and loadings._replace(loading=loadings.loading + loadings.slopes @ change),
        )


def from_jacobian(
    flow: PowerFlow,
    voltage: ComplexArray,
    load_kva: ComplexArray,
    zones: Zones,
    dispatch: FloatArray,
) -> LinearModel:
    """Linearise the power flow at `voltage`, which is its solution for `dispatch`."""
    feeder = flow.feeder
    sensitivities = flow.sensitivities(voltage, load_kva, zones.injections_pu)
    branches = feeder.from_bus, feeder.to_bus, feeder.ratio, feeder.r_pu, feeder.x_pu
    v_mag, dv, gradient, weighted = _losses(branches, feeder.shunt_kw, voltage, sensitivities)
    loadings = _loadings(feeder, voltage, sensitivities) if len(feeder.rated_branches) else None
    return LinearModel(dispatch, v_mag, dv, gradient, weighted.T.dot(weighted), loadings)


@compiled
def _losses(
    branches: tuple[IntArray, IntArray, FloatArray, FloatArray, FloatArray],
    shunt_kw: FloatArray,
    voltage: ComplexArray,
    sensitivities: FloatArray,
) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
    """|V|, ∂|V|/∂u, the losses' gradient, and a matrix W for which WᵀW is their curvature.

    Losses are Σ r |I|², so the gradient is 2 Σ r Re(I* ∂I/∂u), plus that of the shunts. The
    curvature is Gauss-Newton's, 2 Σ r Re(∂I/∂u* ∂I/∂u).
    """
    from_bus, to_bus, ratio, r_pu, x_pu = branches
    columns = sensitivities.shape[1]
    dv, gradient = np.zeros((len(voltage), columns)), np.zeros(columns)
    v_mag, weighted = np.zeros(len(voltage)), np.zeros((2 * len(r_pu), columns))
    for bus in range(len(voltage)):
        v_mag[bus] = magnitude(voltage[bus])
        by_shunt = 2 * shunt_kw[bus] * v_mag[bus]
        for k in range(columns):
            dv[bus, k] = sensitivities[2 * bus + 1, k]
            gradient[k] += by_shunt * dv[bus, k]
    for branch in range(len(r_pu)):
        i, j, r, x = from_bus[branch], to_bus[branch], r_pu[branch], x_pu[branch]
        series = complex(r, -x) * (np.sqrt(2 * BASE_KVA * max(r, 0.0)) / (r * r + x * x))
        near, far = series * ratio[branch] * voltage[i], series * voltage[j]
        current, per_near, per_far = near - far, 1 / v_mag[i], 1 / v_mag[j]
        for k in range(columns):
            change = near * complex(dv[i, k] * per_near, sensitivities[2 * i, k])
            change -= far * complex(dv[j, k] * per_far, sensitivities[2 * j, k])
            weighted[2 * branch, k], weighted[2 * branch + 1, k] = change.real, change.imag
            gradient[k] += current.real * change.real + current.imag * change.imag
    return v_mag, dv, gradient, weighted


def _loadings(feeder: Feeder, voltage: ComplexArray, sensitivities: FloatArray) -> Loadings:
    """Linearise loading = |I| / the rated current, as a state's `loading_pct` has it."""
    rated = feeder.rated_branches
    v_mag, near, far = np.abs(voltage), feeder.from_bus[rated], feeder.to_bus[rated]
    series, ratio = 1 / (feeder.r_pu + 1j * feeder.x_pu)[rated], feeder.ratio[rated]
    dvoltage = voltage[:, None] * (sensitivities[1::2] / v_mag[:, None] + 1j * sensitivities[0::2])
    current = series * (ratio * voltage[near] - voltage[far])
    dcurrent = series[:, None] * (ratio[:, None] * dvoltage[near] - dvoltage[far])
    per_current = BASE_KVA * np.maximum(ratio, 1.0) / feeder.rating_kva[rated]
    slopes = (per_current * np.exp(-1j * np.angle(current)))[:, None] * dcurrent
    carries = BASE_KVA * np.abs(dcurrent[:, : sensitivities.shape[1] // 2]) > CARRIED_SHARE
    return Loadings(rated, per_current * np.abs(current), slopes.real.copy(), slopes.imag, carries)
