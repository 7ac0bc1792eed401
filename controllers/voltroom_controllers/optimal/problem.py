"""The QP over every zone's P and Q.

Powers are in units of the fleet's kVA and voltages in hundredths of a pu, which keeps all the
numbers near 1. Each kind of limit has a slack, so that there is always an answer: the one that
breaks the limits least.
"""

from dataclasses import dataclass
from typing import NamedTuple

import daqp
import numpy as np

from voltroom_controllers.optimal.capability import Capability
from voltroom_controllers.optimal.outlook import Outlook
from voltroom_simulator.arrays import BoolArray, FloatArray, IntArray
from voltroom_simulator.errors import NoSolutionError
from voltroom_simulator.scenario.controller import ControllerSettings

_PER_PU = 100.0
# The slacks, and the price of a unit of each in units of curtailment. The band's is such that all
# the fleet's power is given up for 0.001 pu, and not for a bus that it can hardly move.
HIGH, LOW, OVERLOAD, DEVICES = range(4)
_SLACK_PRICES = np.array([10.0, 10.0, 10.0, 3.0])
_DEVIATION_WEIGHT = 1e-5  # small enough that flatness is never worth curtailing for
_FAIRNESS_WEIGHT = 1e4
_NO_LIMIT = 1e30
_ALL_BUSES_UP_TO = 150
_BUSES_PER_ROUND = 30
_MOST_WATCHED = 600
_MOST_ROUNDS = 8
_NEARLY_FULL = 0.9  # of a rating


@dataclass
class Task:
    outlook: Outlook
    capability: Capability
    offered_kw: FloatArray  # the sun to plan for
    free: BoolArray  # the others stay at the outlook's dispatch
    band_pu: tuple[float, float]
    device_buses: IntArray  # what tap changers and capacitors measure
    device_bands_pu: FloatArray  # [device, low or high]


class Solution(NamedTuple):
    dispatch: FloatArray
    v_pu: FloatArray
    slack: FloatArray  # by kind, in pu or in shares of a rating
    full_branches: IntArray  # those of the outlook's rated branches that are at their rating


class FleetProblem:
    def __init__(self, settings: ControllerSettings, fleet_kva: float) -> None:
        self._settings, self._unit_kva = settings, fleet_kva
        self._watched = np.empty(0, np.int64)  # the buses whose limits are rows of the QP
        self._multipliers: FloatArray | None = None

    def solve(self, task: Task) -> Solution:
        outlook, count = task.outlook, len(task.free)
        hessian, gradient = self._objective(task)
        lowest, highest = self._bounds(task)
        fixed_rows = [self._circle_rows(task), *self._rating_rows(task), *self._device_rows(task)]
        if len(outlook.v_pu) <= _ALL_BUSES_UP_TO:
            self._watched = np.arange(len(outlook.v_pu))
        # On a large feeder few buses ever bind, so a bus joins when a solution puts it outside.
        for _ in range(_MOST_ROUNDS):
            blocks = [*self._voltage_rows(task, self._watched, task.band_pu), *fixed_rows]
            rows = np.vstack([block for block, _ in blocks])
            upper = np.concatenate([highest, *(limit for _, limit in blocks)])
            lower = np.concatenate([lowest, np.full(len(rows), -_NO_LIMIT)])
            found = self._run(hessian, gradient, rows, upper, lower)
            dispatch = outlook.dispatch + self._unit_kva * found[: 2 * count]
            v_pu, slack = outlook.voltages_at(dispatch), found[2 * count :] / _PER_PU
            if not self._watch_more(
                v_pu, task.band_pu[0] - slack[LOW], task.band_pu[1] + slack[HIGH]
            ):
                break
        return Solution(dispatch, v_pu, slack, np.flatnonzero(outlook.loading_at(dispatch) > 0.998))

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
                return np.asarray(found)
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

    def _objective(self, task: Task) -> tuple[FloatArray, FloatArray]:
        outlook, count, unit_kva = task.outlook, len(task.free), self._unit_kva
        size = 2 * count + len(_SLACK_PRICES)
        hessian, gradient = np.zeros((size, size)), np.zeros(size)
        powers, real = slice(2 * count), slice(count)
        if self._settings.objective == "energy":
            hessian[powers, powers] = unit_kva * outlook.loss_curvature
            gradient[powers] = outlook.loss_gradient
        else:
            weight = 2 * _DEVIATION_WEIGHT * _PER_PU**2 / len(outlook.v_pu)
            hessian[powers, powers] = weight * unit_kva**2 * (outlook.dv.T @ outlook.dv)
            gradient[powers] = weight * unit_kva * ((outlook.v_pu - 1) @ outlook.dv)
        gradient[real] -= 1.0  # curtailment
        gradient[2 * count :] = _SLACK_PRICES

        # Terms that vanish once the dispatch rests: they keep the QP strictly convex, and give a
        # plant on its circle the curvature that the circle's tangent lacks.
        diagonal = np.ones(size)
        diagonal[powers] = 1e-4 * np.diag(hessian)[powers] + 1e-9
        diagonal[real] += 1e-2
        p_kw, q_kvar = outlook.dispatch[:count], outlook.dispatch[count:]
        rated_kva = task.capability.rated_kva
        trading = (p_kw < task.offered_kw - 1e-6) & (np.hypot(p_kw, q_kvar) > 0.999 * rated_kva)
        diagonal[count : 2 * count] += trading * 1.5 * unit_kva / rated_kva
        hessian[np.diag_indices(size)] += diagonal
        if len(full := np.flatnonzero(outlook.loading > _NEARLY_FULL)):
            # A rating is a circle too. Each zone is held by the fullest branch that carries it.
            fullness = outlook.carries[full] * outlook.loading[full, None]
            holding = full[np.unique(fullness.argmax(axis=0)[fullness.any(axis=0)])]
            turning = outlook.dturning[holding]
            per_kva = np.hypot(outlook.dloading[holding], turning).max(axis=1)
            hessian[powers, powers] += (2 * unit_kva / per_kva * turning.T) @ turning

        lit = np.flatnonzero(task.free & (task.offered_kw > 0.01 * task.capability.rated_kw))
        if self._settings.curtailment == "fair" and len(lit) > 1:
            unevenness = (np.eye(len(lit)) - 1 / len(lit)) / task.offered_kw[lit]
            by_change = unit_kva * unevenness
            hessian[np.ix_(lit, lit)] += _FAIRNESS_WEIGHT * by_change.T @ by_change
            gradient[lit] += _FAIRNESS_WEIGHT * by_change.T @ (unevenness @ p_kw[lit])
        return hessian, gradient

    def _bounds(self, task: Task) -> tuple[FloatArray, FloatArray]:
        # Real power may be given up to absorb more, but not to inject more.
        able, free, start = task.capability, np.tile(task.free, 2), task.outlook.dispatch
        lowest = np.concatenate([np.zeros(len(task.free)), -able.q_max_kvar])
        highest = np.concatenate([task.offered_kw, able.q_room_kvar(task.offered_kw)])
        slacks = len(_SLACK_PRICES)
        return (
            np.append(free * (lowest - start) / self._unit_kva, np.zeros(slacks)),
            np.append(free * (highest - start) / self._unit_kva, np.full(slacks, _NO_LIMIT)),
        )

    def _circle_rows(self, task: Task) -> tuple[FloatArray, FloatArray]:
        """Two tangents to each circle: where the sun meets it, and where the plant last was."""
        count, rated_kva = len(task.free), task.capability.rated_kva
        p_kw, q_kvar = task.outlook.dispatch[:count], task.outlook.dispatch[count:]
        # Not quite flat even with no room at all, or the tangent would allow any Q.
        at_the_sun = np.maximum(np.arccos(np.minimum(task.offered_kw / rated_kva, 1.0)), 0.05)
        at_the_plant = np.maximum(np.arctan2(-q_kvar, p_kw), at_the_sun)
        angles = np.concatenate(
            [
                at_the_sun,
                np.where(at_the_plant > at_the_sun + 1e-3, at_the_plant, at_the_sun + 0.15),
            ]
        )
        plant = np.tile(np.arange(count), 2)
        rows = np.zeros((2 * count, 2 * count + len(_SLACK_PRICES)))
        rows[np.arange(2 * count), plant] = cosines = np.cos(angles)
        rows[np.arange(2 * count), count + plant] = sines = -np.sin(angles)
        reach_kva = rated_kva[plant].copy()
        corner_kvar = -task.capability.rest_of_circle(task.offered_kw)
        reach_kva[:count] = cosines[:count] * task.offered_kw + sines[:count] * corner_kvar
        room = (reach_kva - cosines * p_kw[plant] - sines * q_kvar[plant]) / self._unit_kva
        return rows, np.where(task.free[plant], room, _NO_LIMIT)

    def _voltage_rows(
        self,
        task: Task,
        buses: IntArray,
        band_pu: tuple[float, float] | FloatArray,
        slacks: tuple[int, int] = (LOW, HIGH),
    ) -> list[tuple[FloatArray, FloatArray]]:
        dv, v_pu = task.outlook.dv[buses], task.outlook.v_pu[buses]
        return [
            self._soft_rows(-dv, v_pu - band_pu[0], slacks[0]),
            self._soft_rows(dv, band_pu[1] - v_pu, slacks[1]),
        ]

    def _rating_rows(self, task: Task) -> list[tuple[FloatArray, FloatArray]]:
        outlook = task.outlook
        if not len(outlook.loading):
            return []
        fullest = np.sort(np.argsort(-outlook.loading)[:_ALL_BUSES_UP_TO])
        room = 0.999 - outlook.loading[fullest]
        return [self._soft_rows(outlook.dloading[fullest], room, OVERLOAD)]

    def _device_rows(self, task: Task) -> list[tuple[FloatArray, FloatArray]]:
        """The plants may not push a device's voltage farther out than it would be without them."""
        if not len(task.device_buses):
            return []
        outlook = task.outlook
        idle = np.concatenate([task.offered_kw, np.zeros(len(task.free))])
        idle_pu = outlook.voltages_at(np.where(np.tile(task.free, 2), idle, outlook.dispatch))
        low_pu, high_pu = task.device_bands_pu.T
        inset_pu = (high_pu - low_pu) / 5
        band_pu = np.array(
            [
                np.minimum(low_pu + inset_pu, idle_pu[task.device_buses]),
                np.maximum(high_pu - inset_pu, idle_pu[task.device_buses]),
            ]
        )
        return self._voltage_rows(task, task.device_buses, band_pu, (DEVICES, DEVICES))

    def _soft_rows(
        self, slopes: FloatArray, room: FloatArray, slack: int
    ) -> tuple[FloatArray, FloatArray]:
        rows = np.zeros((len(room), slopes.shape[1] + len(_SLACK_PRICES)))
        rows[:, : slopes.shape[1]] = _PER_PU * self._unit_kva * slopes
        rows[:, slopes.shape[1] + slack] = -1.0
        return rows, _PER_PU * room
