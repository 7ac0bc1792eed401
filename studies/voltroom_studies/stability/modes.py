"""Modal analysis: the least eigenvalue of the reduced Jacobian ∂Q/∂V, and who takes part in it."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigs

from voltroom_simulator.base.arrays import ComplexArray, FloatArray, IntArray
from voltroom_simulator.network.feeder import BASE_KVA
from voltroom_simulator.solvers.powerflow.elimination import (
    Elimination,
    Matrix,
    factorise,
    substitute,
)
from voltroom_simulator.solvers.powerflow.solver import PowerFlow

_DENSE_UP_TO = 20  # buses; the iterative method needs more than a few


class Mode(NamedTuple):
    eigenvalue_kvar_per_pu: float  # it falls to 0 at the nose
    participation: FloatArray  # by bus; the sum is 1


def weakest_mode(flow: PowerFlow, voltage: ComplexArray) -> Mode | None:
    """None where reactive power moves no voltage, or where the mode is not real.

    The reduced Jacobian's inverse is the V-Q block of the full one's, so neither is ever formed.
    """
    free = np.delete(np.arange(len(voltage)), flow.feeder.source)
    plan, jacobian = flow.admittances.plan, flow.jacobian(voltage)
    diagonal, upper, lower = (blocks.transpose(0, 2, 1).copy() for blocks in jacobian)
    both = jacobian, Matrix(diagonal, lower, upper)  # the transpose gives the left eigenvector
    if any(np.isnan(factorise(plan, matrix)) for matrix in both):
        return None
    try:
        (value, right), (_, left) = (_largest_eigenpair(plan, factors, free) for factors in both)
    except RuntimeError:  # no mode stands out
        return None
    if abs(value) < 1e-12 or abs(value.imag) > 1e-6 * abs(value):
        return None
    shares = np.zeros(len(voltage))
    shares[free] = (right * left / (right @ left)).real
    return Mode(BASE_KVA / value.real, shares)


def _largest_eigenpair(
    plan: Elimination, factors: Matrix, free: IntArray
) -> tuple[complex, ComplexArray]:
    """The largest eigenvalue of ∂|V|/∂Q among the `free` buses, and its eigenvector."""
    count = len(free)

    def dv_for(dq: FloatArray) -> FloatArray:
        values = np.zeros((count + 1, 2, 1))
        values[free, 1, 0] = dq.ravel()
        substitute(plan, factors, values, True)
        return values[free, 1, 0]

    if count <= _DENSE_UP_TO:
        values, vectors = np.linalg.eig(np.column_stack([dv_for(dq) for dq in np.eye(count)]))
    else:
        operator = LinearOperator((count, count), dv_for, dtype=np.float64)
        values, vectors = eigs(operator, k=1, v0=np.ones(count))
    largest = np.abs(values).argmax()
    return complex(values[largest]), vectors[:, largest]
