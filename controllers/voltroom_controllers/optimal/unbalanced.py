"""The linear model of an unbalanced feeder, from the sensitivities in its model message."""

import numpy as np

from voltroom_controllers.optimal.linear_model import CARRIED_SHARE, LinearModel, Loadings
from voltroom_controllers.optimal.zones import Zones
from voltroom_simulator.base.arrays import FloatArray, complex_of
from voltroom_simulator.model.model import Linearised, Model
from voltroom_simulator.model.state import State

_WATCHED_LOADING = 0.95
"""A branch is left out until the plants' whole kVA, added to its flow, would load it this much."""


class PublishedSensitivities:
    """Linear models about measured voltages and flows. It follows the model's renewals."""

    def __init__(self, model: Model, zones: Zones) -> None:
        self._model, self._zones = model, zones
        self._given: Linearised | None = None

    def at(self, dispatch: FloatArray, v_pu: FloatArray) -> LinearModel:
        """The linear model at a dispatch and its measured voltages."""
        if self._model.linearised and self._model.linearised is not self._given:
            self._take(self._model.linearised)
        gradient = self._gradient + self._curvature @ (dispatch - self._point)
        return LinearModel(dispatch, v_pu, self._dv, gradient, self._curvature)

    def loadings(self, state: State, present: FloatArray, planned: FloatArray) -> Loadings | None:
        """Linearise loading = |S| / (V × rating) at `planned`. S is a conductor's complex power.

        A branch that the load alone overloads is only to be made no worse than that, since the
        plants cannot relieve it without sun.
        """
        if state.branch_kva is None or not len(self._branches):
            return None
        branches, dflow = self._branches, self._dflow
        now_kva = np.nan_to_num(state.branch_kva[branches])
        per_kva = self._per_kva / np.fmax(state.v_pu[self._sending_bus], 0.5)
        self._is_watched |= (np.abs(now_kva) + self._most_kva) * per_kva > _WATCHED_LOADING
        if not len(watched := np.flatnonzero(self._is_watched)):
            return None
        dflow, per_kva = dflow[watched], per_kva[watched]
        load_kva = now_kva[watched] - dflow @ present
        per_kva /= np.maximum(np.abs(load_kva) * per_kva / 0.99, 1.0)
        flow_kva = load_kva + dflow @ planned
        slopes = (per_kva * np.exp(-1j * np.angle(flow_kva)))[:, None] * dflow
        carries = np.abs(dflow[:, : self._zones.count]) > CARRIED_SHARE
        loading = per_kva * np.abs(flow_kva)
        return Loadings(branches[watched], loading, slopes.real.copy(), slopes.imag, carries)

    def _take(self, given: Linearised) -> None:
        self._given, zones, feeder = given, self._zones, self._model.feeder
        self._dv = np.ascontiguousarray(zones.merged(np.hstack([given.dv_dp, given.dv_dq])))
        self._point = zones.total_dispatch(np.concatenate([given.p_kw, given.q_kvar]))
        self._gradient = zones.merged(np.concatenate([given.dloss_dp, given.dloss_dq]))
        # ∂V/∂P between two plants is the resistance that they share, which is half this curvature.
        shared = zones.merged(np.tile(self._dv[zones.buses, : zones.count].T, 2))[:, : zones.count]
        values, vectors = np.linalg.eigh(shared + shared.T)
        block = (vectors * np.maximum(values, 1e-3 * values.max(initial=0.0))) @ vectors.T
        self._curvature = np.kron(np.eye(2), block)

        self._branches, self._is_watched = given.branches, np.zeros(len(given.branches), np.bool_)
        if len(given.branches):
            # A kvar takes the path of a kW, turned by 90°.
            by_kw = complex_of(given.dflow_kw_dp, given.dflow_kvar_dp)
            self._dflow = zones.merged(np.hstack([by_kw, 1j * by_kw]))
            self._most_kva = np.abs(by_kw) @ given.by_column(zones.plants.rated_kva)
            self._per_kva = 1 / feeder.rating_kva[given.branches]
            self._sending_bus = feeder.from_bus[given.branches]
