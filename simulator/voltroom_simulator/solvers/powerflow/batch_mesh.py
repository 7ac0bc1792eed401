"""The sweep's fixed point, V = Y⁻¹ I(V), for meshed feeders: a factorisation replaces the tree."""

from typing import NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import ComplexArray, FloatArray, compiled, complex_of
from voltroom_simulator.network.feeder import BASE_KVA, Feeder
from voltroom_simulator.solvers.powerflow.batch_sweep import LANES, is_moving
from voltroom_simulator.solvers.powerflow.elimination import (
    Elimination,
    factorise,
    plan_elimination,
    series_admittances,
    substitute,
)


class Mesh(NamedTuple):
    plan: Elimination
    own: ComplexArray  # the factors, repeated for each lane
    mutual: ComplexArray
    unloaded_pu: ComplexArray  # the voltages with no load, and the source at 1 pu
    fixed_kva: ComplexArray


def mesh_of(feeder: Feeder) -> Mesh:
    plan = plan_elimination(feeder)
    own, mutual = series_admittances(feeder, plan, complex_of(feeder.r_pu, feeder.x_pu)[:, None])
    own[:, 0] += complex_of(feeder.shunt_kw, feeder.shunt_kvar) / BASE_KVA
    factorise(plan, own, mutual)
    substitute(plan, own, mutual, unloaded_pu := np.zeros_like(own), 1.0)
    own, mutual = (np.repeat(factors, LANES, axis=1) for factors in (own, mutual))
    return Mesh(plan, own, mutual, unloaded_pu.ravel(), feeder.fixed_kva)


@compiled
def iterate_samples(
    mesh: Mesh,
    weights: FloatArray,
    tolerance_pu: float,
    load_kva: ComplexArray,
    generation_kva: ComplexArray,
    voltage: ComplexArray,
) -> None:
    """Improve `voltage` [sample, bus] in place. A sample that does not converge becomes NaN."""
    plan, own, mutual, unloaded_pu, fixed_kva = mesh
    (samples, count), source = voltage.shape, plan.order[-1]
    values, moved, lost = np.zeros_like(own), np.zeros(LANES), np.empty(LANES, np.bool_)
    for first in range(0, samples, LANES):
        lanes, sweeps = min(LANES, samples - first), 0
        lost[:], moved[:], values[:] = False, 0.0, 0.0
        while sweeps == 0 or is_moving(moved, lost, sweeps, count, tolerance_pu):
            for lane in range(lanes):
                for bus in range(count):
                    v, load = voltage[first + lane, bus], load_kva[first + lane, bus]
                    squared = v.real**2 + v.imag**2
                    size = np.sqrt(squared)
                    p = load.real * (weights[0, 0] + weights[0, 1] * size + weights[0, 2] * squared)
                    q = load.imag * (weights[1, 0] + weights[1, 1] * size + weights[1, 2] * squared)
                    net_kva = generation_kva[first + lane, bus] + fixed_kva[bus] - complex(p, q)
                    values[bus, lane] = net_kva.conjugate() * v * (1 / (squared * BASE_KVA))
            substitute(plan, own, mutual, values, 0.0)
            for lane in range(lanes):
                row, moved[lane] = voltage[first + lane], 0.0
                source_pu = row[source].real
                for bus in range(count):
                    new = source_pu * unloaded_pu[bus] + values[bus, lane]
                    moved[lane] += (new - row[bus]).real ** 2 + (new - row[bus]).imag ** 2
                    row[bus] = new
            sweeps += 1
        for lane in range(lanes):
            if lost[lane]:
                voltage[first + lane] = complex(np.nan, np.nan)
