"""The QP's cost, in units of curtailment."""

import numpy as np

from voltroom_controllers.optimal.linear_model import Loadings
from voltroom_controllers.optimal.qp_inputs import DEVICES, PER_PU, SLACKS, QpInputs
from voltroom_controllers.regulated_levels import RegulatedLevels
from voltroom_simulator.base.arrays import FloatArray, compiled
from voltroom_simulator.scenario.controller import ControllerSettings

# The band's price is such that all the fleet's power is given up for 0.001 pu, and not for a bus
# that it can hardly move.
_SLACK_PRICES = (10.0, 10.0, 10.0, 3.0)
_CHEAP_TAP_PRICE, _CHEAP_TAP_CURVATURE = 0.04, 0.02
_DEVIATION_WEIGHT = 1e-5  # small enough that flatness is never worth curtailing for
_FAIRNESS_WEIGHT = 1e4
_NEARLY_FULL = 0.9  # of a branch's rating


def cost(
    task: QpInputs, settings: ControllerSettings, levels: RegulatedLevels, unit_kva: float
) -> tuple[FloatArray, FloatArray]:
    """The Hessian and the gradient."""
    outlook, rated_kva = task.outlook, task.capability.rated_kva
    if settings.objective == "energy":
        curvature, slope = outlook.loss_curvature, outlook.loss_gradient
    else:
        weight = 2 * _DEVIATION_WEIGHT * PER_PU**2 / len(outlook.v_pu) * unit_kva
        dv = levels.removed_from(outlook.dv)
        curvature, slope = weight * (dv.T @ dv), weight * ((outlook.v_pu - 1) @ dv)
    hessian, gradient = _with_curtailment_and_slacks(
        curvature, slope, outlook.dispatch, task.offered_kw, rated_kva, unit_kva
    )
    if outlook.loadings:
        _add_ratings_curvature(outlook.loadings, unit_kva, hessian)
    if settings.curtailment == "fair":
        _add_unfairness(task, unit_kva, hessian, gradient)
    return hessian, gradient


def cheapen_taps(hessian: FloatArray, gradient: FloatArray) -> None:
    """Make a tap worth moving to save curtailment, and still not to save losses."""
    at = DEVICES - SLACKS
    hessian[at, at], gradient[at] = _CHEAP_TAP_CURVATURE, _CHEAP_TAP_PRICE


@compiled
def _with_curtailment_and_slacks(
    curvature: FloatArray,
    slope: FloatArray,
    dispatch: FloatArray,
    offered_kw: FloatArray,
    rated_kva: FloatArray,
    unit_kva: float,
) -> tuple[FloatArray, FloatArray]:
    """Terms added to the diagonal vanish once the dispatch rests. They keep it strictly convex."""
    count, powers = len(rated_kva), len(slope)
    hessian, gradient = np.zeros((powers + SLACKS, powers + SLACKS)), np.zeros(powers + SLACKS)
    for i in range(powers):
        for j in range(powers):
            hessian[i, j] = unit_kva * curvature[i, j]
        hessian[i, i] += 1e-4 * hessian[i, i] + 1e-9
        gradient[i] = slope[i]
    for k in range(count):
        gradient[k] -= 1.0
        hessian[k, k] += 1e-2
        p_kw, q_kvar = dispatch[k], dispatch[count + k]
        if p_kw < offered_kw[k] - 1e-6 and np.hypot(p_kw, q_kvar) > 0.999 * rated_kva[k]:
            # Trading P for Q on its circle: the curvature that the circle's tangent lacks.
            hessian[count + k, count + k] += 1.5 * unit_kva / rated_kva[k]
    for slack in range(SLACKS):
        hessian[powers + slack, powers + slack] = 1.0
        gradient[powers + slack] = _SLACK_PRICES[slack]
    return hessian, gradient


def _add_ratings_curvature(loadings: Loadings, unit_kva: float, hessian: FloatArray) -> None:
    """A rating is a circle too. Each zone is held by the fullest branch that carries it."""
    if not len(full := np.flatnonzero(loadings.now > _NEARLY_FULL)):
        return
    fullness = loadings.carries[full] * loadings.now[full, None]
    holding = full[np.unique(fullness.argmax(axis=0)[fullness.any(axis=0)])]
    turning = loadings.turning[holding]
    per_kva = np.hypot(loadings.slopes[holding], turning).max(axis=1)
    hessian[:-SLACKS, :-SLACKS] += (2 * unit_kva / per_kva * turning.T) @ turning


def _add_unfairness(
    task: QpInputs, unit_kva: float, hessian: FloatArray, gradient: FloatArray
) -> None:
    lit = np.flatnonzero(task.free & (task.offered_kw > 0.01 * task.capability.rated_kw))
    if len(lit) > 1:
        unevenness = (np.eye(len(lit)) - 1 / len(lit)) / task.offered_kw[lit]
        by_change = unit_kva * unevenness
        hessian[np.ix_(lit, lit)] += _FAIRNESS_WEIGHT * by_change.T @ by_change
        gradient[lit] += _FAIRNESS_WEIGHT * by_change.T @ (unevenness @ task.outlook.dispatch[lit])
