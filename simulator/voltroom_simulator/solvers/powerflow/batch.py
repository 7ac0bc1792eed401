"""One feeder's power flow for many samples at once. Arrays are [sample, bus]."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import ComplexArray, FloatArray, IntArray, compiled
from voltroom_simulator.base.errors import NoSolutionError
from voltroom_simulator.devices.load.demand import zip_weights
from voltroom_simulator.network.feeder import BASE_KVA, Feeder
from voltroom_simulator.solvers.powerflow import batch_sweep
from voltroom_simulator.solvers.powerflow.batch_mesh import Mesh, iterate_samples, mesh_of
from voltroom_simulator.solvers.powerflow.solver import PowerFlow
from voltroom_simulator.solvers.powerflow.sweep import radial_network


class Totals(NamedTuple):
    """By sample. The floats are NaN where there is no solution."""

    v_min_pu: FloatArray
    v_max_pu: FloatArray
    loss_kva: ComplexArray
    head_kva: ComplexArray  # into the branches that leave the source
    loading: FloatArray  # of the fullest branch: 1 at its rating, and 0 if none has one
    fullest_branch: IntArray


class BatchFlow:
    """A sample with no solution is a row of NaN, never an error: it is a result too."""

    def __init__(
        self, feeder: Feeder, weights: FloatArray | None = None, tolerance_pu: float = 1e-9
    ) -> None:
        self.feeder = feeder
        self.weights = zip_weights() if weights is None else weights
        self._tolerance_pu = tolerance_pu
        self._network = radial_network(feeder) if feeder.is_radial else mesh_of(feeder)

    def solve(
        self,
        load_kva: ComplexArray,
        generation_kva: ComplexArray,
        source_pu: FloatArray | float = 1.0,
        start: ComplexArray | None = None,
        threads: int = 1,
    ) -> ComplexArray:
        """Complex voltages in pu. Either power may be one row, [bus], that all samples share."""
        source_pu = np.reshape(source_pu, (-1, 1))
        shape = np.broadcast_shapes(load_kva.shape, generation_kva.shape, source_pu.shape)
        load_kva, generation_kva = (_filled(power, shape) for power in (load_kva, generation_kva))
        source_pu = np.broadcast_to(source_pu[:, 0], shape[:1])
        voltage = np.empty(shape, np.complex128)

        def solve_rows(rows: slice) -> None:
            part = voltage[rows]
            part[:] = source_pu[rows, None]
            if start is not None:
                np.copyto(part, start[rows], where=np.isfinite(start[rows, :1]))
                part[:, self.feeder.source] = source_pu[rows]
            problem = self.weights, self._tolerance_pu, load_kva[rows], generation_kva[rows]
            if isinstance(self._network, Mesh):
                iterate_samples(self._network, *problem, part)
            else:
                batch_sweep.sweep_samples(*self._network, *problem, part)

        if threads == 1:
            solve_rows(slice(None))
        else:
            # Whole sets of lanes, so that the numbers do not depend on the threads.
            each = batch_sweep.LANES * max(1, -(-shape[0] // (batch_sweep.LANES * threads)))
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(solve_rows, (slice(k, k + each) for k in range(0, shape[0], each))))
        if self.weights[:, 1:].any():
            self._retry_by_newton(load_kva, generation_kva, source_pu, voltage)
        return voltage

    def totals(self, voltage: ComplexArray) -> Totals:
        feeder = self.feeder
        ends = feeder.from_bus, feeder.to_bus, feeder.ratio
        z_pu, per_kva = feeder.r_pu + 1j * feeder.x_pu, BASE_KVA / feeder.rating_kva
        return Totals(*_totals(*ends, z_pu, per_kva, feeder.shunt_kw, feeder.source, voltage))

    def _retry_by_newton(
        self,
        load_kva: ComplexArray,
        generation_kva: ComplexArray,
        source_pu: FloatArray,
        voltage: ComplexArray,
    ) -> None:
        """Loads that fall with the voltage can defeat the fixed point short of the nose."""
        if len(rows := np.flatnonzero(np.isnan(voltage[:, 0]))):
            flow = PowerFlow(self.feeder, self.weights, self._tolerance_pu)
            for row in rows[np.isfinite(generation_kva[rows]).all(axis=1)]:
                with suppress(NoSolutionError):
                    voltage[row] = flow.solve(load_kva[row], generation_kva[row], source_pu[row])


def _filled(power_kva: ComplexArray, shape: tuple[int, ...]) -> ComplexArray:
    """One array type, so that the sweep is compiled once."""
    whole = power_kva if power_kva.shape == shape else np.broadcast_to(power_kva, shape)
    return np.require(whole, np.complex128, ["C_CONTIGUOUS", "WRITEABLE"])


@compiled
def _totals(
    from_bus: IntArray,
    to_bus: IntArray,
    ratio: FloatArray,
    z_pu: ComplexArray,
    per_rating: FloatArray,
    shunt_kw: FloatArray,
    source: int,
    voltage: ComplexArray,
) -> tuple[FloatArray, FloatArray, ComplexArray, ComplexArray, FloatArray, IntArray]:
    samples, series = len(voltage), 1 / z_pu
    v_min_pu, v_max_pu, loading = np.full((3, samples), np.nan)
    loss_kva, head_kva = np.full((2, samples), complex(np.nan, np.nan))
    fullest = np.zeros(samples, np.int64)
    squared = np.empty(voltage.shape[1])
    for row in range(samples):
        v = voltage[row]
        if np.isnan(v[source].real):
            continue
        lowest, highest, worst, loss, head = np.inf, 0.0, 0.0, 0j, 0j
        for i in range(len(v)):
            squared[i] = v[i].real ** 2 + v[i].imag ** 2
            lowest, highest = min(lowest, squared[i]), max(highest, squared[i])
            loss += shunt_kw[i] * squared[i] / BASE_KVA
        for k in range(len(z_pu)):
            a, b = np.uint64(from_bus[k]), np.uint64(to_bus[k])
            near = complex(ratio[k] * v[a].real, ratio[k] * v[a].imag)
            current = (near - v[b]) * series[k]
            size = current.real**2 + current.imag**2
            loss += complex(z_pu[k].real * size, z_pu[k].imag * size)
            if from_bus[k] == source:
                head += near * current.conjugate()
            elif to_bus[k] == source:
                head -= v[b] * current.conjugate()
            # Above 1 pu the power reaches a rating first, and below it the current does.
            size *= max(squared[a], squared[b], 1.0) * per_rating[k] ** 2
            if size > worst:
                worst, fullest[row] = size, k
        v_min_pu[row], v_max_pu[row], loading[row] = lowest**0.5, highest**0.5, worst**0.5
        loss_kva[row], head_kva[row] = loss * BASE_KVA, head * BASE_KVA
    return v_min_pu, v_max_pu, loss_kva, head_kva, loading, fullest
