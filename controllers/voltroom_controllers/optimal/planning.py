"""The plants' optimum: the zones' QP, shared out among their plants."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from voltroom_controllers.optimal.capability import Capability
from voltroom_controllers.optimal.outlook import Outlook
from voltroom_controllers.optimal.problem import FleetProblem, Solution, Task
from voltroom_controllers.optimal.zones import Zones
from voltroom_simulator.arrays import BoolArray, FloatArray
from voltroom_simulator.model import Model
from voltroom_simulator.regulation import devices_of
from voltroom_simulator.scenario.controller import ControllerSettings


class Plan(NamedTuple):
    """Arrays are by plant; `task` and `solution` are by zone."""

    offered_kw: FloatArray  # the sun that was planned for
    free: BoolArray  # the others stay as they are
    p_kw: FloatArray
    q_kvar: FloatArray
    least_loss_q_kvar: FloatArray  # were there no limit to the voltage
    task: Task
    solution: Solution


class Planner:
    def __init__(self, model: Model, zones: Zones, settings: ControllerSettings) -> None:
        self._zones = zones
        self._problem = FleetProblem(settings, float(model.plants.rated_kva.sum()))
        devices = devices_of(model.feeder)
        self._devices = (
            np.array([device.measured_bus for device in devices], np.int64),
            np.array([device.settings.rest_band_pu for device in devices]),
        )

    def plan(
        self,
        outlook: Outlook,
        start: FloatArray,
        offered_kw: FloatArray,
        free: BoolArray,
        band_pu: tuple[float, float],
    ) -> Plan:
        """`outlook` is taken at the plants' dispatch `start`."""
        zones, plants, count = self._zones, self._zones.plants, len(free)
        if zones.are_plants:
            acting, task = free, Task(outlook, plants, offered_kw, free, band_pu, *self._devices)
        else:
            # A zone stands for its free plants, or for all of them if none is free.
            free_zones = zones.total(1.0 * free) > 0
            acting = free | ~free_zones[zones.of]
            task = Task(
                replace(outlook, dispatch=zones.total_dispatch(np.tile(acting, 2) * start)),
                Capability(*(zones.total(acting * rating) for rating in plants)),
                zones.total(acting * offered_kw),
                free_zones,
                band_pu,
                *self._devices,
            )
        solution = self._problem.solve(task)
        dispatch = zones.spread(solution.dispatch, offered_kw, acting)

        # The QP's tangents lie a little outside the circles. Real power makes up the difference.
        q_kvar = np.minimum(np.maximum(dispatch[count:], -plants.q_max_kvar), plants.q_max_kvar)
        most_kw = np.minimum(offered_kw, plants.rest_of_circle(q_kvar))
        uncut = dispatch[:count] > most_kw - 1e-5 * plants.rated_kw
        p_kw = np.where(uncut, most_kw, np.maximum(dispatch[:count], 0.0))
        return Plan(
            offered_kw,
            free,
            np.where(free, p_kw, start[:count]),
            np.where(free, q_kvar, start[count:]),
            _least_loss_q_kvar(outlook)[zones.of] * zones.shares[count:],
            task,
            solution,
        )


def _least_loss_q_kvar(outlook: Outlook) -> FloatArray:
    count = len(outlook.dispatch) // 2
    curvature = outlook.loss_curvature[count:, count:]
    ridge = np.diag(1e-2 * curvature.diagonal() + 1e-15)
    slope_at_zero = outlook.loss_gradient[count:] - curvature @ outlook.dispatch[count:]
    return -np.linalg.solve(curvature + ridge, slope_at_zero)
