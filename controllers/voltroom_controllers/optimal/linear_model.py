"""What the feeder would do near a planned operating point: the linear model that the QP uses."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from voltroom_controllers.optimal.zones import Zones
from voltroom_simulator.base.arrays import BoolArray, ComplexArray, FloatArray, IntArray, compiled
from voltroom_simulator.model.model import Linearised
from voltroom_simulator.network.feeder import BASE_KVA, Feeder
from voltroom_simulator.solvers.powerflow.solver import PowerFlow
from voltroom_simulator.solvers.powerflow.sweep import magnitude


class Loadings(NamedTuple):
    """Of the branches that have a rating, at which the loading is 1."""

    branches: IntArray
    now: FloatArray
    slopes: FloatArray  # [branch, dispatch]
    turning: FloatArray  # the same across the current
    carries: BoolArray  # [branch, zone]


@dataclass(slots=True)
class LinearModel:
    """A dispatch is every zone's P in kW, then every zone's Q in kvar."""

    dispatch: FloatArray
    v_pu: FloatArray
    dv: FloatArray  # [bus, dispatch]
    loss_gradient: FloatArray
    loss_curvature: FloatArray
    loadings: Loadings | None = None

    def voltages_at(self, dispatch: FloatArray) -> FloatArray:
        return self.v_pu + self.dv @ (dispatch - self.dispatch)

    def moved_to(self, dispatch: FloatArray) -> "LinearModel":
        change, loadings = dispatch - self.dispatch, self.loadings
        return replace(
            self,
            dispatch=dispatch,
            v_pu=self.voltages_at(dispatch),
            loss_gradient=self.loss_gradient + self.loss_curvature @ change,
            loadings=loadings and loadings._replace(now=loadings.now + loadings.slopes @ change),
        )


def from_jacobian(
    flow: PowerFlow,
    voltage: ComplexArray,
    load_kva: ComplexArray,
    zones: Zones,
    dispatch: FloatArray,
) -> LinearModel:
    """The outlook at `voltage`, which is the power flow of `dispatch`."""
    feeder, size = flow.feeder, np.abs(voltage)
    solved = flow.sensitivities(voltage, load_kva, zones.injections_pu)
    branches = feeder.from_bus, feeder.to_bus, feeder.ratio, feeder.r_pu, feeder.x_pu
    dv, gradient, weighted = _losses(*branches, feeder.shunt_kw, voltage, solved)
    loadings = _loadings(feeder, voltage, solved) if len(feeder.rated_branches) else None
    return LinearModel(dispatch, size, dv, gradient, weighted.T.dot(weighted), loadings)


@compiled
def _losses(
    from_bus: IntArray,
    to_bus: IntArray,
    ratio: FloatArray,
    r_pu: FloatArray,
    x_pu: FloatArray,
    shunt_kw: FloatArray,
    voltage: ComplexArray,
    solved: FloatArray,
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """∂|V|, the losses' slope, and a matrix whose Gram matrix is their curvature.

    Losses are Σ r |I|², so the currents' sensitivities give both.
    """
    columns = solved.shape[1]
    dv, gradient = np.zeros((len(voltage), columns)), np.zeros(columns)
    weighted = np.zeros((2 * len(r_pu), columns))
    for bus in range(len(voltage)):
        by_shunt = 2 * shunt_kw[bus] * magnitude(voltage[bus])
        for k in range(columns):
            dv[bus, k] = solved[2 * bus + 1, k]
            gradient[k] += by_shunt * dv[bus, k]
    for branch in range(len(r_pu)):
        i, j, r, x = from_bus[branch], to_bus[branch], r_pu[branch], x_pu[branch]
        series = complex(r, -x) * (np.sqrt(2 * BASE_KVA * max(r, 0.0)) / (r * r + x * x))
        near, far = series * ratio[branch] * voltage[i], series * voltage[j]
        current, per_near, per_far = (
            near - far,
            1 / magnitude(voltage[i]),
            1 / magnitude(voltage[j]),
        )
        for k in range(columns):
            change = near * complex(dv[i, k] * per_near, solved[2 * i, k])
            change -= far * complex(dv[j, k] * per_far, solved[2 * j, k])
            weighted[2 * branch, k], weighted[2 * branch + 1, k] = change.real, change.imag
            gradient[k] += current.real * change.real + current.imag * change.imag
    return dv, gradient, weighted


def _loadings(feeder: Feeder, voltage: ComplexArray, solved: FloatArray) -> Loadings:
    rated = feeder.rated_branches
    size, near, far = np.abs(voltage), feeder.from_bus[rated], feeder.to_bus[rated]
    series, ratio = 1 / (feeder.r_pu + 1j * feeder.x_pu)[rated], feeder.ratio[rated]
    dvoltage = voltage[:, None] * (solved[1::2] / size[:, None] + 1j * solved[0::2])
    current = series * (ratio * voltage[near] - voltage[far])
    dcurrent = series[:, None] * (ratio[:, None] * dvoltage[near] - dvoltage[far])
    # Above 1 pu the power reaches a rating first, and below it the current does.
    terminal_pu = np.maximum(np.maximum(size[near], size[far]), 1.0)
    per_current = BASE_KVA * terminal_pu / feeder.rating_kva[rated]
    slopes = (per_current * np.exp(-1j * np.angle(current)))[:, None] * dcurrent
    carries = BASE_KVA * np.abs(dcurrent[:, : solved.shape[1] // 2]) > 0.2
    return Loadings(rated, per_current * np.abs(current), slopes.real.copy(), slopes.imag, carries)


class PublishedOutlooks:
    """Outlooks from the sensitivities that an unbalanced feeder's model message carries."""

    def __init__(self, given: Linearised, zones: Zones) -> None:
        self._dv = np.ascontiguousarray(zones.merged(np.hstack([given.dv_dp, given.dv_dq])))
        self._point = zones.total_dispatch(np.concatenate([given.p_kw, given.q_kvar]))
        self._gradient = zones.merged(np.concatenate([given.dloss_dp, given.dloss_dq]))
        # ∂V/∂P between two plants is the resistance that they share, which is half this curvature.
        shared = zones.merged(np.tile(self._dv[zones.buses, : zones.count].T, 2))[:, : zones.count]
        values, vectors = np.linalg.eigh(shared + shared.T)
        block = (vectors * np.maximum(values, 1e-3 * values.max(initial=0.0))) @ vectors.T
        self._curvature = np.kron(np.eye(2), block)

    def at(self, dispatch: FloatArray, v_pu: FloatArray) -> LinearModel:
        gradient = self._gradient + self._curvature @ (dispatch - self._point)
        return LinearModel(dispatch, v_pu, self._dv, gradient, self._curvature)
