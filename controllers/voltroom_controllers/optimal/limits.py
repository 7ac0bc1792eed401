"""The QP's constraints. A block of them is its rows, and the most that each row may come to."""

import numpy as np

from voltroom_controllers.optimal.task import DEVICES, HIGH, LOW, OVERLOAD, PER_PU, SLACKS, Task
from voltroom_simulator.arrays import BoolArray, FloatArray, IntArray, compiled
from voltroom_simulator.inverters.response import rest_of_circle

NO_LIMIT = 1e30
_MOST_RATINGS = 150

Block = tuple[FloatArray, FloatArray]


@compiled
def of_plants(
    dispatch: FloatArray,
    offered_kw: FloatArray,
    free: BoolArray,
    rated_kva: FloatArray,
    q_max_kvar: FloatArray,
    unit_kva: float,
) -> tuple[FloatArray, FloatArray, Block]:
    """Each variable's lowest and highest value, and two tangents to each plant's circle.

    One is where the sun meets the circle, and one where the plant last was. Real power may be
    given up to absorb more, but not to inject more.
    """
    count, size = len(free), 2 * len(free) + SLACKS
    lowest, highest = np.zeros(size), np.zeros(size)
    rows, room = np.zeros((2 * count, size)), np.zeros(2 * count)
    for slack in range(2 * count, size):
        highest[slack] = NO_LIMIT
    for p, q in zip(range(count), range(count, 2 * count)):  # noqa: B905 (numba has no `strict`)
        p_kw, q_kvar, sun_kw, kva = dispatch[p], dispatch[q], offered_kw[p], rated_kva[p]
        corner_kvar = rest_of_circle(kva, sun_kw)
        # Not quite flat even with no room at all, or the tangent would allow any Q.
        sun = max(np.arccos(min(sun_kw / kva, 1.0)), 0.05)
        plant = np.arctan2(-q_kvar, p_kw)
        if plant <= sun + 1e-3:
            plant = sun + 0.15
        rows[p, p], rows[p, q] = np.cos(sun), -np.sin(sun)
        rows[q, p], rows[q, q] = np.cos(plant), -np.sin(plant)
        room[p] = room[q] = NO_LIMIT
        if free[p]:
            room[p] = (
                rows[p, p] * (sun_kw - p_kw) - rows[p, q] * (corner_kvar + q_kvar)
            ) / unit_kva
            room[q] = (kva - rows[q, p] * p_kw - rows[q, q] * q_kvar) / unit_kva
            lowest[p], highest[p] = -p_kw / unit_kva, (sun_kw - p_kw) / unit_kva
            lowest[q] = (-q_max_kvar[p] - q_kvar) / unit_kva
            highest[q] = (min(corner_kvar, q_max_kvar[p]) - q_kvar) / unit_kva
    return lowest, highest, (rows, room)


def of_voltages(task: Task, buses: IntArray, unit_kva: float) -> list[Block]:
    dv, v_pu, (low_pu, high_pu) = task.outlook.dv, task.outlook.v_pu, task.band_pu
    return [
        _soft(dv, v_pu, low_pu, buses, -1.0, unit_kva, LOW),
        _soft(dv, v_pu, high_pu, buses, 1.0, unit_kva, HIGH),
    ]


def of_ratings(task: Task, unit_kva: float) -> list[Block]:
    if not (loadings := task.outlook.loadings):
        return []
    fullest = np.sort(np.argsort(-loadings.now)[:_MOST_RATINGS])
    return [_soft(loadings.slopes, loadings.now, 0.999, fullest, 1.0, unit_kva, OVERLOAD)]


def of_devices(task: Task, buses: IntArray, bands_pu: FloatArray, unit_kva: float) -> list[Block]:
    """The plants should not push a device's voltage farther out than it would be without them."""
    if not len(buses):
        return []
    outlook = task.outlook
    idle = np.concatenate([task.offered_kw, np.zeros(len(task.free))])
    idle_pu = outlook.voltages_at(np.where(np.tile(task.free, 2), idle, outlook.dispatch))[buses]
    inset_pu = (bands_pu[:, 1] - bands_pu[:, 0]) / 5
    low_pu = np.minimum(bands_pu[:, 0] + inset_pu, idle_pu)
    high_pu = np.maximum(bands_pu[:, 1] - inset_pu, idle_pu)
    dv, v_pu, each = outlook.dv[buses], outlook.v_pu[buses], np.arange(len(buses))
    return [
        _soft(dv, v_pu - low_pu, 0.0, each, -1.0, unit_kva, DEVICES),
        _soft(dv, v_pu - high_pu, 0.0, each, 1.0, unit_kva, DEVICES),
    ]


@compiled
def _soft(
    slopes: FloatArray,
    now: FloatArray,
    limit: float,
    which: IntArray,
    outward: float,
    unit_kva: float,
    slack: int,
) -> Block:
    """For some of the rows, `now + slopes × change` passes the limit by no more than the slack."""
    powers = slopes.shape[1]
    rows, most = np.zeros((len(which), powers + SLACKS)), np.zeros(len(which))
    for row in range(len(which)):
        for column in range(powers):
            rows[row, column] = PER_PU * outward * unit_kva * slopes[which[row], column]
        rows[row, powers + slack], most[row] = -1.0, PER_PU * outward * (limit - now[which[row]])
    return rows, most
