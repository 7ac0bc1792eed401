"""Voltage sensitivities: columns of the inverse Jacobian, solved for and never inverted."""

import numpy as np

from voltroom_simulator.base.arrays import ComplexArray, FloatArray, IntArray
from voltroom_simulator.devices.load.demand import load_slope
from voltroom_simulator.network.feeder import BASE_KVA
from voltroom_simulator.solvers.powerflow.solver import PowerFlow


def voltage_sensitivities(
    flow: PowerFlow, voltage: ComplexArray, load_kva: ComplexArray, buses: IntArray
) -> tuple[FloatArray, FloatArray]:
    """∂|V|/∂P in pu per kW and ∂|V|/∂Q in pu per kvar, [bus, k], for an injection at `buses[k]`."""
    slope = load_slope(np.abs(voltage), load_kva, flow.weights)
    factors = flow.jacobian.factorise(voltage, slope)
    columns = np.arange(len(buses))
    unit = (buses != flow.feeder.source) / BASE_KVA
    injections = np.zeros((2 * len(voltage), 2 * len(buses)), order="F")
    injections[2 * buses, columns] = unit
    injections[2 * buses + 1, len(buses) + columns] = unit
    by_p, by_q = np.hsplit(factors.solve(injections)[1::2], [len(buses)])
    return by_p, by_q
