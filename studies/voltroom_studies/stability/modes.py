"""Modal analysis of the reduced Jacobian J_R = ∂Q/∂|V| at constant P.

    J_R = J_QV − J_Qθ J_Pθ⁻¹ J_PV

Its least eigenvalue falls to 0 at the nose. A bus's participation factor is the product of its
entries in that mode's right and left eigenvectors. Source: Martianto 2008, section 4.3.
"""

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

_DENSE_UP_TO = 20
"""Up to this many buses a dense eigensolver is used: ARPACK's default subspace has 20 vectors."""


class Mode(NamedTuple):
    """The least eigenvalue of the reduced Jacobian, and each bus's participation in it."""

    eigenvalue_kvar_per_pu: float  # it falls to 0 at the nose
    participation: FloatArray  # by bus; the sum is 1


def weakest_mode(flow: PowerFlow, voltage: ComplexArray) -> Mode | None:
    """The mode with the least eigenvalue. None if it is not real, or if Q moves no voltage.

    The inverse of J_R is the V-Q block of the full Jacobian's inverse, so neither is ever formed.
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
