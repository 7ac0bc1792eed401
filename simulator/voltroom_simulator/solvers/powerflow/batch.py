"""One feeder's power flow for many samples at once, by the sweep. Arrays are [sample, bus].

Inside the sweep, samples lie side by side in memory, with real and imaginary parts apart. The walk
along the tree is then shared, and each step of it is a plain loop that the processor does in vector
instructions. On a meshed feeder the factorised admittance matrix takes the place of the tree.
"""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import (
    BoolArray,
    ComplexArray,
    FloatArray,
    IntArray,
    compiled,
    complex_of,
)
from voltroom_simulator.base.errors import NoSolutionError
from voltroom_simulator.devices.load.demand import zip_weights
from voltroom_simulator.network.feeder import BASE_KVA, Feeder
from voltroom_simulator.solvers.powerflow.elimination import (
    Elimination,
    Matrix,
    admittance_matrix,
    factorise,
    plan_elimination,
    substitute,
)
from voltroom_simulator.solvers.powerflow.solver import PowerFlow
from voltroom_simulator.solvers.powerflow.sweep import RadialNetwork, radial_network

LANES = 32
"""Samples that are swept together. A judgement: it fills vector registers several times over, and
all of them wait for the slowest."""

_MAX_SWEEPS = 3000
_JUMP_PU, _JUMP_AFTER_SWEEPS = 0.05, 25
"""Up to the nose the sweep only slows down, and past it the voltages jump about. A sample whose RMS
change is still this large after so many sweeps has no solution. The three are judgements, which the
tests hold to telling 0.002 of the load below the published noses from 0.002 above."""

_Parts = tuple[FloatArray, FloatArray]  # real and imaginary, each [position, lane]


class _Mesh(NamedTuple):
    """A meshed feeder's admittance matrix, with its shunts, factorised in real 2 × 2 blocks."""

    plan: Elimination
    factors: Matrix


class Totals(NamedTuple):
    """The figures of each sample's solution. The floats are NaN where there is no solution."""

    v_min_pu: FloatArray
    v_max_pu: FloatArray
    loss_kva: ComplexArray
    head_kva: ComplexArray  # into the branches that leave the source
    loading: FloatArray  # of the most loaded branch: 1 at its rating, and 0 if none has one
    fullest_branch: IntArray


class BatchFlow:
    """Solves a feeder for many samples. One with no solution gives a row of NaN, not an error."""

    def __init__(
        self, feeder: Feeder, weights: FloatArray | None = None, tolerance_pu: float = 1e-9
    ) -> None:
        self.feeder = feeder
        self.weights = zip_weights() if weights is None else weights
        self._tolerance_pu = tolerance_pu
        self._network = radial_network(feeder)
        self._mesh = None if feeder.is_radial else _factorised_mesh(feeder)
        if self._mesh:  # its matrix has the shunts
            self._network.shunt_pu[:] = 0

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
            _sweep_samples(self._network, self._mesh, *problem, part)

        if threads == 1:
            solve_rows(slice(None))
        else:
            # Whole sets of lanes, so that the numbers do not depend on the threads.
            each = LANES * max(1, -(-shape[0] // (LANES * threads)))
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(solve_rows, (slice(k, k + each) for k in range(0, shape[0], each))))
        if self.weights[:, 1:].any():
            self._retry_by_newton(load_kva, generation_kva, source_pu, voltage)
        return voltage

    def totals(self, voltage: ComplexArray) -> Totals:
        """Extreme voltages, losses and loading, from the result of `solve`."""
        feeder = self.feeder
        branches = feeder.from_bus, feeder.to_bus, feeder.ratio, feeder.r_pu + 1j * feeder.x_pu
        per_rating = BASE_KVA / feeder.rating_kva
        return Totals(*_totals(branches, per_rating, feeder.shunt_kw, feeder.source, voltage))

    def _retry_by_newton(
        self,
        load_kva: ComplexArray,
        generation_kva: ComplexArray,
        source_pu: FloatArray,
        voltage: ComplexArray,
    ) -> None:
        """Solve the failed samples singly: with ZIP loads the sweep can fail short of the nose."""
        if len(rows := np.flatnonzero(np.isnan(voltage[:, 0]))):
            flow = PowerFlow(self.feeder, self.weights, self._tolerance_pu)
            for row in rows[np.isfinite(generation_kva[rows]).all(axis=1)]:
                with suppress(NoSolutionError):
                    voltage[row] = flow.solve(load_kva[row], generation_kva[row], source_pu[row])


def _factorised_mesh(feeder: Feeder) -> _Mesh:
    plan = plan_elimination(feeder)
    matrix = admittance_matrix(feeder, plan, complex_of(feeder.r_pu, feeder.x_pu)[:, None])
    matrix.diagonal[:, 0] += complex_of(feeder.shunt_kw, feeder.shunt_kvar) / BASE_KVA
    columns = (np.hstack([y, 1j * y]) for y in matrix)
    factors = Matrix(*(np.stack([each.real, each.imag], axis=1) for each in columns))
    factorise(plan, factors)
    return _Mesh(plan, factors)


def _filled(power_kva: ComplexArray, shape: tuple[int, ...]) -> ComplexArray:
    """The power as a full, contiguous array, so that the sweep is compiled for one type only."""
    whole = power_kva if power_kva.shape == shape else np.broadcast_to(power_kva, shape)
    return np.require(whole, np.complex128, ["C_CONTIGUOUS", "WRITEABLE"])


@compiled
def _totals(
    branches: tuple[IntArray, IntArray, FloatArray, ComplexArray],
    per_rating: FloatArray,
    shunt_kw: FloatArray,
    source: int,
    voltage: ComplexArray,
) -> tuple[FloatArray, FloatArray, ComplexArray, ComplexArray, FloatArray, IntArray]:
    from_bus, to_bus, ratio, z_pu = branches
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
            i_squared = current.real**2 + current.imag**2
            loss += complex(z_pu[k].real * i_squared, z_pu[k].imag * i_squared)
            if from_bus[k] == source:
                head += near * current.conjugate()
            elif to_bus[k] == source:
                head -= v[b] * current.conjugate()
            # Above 1 pu the power reaches a rating first, and below it the current does.
            i_squared *= max(squared[a], squared[b], 1.0) * per_rating[k] ** 2
            if i_squared > worst:
                worst, fullest[row] = i_squared, k
        v_min_pu[row], v_max_pu[row], loading[row] = lowest**0.5, highest**0.5, worst**0.5
        loss_kva[row], head_kva[row] = loss * BASE_KVA, head * BASE_KVA
    return v_min_pu, v_max_pu, loss_kva, head_kva, loading, fullest


@compiled
def _sweep_samples(
    network: RadialNetwork,
    mesh: _Mesh | None,
    weights: FloatArray,
    tolerance_pu: float,
    load_kva: ComplexArray,
    generation_kva: ComplexArray,
    voltage: ComplexArray,
) -> None:
    """Improve `voltage` [sample, bus] in place. A sample that does not converge becomes NaN."""
    bus, parent, ratio, _, shunt_pu, fixed_pu = network
    count, samples = len(bus), len(voltage)
    voltage_dependent = bool(np.any(weights[:, 1:] != 0) or np.any(shunt_pu != 0))
    # Coefficients of V⁰, V¹ and V² in the power that each bus draws.
    p = np.zeros((3 if voltage_dependent else 1, count, LANES))
    q, v_re = np.zeros_like(p), np.empty((count, LANES))
    v_im, i_re, i_im = np.empty_like(v_re), np.empty_like(v_re), np.empty_like(v_re)
    moved, diverged = np.empty(LANES), np.empty(LANES, np.bool_)
    for first in range(0, samples, LANES):
        for lane in range(LANES):
            row = min(first + lane, samples - 1)
            for k in range(count):
                at = np.uint64(bus[k])
                load = load_kva[row, at] * (1 / BASE_KVA)
                generation = generation_kva[row, at] * (1 / BASE_KVA) + fixed_pu[k]
                v_re[k, lane], v_im[k, lane] = voltage[row, at].real, voltage[row, at].imag
                p[0, k, lane] = load.real * weights[0, 0] - generation.real
                q[0, k, lane] = load.imag * weights[1, 0] - generation.imag
                if voltage_dependent:
                    p[1, k, lane] = load.real * weights[0, 1]
                    q[1, k, lane] = load.imag * weights[1, 1]
                    p[2, k, lane] = load.real * weights[0, 2] + shunt_pu[k].real
                    q[2, k, lane] = load.imag * weights[1, 2] + shunt_pu[k].imag
        diverged[:] = False
        for sweeps in range(1, _MAX_SWEEPS + 1):
            _load_currents(p, q, (v_re, v_im), (i_re, i_im))
            if mesh is not None:
                _solve_mesh(mesh, bus, (i_re, i_im), (v_re, v_im), moved)
            else:
                _sum_backward(parent, ratio, i_re)
                _sum_backward(parent, ratio, i_im)
                _drop_forward(network, (i_re, i_im), (v_re, v_im), moved)
            if not _is_moving(moved, diverged, sweeps, count, tolerance_pu):
                break
        for lane in range(min(LANES, samples - first)):
            nan_or_zero = np.nan if diverged[lane] else 0.0
            for k in range(count):
                found = complex(v_re[k, lane] + nan_or_zero, v_im[k, lane] + nan_or_zero)
                voltage[first + lane, np.uint64(bus[k])] = found


@compiled
def _is_moving(
    moved: FloatArray, diverged: BoolArray, sweeps: int, buses: int, tolerance_pu: float
) -> bool:
    """Whether any lane needs another sweep, by its Σ|ΔV|². It marks those with no solution."""
    moving = False
    for lane in range(LANES):
        if not moved[lane] < tolerance_pu**2:
            jumps = sweeps > _JUMP_AFTER_SWEEPS and not moved[lane] < buses * _JUMP_PU**2
            diverged[lane] |= jumps or sweeps == _MAX_SWEEPS
            moving |= not diverged[lane]
    return moving


@compiled
def _load_currents(p: FloatArray, q: FloatArray, voltage: _Parts, current: _Parts) -> None:
    """conj(S / V) at every bus, in one flat loop."""
    size = voltage[0].size
    p, q = p.reshape(len(p), size), q.reshape(len(q), size)
    re, im = voltage[0].reshape(size), voltage[1].reshape(size)
    out_re, out_im = current[0].reshape(size), current[1].reshape(size)
    if len(p) == 1:
        for n in range(size):
            inverse = 1.0 / (re[n] * re[n] + im[n] * im[n])
            g, b = p[0, n] * inverse, q[0, n] * inverse
            out_re[n], out_im[n] = g * re[n] + b * im[n], g * im[n] - b * re[n]
        return
    for n in range(size):
        inverse = 1.0 / np.sqrt(re[n] * re[n] + im[n] * im[n])
        g = (p[0, n] * inverse + p[1, n]) * inverse + p[2, n]
        b = (q[0, n] * inverse + q[1, n]) * inverse + q[2, n]
        out_re[n], out_im[n] = g * re[n] + b * im[n], g * im[n] - b * re[n]


@compiled
def _sum_backward(parent: IntArray, ratio: FloatArray, current: FloatArray) -> None:
    for k in range(len(parent) - 1, 0, -1):
        upstream, here, factor = current[np.uint64(parent[k])], current[k], ratio[k]
        for lane in range(current.shape[1]):
            upstream[lane] += factor * here[lane]


@compiled
def _drop_forward(
    network: RadialNetwork, current: _Parts, voltage: _Parts, moved: FloatArray
) -> None:
    """The forward pass. `moved` is each sample's Σ|ΔV|², which unlike a maximum keeps a NaN."""
    (i_re, i_im), (v_re, v_im), (_, parent, ratio, z_pu, _, _) = current, voltage, network
    moved[:] = 0.0
    for k in range(1, len(parent)):
        up, factor, r, x = np.uint64(parent[k]), ratio[k], z_pu[k].real, z_pu[k].imag
        _drop(v_re[up], (factor, r, -x), i_re[k], i_im[k], v_re[k], moved)
        _drop(v_im[up], (factor, r, x), i_im[k], i_re[k], v_im[k], moved)


@compiled
def _drop(
    upstream: FloatArray,
    branch: tuple[float, float, float],
    in_phase: FloatArray,
    quadrature: FloatArray,
    here: FloatArray,
    moved: FloatArray,
) -> None:
    """One part, real or imaginary, of the voltages at the end of one branch."""
    factor, r, x = branch
    for lane in range(len(here)):
        new = factor * upstream[lane] - r * in_phase[lane] - x * quadrature[lane]
        moved[lane] += (new - here[lane]) ** 2
        here[lane] = new


@compiled
def _solve_mesh(
    mesh: _Mesh, bus: IntArray, current: _Parts, voltage: _Parts, moved: FloatArray
) -> None:
    """V = Y⁻¹ I, which takes the place of both passes on a meshed feeder."""
    values = np.empty((len(bus), 2, LANES))
    for part in range(2):
        for k in range(len(bus)):
            # The source is first, and its row takes its voltage.
            known, sign = (current[part], -1.0) if k else (voltage[part], 1.0)
            for lane in range(LANES):
                values[np.uint64(bus[k]), part, lane] = sign * known[k, lane]
    substitute(mesh.plan, mesh.factors, values, True)
    moved[:] = 0.0
    for part, old in enumerate(voltage):
        for k in range(len(bus)):
            for lane in range(LANES):
                new = values[np.uint64(bus[k]), part, lane]
                moved[lane] += (new - old[k, lane]) ** 2
                old[k, lane] = new
