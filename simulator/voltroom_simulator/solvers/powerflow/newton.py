"""Sparse Newton-Raphson, for meshed networks and for points near collapse."""

import numpy as np

from voltroom_simulator.base.arrays import ComplexArray, FloatArray
from voltroom_simulator.base.errors import NoSolutionError
from voltroom_simulator.devices.load.demand import load_at, load_slope
from voltroom_simulator.network.feeder import BASE_KVA
from voltroom_simulator.solvers.powerflow.jacobian import Jacobian

MAX_ITERATIONS = 30


def newton(
    jacobian: Jacobian,
    weights: FloatArray,
    load_kva: ComplexArray,
    generation_kva: ComplexArray,
    tolerance_pu: float,
    voltage: ComplexArray,
) -> ComplexArray:
    """Bus voltages from a starting guess whose source voltage is the one to hold."""
    size, angle = np.abs(voltage), np.angle(voltage)
    for _ in range(MAX_ITERATIONS):
        into_network = BASE_KVA * voltage * np.conj(jacobian.currents_pu(voltage))
        mismatch = generation_kva - load_at(size, load_kva, weights) - into_network
        factors = jacobian.factorise(voltage, load_slope(size, load_kva, weights))
        angle_change, size_change = jacobian.solve(factors, mismatch)
        angle, size = angle + angle_change, size + size_change
        if not (size.min() > 0 and size.max() < 100):
            break
        voltage = size * np.exp(1j * angle)
        # The step, not the mismatch: a very short branch makes the mismatch noisy.
        if max(np.abs(angle_change).max(), np.abs(size_change).max()) < tolerance_pu:
            return voltage
    raise NoSolutionError("the feeder cannot carry this load and generation")
