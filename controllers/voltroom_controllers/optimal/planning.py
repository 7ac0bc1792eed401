"""The plants' optimum: the zones' QP, shared out among their plants."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from voltroom_controllers.optimal.capability import Capability
from voltroom_controllers.optimal.linear_model import LinearModel
from voltroom_controllers.optimal.problem import FleetProblem, Solution
from voltroom_controllers.optimal.qp_inputs import QpInputs
from voltroom_controllers.optimal.zones import Zones
from voltroom_simulator.base.arrays import BoolArray, FloatArray, IntArray, compiled
from voltroom_simulator.devices.inverter.response import rest_of_circle
from voltroom_simulator.model.model import Model
from voltroom_simulator.scenario.controller import ControllerSettings


class Plan(NamedTuple):
    """Arrays are by plant; `task` and `solution` are by zone."""

    offered_kw: FloatArray  # the sun that was planned for
    free: BoolArray  # the others stay as they are
    p_kw: FloatArray
    q_kvar: FloatArray
    task: QpInputs
    solution: Solution

    @property
    def full_branches(self) -> IntArray:
        """Those of the outlook's rated branches that the plan takes to their rating."""
        loadings = self.task.outlook.moved_to(self.solution.dispatch).loadings
        return np.flatnonzero(loadings.now > 0.998 if loadings else [])


class Planner:
    def __init__(self, model: Model, zones: Zones, settings: ControllerSettings) -> None:
        self._zones, self._problem = zones, FleetProblem(model, settings)

    def plan(
        self,
        outlook: LinearModel,
        start: FloatArray,
        offered_kw: FloatArray,
        free: BoolArray,
        band_pu: tuple[float, float],
    ) -> Plan:
        """`outlook` is taken at the plants' dispatch `start`."""
        zones, plants = self._zones, self._zones.plants
        if zones.are_plants:
            acting, task = free, QpInputs(outlook, plants, offered_kw, free, band_pu)
        else:
            # A zone stands for its free plants, or for all of them if none is free.
            free_zones = zones.total(free.astype(np.float64)) > 0
            acting = free | ~free_zones[zones.of]
            task = QpInputs(
                replace(outlook, dispatch=zones.total_dispatch(np.tile(acting, 2) * start)),
                Capability(*(zones.total(acting * rating) for rating in plants)),
                zones.total(acting * offered_kw),
                free_zones,
                band_pu,
            )
        solution = self._problem.solve(task)
        dispatch = zones.spread(solution.dispatch, offered_kw, acting)
        p_kw, q_kvar = _within_circles(dispatch, start, offered_kw, free, *plants)
        return Plan(offered_kw, free, p_kw, q_kvar, task, solution)


@compiled
def _within_circles(
    dispatch: FloatArray,
    start: FloatArray,
    offered_kw: FloatArray,
    free: BoolArray,
    rated_kw: FloatArray,
    rated_kva: FloatArray,
    q_max_kvar: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """The QP's tangents lie a little outside the circles. Real power makes up the difference."""
    count = len(free)
    p_kw, q_kvar = np.zeros(count), np.zeros(count)
    for k in range(count):
        p_kw[k], q_kvar[k] = start[k], start[count + k]
        if free[k]:
            q_kvar[k] = min(max(dispatch[count + k], -q_max_kvar[k]), q_max_kvar[k])
            most_kw = min(offered_kw[k], rest_of_circle(rated_kva[k], q_kvar[k]))
            is_cut = dispatch[k] <= most_kw - 1e-5 * rated_kw[k]
            p_kw[k] = max(dispatch[k], 0.0) if is_cut else most_kw
    return p_kw, q_kvar
