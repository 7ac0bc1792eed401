"""The QP's constraints. A block of them is its rows, and the most that each row may come to."""

import numpy as np

from voltroom_controllers.optimal.qp_inputs import (
    DEVICES,
    HIGH,
    LOW,
    OVERLOAD,
    PER_PU,
    SLACKS,
    QpInputs,
)
from voltroom_simulator.base.arrays import BoolArray, FloatArray, IntArray, compiled
from voltroom_simulator.devices.inverter.response import rest_of_circle

NO_LIMIT = 1e30
_MOST_RATINGS = 150

Block = tuple[FloatArray, FloatArray]


@compiled
def of_voltages_and_plants(
    dv: FloatArray,
    v_pu: FloatArray,
    low_pu: float,
    high_pu: float,
    buses: IntArray,
    dispatch: FloatArray,
    offered_kw: FloatArray,
    free: BoolArray,
    rated_kva: FloatArray,
    q_max_kvar: FloatArray,
    unit_kva: float,
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The limits that every QP has, as the solver takes them: rows, upper bounds, lower bounds.

    The variables' own bounds come before those of the rows.
    """
    size, sides = len(dispatch) + SLACKS, len(buses)
    rows = np.zeros((2 * sides + len(dispatch), size))
    upper, lower = np.zeros(size + len(rows)), np.full(size + len(rows), -NO_LIMIT)
    most = upper[size:]
    _fill_soft(dv, v_pu, low_pu, buses, -1.0, unit_kva, LOW, rows, most)
    _fill_soft(dv, v_pu, high_pu, buses, 1.0, unit_kva, HIGH, rows[sides:], most[sides:])
    plants = dispatch, offered_kw, free, rated_kva, q_max_kvar, unit_kva
    _fill_plants(*plants, lower, upper, rows[2 * sides :], most[2 * sides :])
    return rows, upper, lower


@compiled
def _fill_plants(
    dispatch: FloatArray,
    offered_kw: FloatArray,
    free: BoolArray,
    rated_kva: FloatArray,
    q_max_kvar: FloatArray,
    unit_kva: float,
    lowest: FloatArray,
    highest: FloatArray,
    rows: FloatArray,
    room: FloatArray,
) -> None:
    """Each variable's lowest and highest value, and two tangents to each plant's circle.

    One is where the sun meets the circle, and one where the plant last was. Real power may be
    given up to absorb more, but not to inject more.
    """
    count, size = len(free), 2 * len(free) + SLACKS
    for variable in range(size):
        lowest[variable], highest[variable] = 0.0, 0.0 if variable < 2 * count else NO_LIMIT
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


def of_ratings(task: QpInputs, unit_kva: float) -> list[Block]:
    if not (loadings := task.outlook.loadings):
        return []
    fullest = np.sort(np.argsort(-loadings.now)[:_MOST_RATINGS])
    return [_soft(loadings.slopes, loadings.now, 0.999, fullest, 1.0, unit_kva, OVERLOAD)]


def of_devices(
    task: QpInputs, buses: IntArray, bands_pu: FloatArray, unit_kva: float
) -> list[Block]:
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


def _soft(
    slopes: FloatArray,
    now: FloatArray,
    limit: float,
    which: IntArray,
    outward: float,
    unit_kva: float,
    slack: int,
) -> Block:
    rows, most = np.zeros((len(which), slopes.shape[1] + SLACKS)), np.zeros(len(which))
    _fill_soft(slopes, now, limit, which, outward, unit_kva, slack, rows, most)
    return rows, most


@compiled
def _fill_soft(
    slopes: FloatArray,
    now: FloatArray,
    limit: float,
    which: IntArray,
    outward: float,
    unit_kva: float,
    slack: int,
    rows: FloatArray,
    most: FloatArray,
) -> None:
    """For some of the rows, `now + slopes × change` passes the limit by no more than the slack."""
    powers = slopes.shape[1]
    for row in range(len(which)):
        for column in range(powers):
            rows[row, column] = PER_PU * outward * unit_kva * slopes[which[row], column]
        rows[row, powers + slack], most[row] = -1.0, PER_PU * outward * (limit - now[which[row]])
