"""The ordinary step in one compiled call: a radial feeder, and Newton's full strides all help."""

import numpy as np

from voltroom_simulator.base.arrays import ComplexArray, FloatArray, IntArray, compiled
from voltroom_simulator.devices.inverter.response import DP_DV, DQ_DV, P_KW, Q_KVAR, respond
from voltroom_simulator.devices.load.demand import by_bus
from voltroom_simulator.model.program import Programs
from voltroom_simulator.solvers.powerflow.sweep import (
    RadialNetwork,
    linear_response,
    magnitude,
    sweep,
)

_MOST_STRIDES = 12
# A power flow need be no closer than the curves are to it: at first this, then a share of the miss.
_ROUGH_PU, _SHARE_OF_MISS = 1e-5, 1e-3


@compiled
def settle_radial(
    programs: Programs,
    bounds: FloatArray,
    last: FloatArray,
    available_kw: FloatArray,
    step_s: float,
    network: RadialNetwork,
    weights: FloatArray,
    flow_tolerance_pu: float,
    plant_bus: IntArray,
    load_kva: ComplexArray,
    tolerance_pu: float,
    voltage: ComplexArray,
    terminal_v_pu: FloatArray,
) -> tuple[bool, FloatArray, ComplexArray]:
    """Whether it settled, the fleet's output, and that by bus.

    `voltage` and `terminal_v_pu` are guesses, which become the solution in place.
    """
    count, plants, least_miss = len(voltage), len(plant_bus), np.inf
    assumed_v_pu, gap_pu = terminal_v_pu.copy(), np.zeros(plants)
    enough_pu = _ROUGH_PU if plants else flow_tolerance_pu
    for _ in range(_MOST_STRIDES):
        output = respond(programs, bounds, last, available_kw, step_s, assumed_v_pu)
        made_kva = by_bus(plant_bus, count, output[P_KW], output[Q_KVAR])
        if not sweep(network, weights, load_kva, made_kva, enough_pu, voltage):
            break
        miss, extra_kva = 0.0, np.zeros(count, np.complex128)
        for k in range(plants):
            terminal_v_pu[k] = magnitude(voltage[plant_bus[k]])
            gap_pu[k] = terminal_v_pu[k] - assumed_v_pu[k]
            miss += gap_pu[k] ** 2
            extra_kva[plant_bus[k]] += complex(output[DP_DV, k], output[DQ_DV, k]) * gap_pu[k]
        if enough_pu == flow_tolerance_pu and miss < tolerance_pu**2:
            return True, output, made_kva
        if not miss < least_miss:
            break
        least_miss = max(miss, enough_pu**2)
        enough_pu = max(_SHARE_OF_MISS * min(np.sqrt(miss), 100 * enough_pu), flow_tolerance_pu)
        slope_kva = by_bus(plant_bus, count, output[DP_DV], output[DQ_DV])
        change_pu = linear_response(network, voltage, extra_kva, slope_kva)
        for k in range(plants):
            assumed_v_pu[k] += gap_pu[k] + change_pu[plant_bus[k]]
    return False, last, load_kva
