"""What the feeder would do near a planned operating point: the linear model that the QP uses."""

from dataclasses import dataclass, field, replace

import numpy as np

from voltroom_controllers.optimal.zones import Zones
from voltroom_simulator.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from voltroom_simulator.feeder.network import BASE_KVA
from voltroom_simulator.model import Linearised
from voltroom_simulator.powerflow.demand import load_slope
from voltroom_simulator.powerflow.solver import PowerFlow


@dataclass
class Outlook:
    """A dispatch is every zone's P in kW, then every zone's Q in kvar."""

    dispatch: FloatArray
    v_pu: FloatArray
    dv: FloatArray  # [bus, dispatch]
    loss_gradient: FloatArray
    loss_curvature: FloatArray
    rated_branches: IntArray = field(default_factory=lambda: np.empty(0, np.int64))
    loading: FloatArray = field(default_factory=lambda: np.empty(0))  # 1 at the rating
    dloading: FloatArray = field(default_factory=lambda: np.empty((0, 0)))
    dturning: FloatArray = field(default_factory=lambda: np.empty((0, 0)))  # across the current
    carries: BoolArray = field(default_factory=lambda: np.empty((0, 0), np.bool_))  # a zone's power

    def voltages_at(self, dispatch: FloatArray) -> FloatArray:
        return self.v_pu + self.dv @ (dispatch - self.dispatch)

    def loading_at(self, dispatch: FloatArray) -> FloatArray:
        if not len(self.loading):
            return self.loading
        return self.loading + self.dloading @ (dispatch - self.dispatch)

    def moved_to(self, dispatch: FloatArray) -> "Outlook":
        change = dispatch - self.dispatch
        return replace(
            self,
            dispatch=dispatch,
            v_pu=self.voltages_at(dispatch),
            loss_gradient=self.loss_gradient + self.loss_curvature @ change,
            loading=self.loading_at(dispatch),
        )


def from_jacobian(
    flow: PowerFlow,
    voltage: ComplexArray,
    load_kva: ComplexArray,
    zones: Zones,
    dispatch: FloatArray,
) -> Outlook:
    """The outlook at `voltage`, which is the power flow of `dispatch`."""
    feeder, size = flow.feeder, np.abs(voltage)
    factors = flow.jacobian.factorise(voltage, load_slope(size, load_kva, flow.weights))
    injections = np.zeros((2 * len(voltage), len(dispatch)), order="F")
    rows = np.concatenate([2 * zones.buses, 2 * zones.buses + 1])
    np.add.at(injections, (rows, zones.columns), zones.shares / BASE_KVA)
    injections[2 * feeder.source : 2 * feeder.source + 2] = 0.0
    solved = np.ascontiguousarray(factors.solve(injections))
    dangle, dv = solved[0::2], solved[1::2]

    # Losses are Σ r |I|², so the currents' sensitivities give both their slope and their curvature.
    dvoltage = voltage[:, None] * (dv / size[:, None] + 1j * dangle)
    series = 1 / (feeder.r_pu + 1j * feeder.x_pu)
    near, far = feeder.from_bus, feeder.to_bus
    current = series * (feeder.ratio * voltage[near] - voltage[far])
    dcurrent = series[:, None] * (feeder.ratio[:, None] * dvoltage[near] - dvoltage[far])
    root_r = np.sqrt(2 * BASE_KVA * feeder.r_pu)
    weighted = root_r[:, None] * dcurrent
    stacked = np.concatenate([weighted.real, weighted.imag])
    gradient = (root_r * current.conj() @ weighted).real + (2 * feeder.shunt_kw * size) @ dv
    outlook = Outlook(dispatch, size, dv, gradient, stacked.T @ stacked)

    if len(rated := np.flatnonzero(feeder.rating_kva < np.inf)):
        # Above 1 pu the power reaches a rating first, and below it the current does.
        terminal_pu = np.maximum(np.maximum(size[near[rated]], size[far[rated]]), 1.0)
        per_current = BASE_KVA * terminal_pu / feeder.rating_kva[rated]
        along = np.exp(-1j * np.angle(current[rated]))
        outlook.rated_branches = rated
        outlook.loading = per_current * np.abs(current[rated])
        slopes = (per_current * along)[:, None] * dcurrent[rated]
        outlook.dloading, outlook.dturning = slopes.real, slopes.imag
        outlook.carries = BASE_KVA * np.abs(dcurrent[rated, : zones.count]) > 0.2
    return outlook


class PublishedOutlooks:
    """Outlooks from the sensitivities that an unbalanced feeder's model message carries."""

    def __init__(self, given: Linearised, zones: Zones) -> None:
        self._dv = zones.merged(np.hstack([given.dv_dp, given.dv_dq]))
        self._point = zones.total_dispatch(np.concatenate([given.p_kw, given.q_kvar]))
        self._gradient = zones.merged(np.concatenate([given.dloss_dp, given.dloss_dq]))
        # ∂V/∂P between two plants is the resistance that they share, which is half this curvature.
        shared = zones.merged(np.tile(self._dv[zones.buses, : zones.count].T, 2))[:, : zones.count]
        values, vectors = np.linalg.eigh(shared + shared.T)
        block = (vectors * np.maximum(values, 1e-3 * values.max(initial=0.0))) @ vectors.T
        self._curvature = np.kron(np.eye(2), block)

    def at(self, dispatch: FloatArray, v_pu: FloatArray) -> Outlook:
        gradient = self._gradient + self._curvature @ (dispatch - self._point)
        return Outlook(dispatch, v_pu, self._dv, gradient, self._curvature)
