"""The bus admittance matrix and the sparse polar Jacobian built on its pattern."""

from typing import Any

import numpy as np
from scipy import sparse

from voltroom_simulator.base.arrays import ComplexArray, FloatArray, IntArray, compiled, complex_of
from voltroom_simulator.base.errors import NoSolutionError
from voltroom_simulator.network.feeder import BASE_KVA, Feeder
from voltroom_simulator.solvers.powerflow.sweep import magnitude
from voltroom_simulator.solvers.powerflow.tree_factors import TreeFactors, TreePattern


def admittance_pu(feeder: Feeder) -> Any:
    """The bus admittance matrix, shunts included, in CSC form."""
    near, far, buses = feeder.from_bus, feeder.to_bus, np.arange(len(feeder.bus_ids))
    series = 1 / (feeder.r_pu + 1j * feeder.x_pu)
    mutual = -feeder.ratio * series
    shunt = (feeder.shunt_kw + 1j * feeder.shunt_kvar) / BASE_KVA
    values = np.concatenate([feeder.ratio**2 * series, series, mutual, mutual, shunt])
    rows = np.concatenate([near, far, near, far, buses])
    columns = np.concatenate([near, far, far, near, buses])
    return sparse.csc_array((values, (rows, columns)), shape=(len(buses), len(buses)))


class Jacobian:
    """∂(P, Q)/∂(angle, |V|) in per unit. Bus i has rows and columns 2i and 2i + 1.

    The source's rows and columns are those of the identity, which keeps the indexing plain.
    """

    def __init__(self, feeder: Feeder) -> None:
        self.admittance = admittance_pu(feeder)
        self._feeder, self._source = feeder, feeder.source
        self._series_pu = 1 / complex_of(feeder.r_pu, feeder.x_pu)
        self._shunt_pu = complex_of(feeder.shunt_kw, feeder.shunt_kvar) / BASE_KVA
        self._starts = self.admittance.indptr.astype(np.int64)
        self._rows = self.admittance.indices.astype(np.int64)
        ones = sparse.csc_array((np.ones(len(self._rows)), self._rows, self._starts))
        pattern = sparse.kron(ones, np.ones((2, 2)), format="csc")
        pattern.sort_indices()
        self._matrix = sparse.csc_array(
            (pattern.data, pattern.indices.astype(np.int32), pattern.indptr.astype(np.int32))
        )
        self._tree = TreePattern(feeder, self._matrix) if feeder.is_radial else None

    def currents_pu(self, voltage: ComplexArray) -> ComplexArray:
        """`admittance @ voltage`, by branch, so that a switch's rounding cancels at its ends."""
        feeder = self._feeder
        branches = feeder.from_bus, feeder.to_bus, feeder.ratio, self._series_pu
        return _currents(*branches, self._shunt_pu, voltage)

    def factorise(self, voltage: ComplexArray, demand_slope_kva: ComplexArray) -> Any:
        """LU factors at a point where each bus draws `demand_slope_kva` more per pu of voltage."""
        _fill(
            self._starts,
            self._rows,
            self.admittance.data,
            self._source,
            voltage,
            demand_slope_kva,
            self._matrix.data,
        )
        if self._tree:
            return TreeFactors(self._tree, self._matrix.data)

        from scipy.sparse.linalg import splu

        try:
            return splu(self._matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
        except RuntimeError as singular:
            raise NoSolutionError("the feeder is at its point of collapse") from singular

    def solve(self, factors: Any, injection_kva: ComplexArray) -> tuple[FloatArray, FloatArray]:
        """The changes of angle and |V| for a small extra injection at each bus."""
        injection_pu = injection_kva / BASE_KVA
        injection_pu[self._source] = 0
        change = factors.solve(injection_pu.view(np.float64))
        return change[0::2], change[1::2]


@compiled
def _currents(
    from_bus: IntArray,
    to_bus: IntArray,
    ratio: FloatArray,
    series_pu: ComplexArray,
    shunt_pu: ComplexArray,
    voltage: ComplexArray,
) -> ComplexArray:
    leaving = shunt_pu * voltage
    for k in range(len(series_pu)):
        current = series_pu[k] * (ratio[k] * voltage[from_bus[k]] - voltage[to_bus[k]])
        leaving[from_bus[k]] += ratio[k] * current
        leaving[to_bus[k]] -= current
    return leaving


@compiled
def _fill(
    starts: IntArray,
    rows: IntArray,
    admittance: ComplexArray,
    source: int,
    voltage: ComplexArray,
    demand_slope_kva: ComplexArray,
    out: FloatArray,
) -> None:
    injected = np.zeros(len(voltage), np.complex128)
    for j in range(len(voltage)):
        for entry in range(starts[j], starts[j + 1]):
            i = rows[entry]
            injected[i] += voltage[i] * (admittance[entry] * voltage[j]).conjugate()
    for j in range(len(voltage)):
        size, height = magnitude(voltage[j]), 2 * (starts[j + 1] - starts[j])
        for entry in range(starts[j], starts[j + 1]):
            i = rows[entry]
            term = voltage[i] * (admittance[entry] * voltage[j]).conjugate()
            by_angle, by_size = -1j * term, term * (1 / size)
            if source in (i, j):
                by_angle, by_size = (1 + 0j, 1j) if i == j else (0j, 0j)
            elif i == j:
                by_angle += 1j * injected[i]
                by_size += injected[i] * (1 / size) + demand_slope_kva[i] * (1 / BASE_KVA)
            at = 4 * starts[j] + 2 * (entry - starts[j])
            out[at], out[at + 1] = by_angle.real, by_angle.imag
            out[at + height], out[at + height + 1] = by_size.real, by_size.imag
