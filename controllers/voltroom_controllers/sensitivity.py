"""The closed-form law for the Q that flattens the voltage (Eth 2014), one plant at a time."""

import numpy as np

from voltroom_controllers.network_copy import (
    NetworkCopy,
    measured_voltages,
    without_de_energised_buses,
)
from voltroom_controllers.regulated_levels import RegulatedLevels
from voltroom_simulator.base.arrays import FloatArray, has_missing
from voltroom_simulator.base.errors import NoSolutionError
from voltroom_simulator.model.commands import Commands, SetpointArrays, plain_rows
from voltroom_simulator.model.model import Model
from voltroom_simulator.model.state import State
from voltroom_simulator.solvers.powerflow.solver import voltage_sensitivities

MARGIN_PU = 1e-4
"""The law aims this far inside the band, so that rounding leaves no bus outside. A judgement."""

_NO_INFLUENCE_PU_PER_KVAR = 1e-13
"""A smaller sensitivity is rounding error: 100 Mvar would move the bus by 1e-8 pu."""

_BISECTIONS = 30
"""Enough to find the curtailment to 1e-9 of the plant's power."""


def best_q_change_kvar(error_pu: FloatArray, dv_dq: FloatArray) -> float:
    """The change of one plant's Q that minimises Σ e², where e = |V| − 1 pu.

        ΔQ = − Σ e K / Σ K²      kvar, with K = ∂|V|/∂Q in pu per kvar

    Source: Eth 2014, sections 3.2 and 3.3.
    """
    return -float(error_pu @ dv_dq) / float(dv_dq @ dv_dq)


class SensitivityController:
    """The `sensitivity` controller, which applies `best_q_change_kvar` to each plant in turn.

    Each ΔQ is clipped to what keeps every bus in band, and then to the inverter's capability. If a
    bus is still too high after the last plant, P is curtailed by the least amount that corrects it.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self._network = NetworkCopy(model)
        self._plants = np.flatnonzero(model.plants.controlled)
        self._levels = RegulatedLevels(model.feeder)

    def decide(self, state: State) -> SetpointArrays:
        if not len(self._plants):
            return SetpointArrays()
        state = without_de_energised_buses(state, self._model)
        needed = (
            state.v_pu,
            state.angle_deg,
            state.load_kw,
            state.load_kvar,
            state.p_kw,
            state.q_kvar,
        )
        if any(map(has_missing, needed)):
            raise NoSolutionError("its law needs every measurement, and some are missing")
        plan = _Plan(self._model, state, self._plants.tolist(), *self._sensitivities(state))
        for column in range(len(self._plants)):
            plan.choose_q(column, self._levels)
        # Real power goes only after every plant has given its Q, and first where it helps most.
        plan.curtail()
        return plan.setpoints()

    def _sensitivities(self, state: State) -> tuple[FloatArray, FloatArray]:
        if given := self._model.linearised:
            columns = given.columns_of(self._plants)
            return given.dv_dp[:, columns], given.dv_dq[:, columns]
        return voltage_sensitivities(
            self._network.flow(state),
            measured_voltages(state),
            self._network.nominal_load_kva(state),
            self._model.plants.bus[self._plants],
        )


class _Plan:
    """The plants' next P and Q, and the voltages that the linear model expects of them."""

    def __init__(
        self, model: Model, state: State, plants: list[int], dv_dp: FloatArray, dv_dq: FloatArray
    ) -> None:
        self._ratings, self._plants = model.plants, plants
        self._low_pu, self._high_pu = model.band_pu
        self._dv_dp, self._dv_dq = dv_dp, dv_dq
        self._available_kw = state.available_kw[plants]
        # Start from no curtailment. That is the only ΔP which the measured voltages lack.
        self._p_kw, self._q_kvar = self._available_kw.copy(), state.q_kvar[plants]
        self._v_pu = state.v_pu + self._dv_dp @ (self._p_kw - state.p_kw[plants])

    def choose_q(self, k: int, levels: RegulatedLevels) -> None:
        """Apply the law to plant `k`, within the band and its capability."""
        dv_dq, v_pu = self._dv_dq[:, k], self._v_pu
        influenced = dv_dq > _NO_INFLUENCE_PU_PER_KVAR
        if not influenced.any():  # a plant on the source bus
            self._move(k, self._p_kw[k], 0.0)
            return
        change_kvar = best_q_change_kvar(v_pu - 1, levels.removed_from(dv_dq))
        v_pu, dv_dq = v_pu[influenced], dv_dq[influenced]
        least_kvar = (self._low_pu + MARGIN_PU - v_pu) / dv_dq
        most_kvar = (self._high_pu - MARGIN_PU - v_pu) / dv_dq
        change_kvar = min(max(change_kvar, least_kvar.max()), most_kvar.min())
        # If no Q keeps every bus in band, at least push none out at the bottom.
        change_kvar = max(change_kvar, min(least_kvar.max(), 0.0))
        capability_kvar = self._capability_kvar(k, self._p_kw[k])
        self._move(
            k,
            self._p_kw[k],
            min(max(self._q_kvar[k] + change_kvar, -capability_kvar), capability_kvar),
        )

    def curtail(self) -> None:
        """Curtail the plant that moves the highest bus most, and repeat until none is too high."""
        # If some bus is too high with no PV at all, going below that one only wastes energy.
        with_no_pv_pu = self._v_pu - self._dv_dp @ self._p_kw
        ceiling_pu = max(self._high_pu - MARGIN_PU, with_no_pv_pu.max())
        untried = np.ones(len(self._plants), np.bool_)
        while untried.any():
            excess_pu = self._v_pu - ceiling_pu
            worst = int(np.argmax(excess_pu))
            influence = np.where(untried, self._dv_dp[worst], 0.0)
            k = int(np.argmax(influence))
            if excess_pu[worst] < 1e-9 or influence[k] <= 0:
                return
            untried[k] = False
            self._curtail_plant(k, worst, excess_pu[worst])

    def _curtail_plant(self, k: int, bus: int, excess_pu: float) -> None:
        """Give up the least P that, with the Q it frees, brings `bus` down to the limit."""
        p_kw, q_kvar = self._p_kw[k], self._q_kvar[k]
        at_capability = q_kvar <= -self._capability_kvar(k, p_kw) + 1e-6

        def q_at(new_p_kw: float) -> float:
            return -self._capability_kvar(k, new_p_kw) if at_capability else float(q_kvar)

        low_kw, high_kw = 0.0, p_kw
        for _ in range(_BISECTIONS):
            middle_kw = (low_kw + high_kw) / 2
            drop_pu = self._dv_dp[bus, k] * (p_kw - middle_kw)
            drop_pu += self._dv_dq[bus, k] * (q_kvar - q_at(middle_kw))
            if drop_pu >= excess_pu:
                low_kw = middle_kw
            else:
                high_kw = middle_kw
        self._move(k, low_kw, q_at(low_kw))

    def setpoints(self) -> SetpointArrays:
        limit_kw = np.where(self._p_kw < self._available_kw, self._p_kw, np.inf)
        rows = plain_rows(self._q_kvar, limit_kw)
        return SetpointArrays({"pv": Commands(self._ratings.ids, np.array(self._plants), rows)})

    def _capability_kvar(self, k: int, p_kw: float) -> float:
        return self._ratings.q_capability_kvar(self._plants[k], p_kw)

    def _move(self, k: int, p_kw: float, q_kvar: float) -> None:
        """Set a plant's P and Q, and update the expected voltages."""
        self._v_pu += self._dv_dp[:, k] * (p_kw - self._p_kw[k])
        self._v_pu += self._dv_dq[:, k] * (q_kvar - self._q_kvar[k])
        self._p_kw[k], self._q_kvar[k] = p_kw, q_kvar
