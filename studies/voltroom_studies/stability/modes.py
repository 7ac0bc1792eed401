"""Modal analysis: the least eigenvalue of the reduced Jacobian ∂Q/∂V, and who takes part in it."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigs, splu

from voltroom_simulator.base.arrays import ComplexArray, FloatArray, IntArray
from voltroom_simulator.network.feeder import BASE_KVA
from voltroom_simulator.solvers.powerflow.jacobian import admittance_pu
from voltroom_simulator.solvers.powerflow.with_machines import FlowWithMachines

_DENSE_UP_TO = 20  # buses; the iterative method needs more than a few


class Mode(NamedTuple):
    eigenvalue_kvar_per_pu: float  # it falls to 0 at the nose
    participation: FloatArray  # by bus; the sum is 1


def weakest_mode(flow: FlowWithMachines, voltage: ComplexArray) -> Mode | None:
    """None where reactive power moves no voltage, or where the mode is not real.

    The reduced Jacobian's inverse is the V-Q block of the full one's, so neither is ever formed.
    """
    free = np.delete(np.arange(len(voltage)), flow.feeder.source)
    try:
        factors = splu(_jacobian(flow, voltage, free))
        (value, right), (_, left) = (_largest(factors, len(free), side) for side in "NT")
    except RuntimeError:  # it is singular, or no mode stands out
        return None
    if abs(value) < 1e-12 or abs(value.imag) > 1e-6 * abs(value):
        return None
    shares = np.zeros(len(voltage))
    shares[free] = (right * left / (right @ left)).real
    return Mode(BASE_KVA / value.real, shares)


def _jacobian(flow: FlowWithMachines, voltage: ComplexArray, free: IntArray) -> Any:
    """∂(P, Q)/∂(angle, |V|) as a matrix, since the solver's own factors cannot be transposed."""
    admittance, diagonal = admittance_pu(flow.feeder), sparse.diags_array
    terms = diagonal(voltage) @ (admittance @ diagonal(voltage)).conj()
    injected = diagonal(terms.sum(axis=1))
    by_size = (injected + terms) @ diagonal(1 / np.abs(voltage))
    by_size -= diagonal(1j * flow.dq_dv_kvar(voltage) / BASE_KVA)
    both = sparse.hstack(
        [each.tocsr()[free][:, free] for each in (1j * (injected - terms), by_size)]
    )
    return sparse.vstack([both.real, both.imag], format="csc")


def _largest(factors: Any, count: int, side: str) -> tuple[complex, ComplexArray]:
    def dv_for(dq: FloatArray) -> FloatArray:
        return factors.solve(np.concatenate([np.zeros(count), dq.ravel()]), side)[count:]

    if count <= _DENSE_UP_TO:
        values, vectors = np.linalg.eig(np.column_stack([dv_for(dq) for dq in np.eye(count)]))
    else:
        operator = LinearOperator((count, count), dv_for, dtype=np.float64)
        values, vectors = eigs(operator, k=1, v0=np.ones(count))
    largest = np.abs(values).argmax()
    return complex(values[largest]), vectors[:, largest]
