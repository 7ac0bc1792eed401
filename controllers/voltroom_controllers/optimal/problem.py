"""Solving the QP over every zone's P and Q, each time from the last answer."""

from typing import NamedTuple

import daqp
import numpy as np

from voltroom_controllers.optimal import limits
from voltroom_controllers.optimal.objective import cheapen_taps, cost
from voltroom_controllers.optimal.qp_inputs import HIGH, LOW, PER_PU, SLACKS, QpInputs
from voltroom_controllers.regulated_levels import RegulatedLevels
from voltroom_simulator.base.arrays import FloatArray, compiled
from voltroom_simulator.base.errors import NoSolutionError
from voltroom_simulator.devices.regulation import devices_of
from voltroom_simulator.model.model import Model
from voltroom_simulator.scenario.controller import ControllerSettings

_ALL_BUSES_UP_TO = 150
_BUSES_PER_ROUND = 30
_MOST_WATCHED = 600
_MOST_ROUNDS = 8


class Solution(NamedTuple):
    dispatch: FloatArray
    v_pu: FloatArray
    slack: FloatArray  # by kind, in pu or in shares of a rating


class FleetProblem:
    def __init__(self, model: Model, settings: ControllerSettings) -> None:
        self._settings, self._unit_kva = settings, float(model.plants.rated_kva.sum())
        buses, devices = len(model.feeder.bus_ids), devices_of(model.feeder)
        self._watched = np.arange(buses if buses <= _ALL_BUSES_UP_TO else 0)  # rows of the QP
        self._devices = (
            np.array([device.measured_bus for device in devices], np.int64),
            np.array([device.settings.rest_band_pu for device in devices]),
        )
        self._levels = RegulatedLevels(model.feeder)
        # A regulator that aims above the band takes back, tap by tap, all that the plants gain.
        self._taps_help = bool(devices) and model.feeder.highest_held_pu <= model.band_pu[1]
        self._multipliers: FloatArray | None = None

    def solve(self, task: QpInputs) -> Solution:
        outlook, unit_kva, (low_pu, high_pu) = task.outlook, self._unit_kva, task.band_pu
        hessian, gradient = cost(task, self._settings, self._levels, unit_kva)
        if self._taps_help:
            cheapen_taps(hessian, gradient)
        voltages = outlook.dv, outlook.v_pu, low_pu, high_pu
        plants = outlook.dispatch, task.offered_kw, task.free, *task.capability[1:], unit_kva
        others = limits.of_ratings(task, unit_kva)
        others += limits.of_devices(task, *self._devices, unit_kva)
        # On a large feeder few buses ever bind, so a bus joins when a solution puts it outside.
        for _ in range(_MOST_ROUNDS):
            given = *voltages, self._watched, *plants
            rows, upper, lower = limits.of_voltages_and_plants(*given)
            for more_rows, most in others:
                rows, upper = np.concatenate([rows, more_rows]), np.concatenate([upper, most])
                lower = np.concatenate([lower, np.full(len(most), -limits.NO_LIMIT)])
            found = self._run(hessian, gradient, rows, upper, lower)
            now = outlook.dispatch, outlook.v_pu, outlook.dv
            dispatch, v_pu, slack = _outcome(found, unit_kva, *now)
            is_whole = len(v_pu) <= _ALL_BUSES_UP_TO
            if is_whole or not self._watch_more(v_pu, low_pu - slack[LOW], high_pu + slack[HIGH]):
                break
        return Solution(dispatch, v_pu, slack)

    def _run(
        self,
        hessian: FloatArray,
        gradient: FloatArray,
        rows: FloatArray,
        upper: FloatArray,
        lower: FloatArray,
    ) -> FloatArray:
        """Start from the limits that bound last time, and from none if that fails."""
        warm = self._multipliers is not None and len(self._multipliers) == len(upper)
        for start in (self._multipliers, None) if warm else (None,):
            sense = np.zeros(len(upper), np.int32)
            found, _, status, info = daqp.solve(
                hessian, gradient, rows, upper, lower, sense, dual_start=start, iter_limit=20_000
            )
            if status > 0:
                self._multipliers = info["lam"]
                return found
        raise NoSolutionError(f"the QP solver stopped with status {status}")

    def _watch_more(self, v_pu: FloatArray, low_pu: float, high_pu: float) -> bool:
        outside_pu = np.maximum(v_pu - high_pu, low_pu - v_pu)
        outside_pu[self._watched] = 0.0
        outside = np.flatnonzero(outside_pu > 2e-5)
        if not len(outside):
            return False
        # The worst, and a spread of the rest: neighbours of the worst would add nothing.
        ranked = outside[np.argsort(-outside_pu[outside])]
        joining = ranked[:: max(1, len(ranked) // _BUSES_PER_ROUND)]
        kept = self._watched[-_MOST_WATCHED:]
        self._watched = np.concatenate([kept, joining])
        return True


@compiled
def _outcome(
    found: FloatArray, unit_kva: float, dispatch: FloatArray, v_pu: FloatArray, dv: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The QP's variables as a `Solution`'s fields."""
    new_dispatch, new_v_pu, slack = np.zeros(len(dispatch)), np.zeros(len(v_pu)), np.zeros(SLACKS)
    for k in range(len(dispatch)):
        new_dispatch[k] = dispatch[k] + unit_kva * found[k]
    for bus in range(len(v_pu)):
        change_pu = 0.0
        for k in range(len(dispatch)):
            change_pu += dv[bus, k] * found[k]
        new_v_pu[bus] = v_pu[bus] + unit_kva * change_pu
    for kind in range(SLACKS):
        slack[kind] = found[len(dispatch) + kind] / PER_PU
    return new_dispatch, new_v_pu, slack
