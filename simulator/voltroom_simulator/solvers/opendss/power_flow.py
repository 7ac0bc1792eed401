"""The power flow of an OpenDSS circuit, by the engine's own method and on its own matrix.

That method is the fixed point V ← Y⁻¹ I(V), where I has the sources' currents and what loads and
generators draw beyond their admittance in Y. The engine builds and factorises Y, and solves each
round. The currents of the loads and of Voltroom's devices are added here, as arrays.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from voltroom_simulator.base.arrays import ComplexArray, FloatArray, IntArray, compiled
from voltroom_simulator.base.errors import NoSolutionError
from voltroom_simulator.network.terminals import Terminal
from voltroom_simulator.readers.opendss.engine import Engine, as_complex
from voltroom_simulator.readers.opendss.nodes import Nodes
from voltroom_simulator.solvers.opendss.acceleration import Acceleration
from voltroom_simulator.solvers.opendss.draws import constant_power, draw_currents
from voltroom_simulator.solvers.opendss.loads import Loads

_MOST_ROUNDS, _MOST_ROUNDS_WITHOUT_GAIN = 200, 12
"""Judgements. An ordinary step takes under ten rounds, and one near collapse about a hundred."""
_ROUNDING_PU = 1e-7
"""Changes that stop shrinking below this are taken for rounding in an ill-conditioned matrix."""
_NEARLY_LINEAR_PU = 0.02
"""Larger changes are not accelerated, since that could lead to a solution beyond the nose."""

_UNKNOWN = np.empty(0, np.complex128)


class Injections:
    """Constant powers at terminals, each shared equally between its phases."""

    def __init__(self, nodes: Nodes, terminals: Sequence[Terminal]) -> None:
        ends = [pair for terminal in terminals for pair in terminal.ends]
        rated_v = [nodes.base_v[a] * (3**0.5 if nodes.place[b] >= 0 else 1) for a, b in ends]
        self._draws = constant_power(ends, rated_v)
        self.nodes = self._draws["ends"].ravel()
        counts = np.array([len(terminal.ends) for terminal in terminals], np.int64)
        self._terminal_of = np.repeat(np.arange(len(terminals)), counts)
        self._share = -1 / counts[self._terminal_of]
        self._rated_kva = np.zeros(len(ends), np.complex128)
        self.drawn_kva, self._none = self._rated_kva.copy(), self._rated_kva.copy()

    def set(self, injected_kva: ComplexArray) -> None:
        self._rated_kva = injected_kva[self._terminal_of] * self._share

    def inject(
        self, volts: ComplexArray, injected_a: ComplexArray, other_kva: ComplexArray | None = None
    ) -> None:
        """Add their currents by node, or those that they would have with `other_kva`."""
        rated_kva, drawn_kva = self._rated_kva, self.drawn_kva
        if other_kva is not None:
            rated_kva, drawn_kva = other_kva[self._terminal_of] * self._share, drawn_kva.copy()
        draw_currents(self._draws, rated_kva, self._none, volts, injected_a, drawn_kva)


class PowerFlow:
    """After `solve`, the engine holds the voltages too. For its powers, see `forget_powers`."""

    def __init__(self, engine: Engine, nodes: Nodes, loads: Loads) -> None:
        self._engine, self._loads, dss = engine, loads, engine.dss
        self._ends = np.column_stack([nodes.in_engine, nodes.other_end])
        self._per_volt = 1 / nodes.terminal_v
        self._node_per_volt = 1 / nodes.base_v.clip(nodes.terminal_v.min(initial=np.inf) / 2)
        count, more = 0, dss.Circuit.FirstPCElement()
        while more > 0:
            count, more = count + 1, dss.Circuit.NextPCElement()
        # Generators and the like, whose currents only the engine knows
        self._has_others = count > len(loads.indices)
        shunts = [name for name in engine.each(dss.PDElements) if dss.PDElements.IsShunt()]
        self._shunts = _Admittances(engine, shunts)
        self._sources = _Admittances(engine, engine.names("Vsource") + engine.names("Isource"))
        self._start: ComplexArray | None = None
        self._injections: Sequence[Injections] = ()
        self._source_pu, self._from_sources_a = np.nan, _UNKNOWN
        self._watch([])
        self.volts = np.zeros(len(nodes.names), np.complex128)  # by the engine's node
        self.terminals_pu = np.zeros(len(nodes.ids), np.complex128)
        self.terminal_v_pu = np.zeros(len(nodes.ids))

    def restart(self) -> None:
        """Do not start the next solution from the last."""
        self._start = None

    def set_source_pu(self, source_pu: float) -> None:
        if source_pu != self._source_pu:
            self._engine.dss.Vsources.First()
            self._engine.dss.Vsources.PU(source_pu)
            self._source_pu, self._from_sources_a = source_pu, _UNKNOWN

    def _watch(self, injections: Sequence[Injections]) -> None:
        """Only the nodes whose voltages decide some current need be watched for convergence."""
        nodes = np.concatenate([self._loads.nodes, *(each.nodes for each in injections), [0]])
        self._watched = np.unique(nodes)
        if self._has_others:
            self._watched = np.arange(len(self._node_per_volt))
        self._watched_per_volt = self._node_per_volt[self._watched]
        self._injections, self._acceleration = injections, Acceleration(2 * len(self._watched))

    def solve(self, injections: Sequence[Injections], tolerance_pu: float) -> None:
        """Solve without moving any control. Raises `NoSolutionError`."""
        if injections != self._injections:
            self._watch(injections)
        with suppress(self._engine.DssError):
            if self._converges(tolerance_pu):
                return
            # The matrix holds earlier loads, which may be too far from the present ones.
            had_a_start, self._start = self._start is not None, None
            if (self._loads.update_engine() or had_a_start) and self._converges(tolerance_pu):
                return
        self._start = None
        raise NoSolutionError("the feeder cannot carry this load and generation")

    def _converges(self, tolerance_pu: float) -> bool:
        engine, matrix = self._engine, self._engine.dss.YMatrix
        if self._start is None and self._has_others:
            engine.solve_own_loads()
            self._start = engine.volts().copy()
        engine.renew_matrix()
        engine.has_stale_powers = True
        volts, injected_a = engine.volts(), engine.injected_a()
        if self._start is None or self._has_others or self._from_sources_a is _UNKNOWN:
            injected_a[:] = 0
            matrix.GetSourceInjCurrents()
            self._from_sources_a = injected_a.copy()
        if self._start is None:
            matrix.SolveSystem(volts)
            self._acceleration.forget()
        else:
            volts[:] = self._start
        if 0 < (left_pu := self._iterate(volts, injected_a, tolerance_pu)) < _NEARLY_LINEAR_PU:
            # A load may cross its jump to and fro for ever, and then either side of it will do.
            with self._loads.without_jumps(volts):
                left_pu = self._iterate(volts, injected_a, tolerance_pu)
        if left_pu:
            return False
        self.volts = self._start = volts.copy()
        _across(volts, self._ends, self._per_volt, self.terminals_pu, self.terminal_v_pu)
        return True

    def _iterate(self, volts: ComplexArray, injected_a: ComplexArray, tolerance_pu: float) -> float:
        """Return 0 if it converges, or else the last change."""
        matrix, watched = self._engine.dss.YMatrix, (self._watched, self._watched_per_volt)
        assumed_v, residual_pu = volts[self._watched], np.empty(2 * len(self._watched))
        last_pu, least_pu, gained_at = np.inf, np.inf, 0
        accelerates = not self._has_others  # some generators remember their last round
        self._acceleration.begin()
        for count in range(_MOST_ROUNDS):
            injected_a[:] = self._from_sources_a
            if self._has_others:
                matrix.LoadsNeedUpdating(count == 0)
                matrix.GetPCInjCurr()
            self._loads.inject(volts, injected_a, self._has_others)
            for each in self._injections:
                each.inject(volts, injected_a)
            matrix.SolveSystem(volts)

            change_pu = _residual(volts, *watched, assumed_v, residual_pu)
            # The changes shrink geometrically, so their ratio tells the error that is left.
            ratio = change_pu / last_pu if count else 0.5
            slowest = min(max(ratio, 0.15), 0.99)
            error_pu = change_pu * slowest / (1 - slowest)
            if accelerates and _NEARLY_LINEAR_PU > change_pu > tolerance_pu / 10:
                correction_pu = self._acceleration.correction(residual_pu, ratio)
                if error_pu < tolerance_pu and np.abs(correction_pu).max() < tolerance_pu:
                    return 0.0
                _correct(volts, *watched, assumed_v, correction_pu)
            elif error_pu < tolerance_pu:
                return 0.0
            else:
                self._acceleration.begin()

            if change_pu < least_pu:
                least_pu, gained_at = change_pu, count
            elif accelerates and count - gained_at > 1:
                accelerates, least_pu = False, np.inf
                self._acceleration.forget()
            elif count - gained_at >= _MOST_ROUNDS_WITHOUT_GAIN:
                break
            last_pu = change_pu
        return 0.0 if change_pu < _ROUNDING_PU else change_pu

    def response_pu(self, injections: Injections, change_kva: ComplexArray) -> FloatArray:
        """The change of each phase's terminal voltage for a small change of these injections.

        It is Y⁻¹ ΔI, which leaves out how the other currents answer it: an error of some per cent.
        """
        injected_a, change_v = self._engine.injected_a(), np.zeros_like(self.volts)
        injected_a[:] = 0
        injections.inject(self.volts, injected_a, change_kva)
        self._engine.dss.YMatrix.SolveSystem(change_v)
        change_pu, sizes_pu = np.zeros_like(self.terminals_pu), np.zeros_like(self.terminal_v_pu)
        _across(change_v, self._ends, self._per_volt, change_pu, sizes_pu)
        along = (change_pu * self.terminals_pu.conj()).real
        return np.asarray(along / np.maximum(self.terminal_v_pu, 1e-9))

    def head_kva(self) -> complex:
        nodes = self._sources.nodes
        given_va = np.vdot(self._from_sources_a[nodes], self.volts[nodes])
        return complex(given_va) / 1000 - self._sources.drawn_kva(self.volts)

    def loss_kva(self) -> complex:
        """In lines and transformers. The balance of power gives it far sooner than their sum."""
        if self._has_others:
            self._engine.forget_powers()
            return complex(*self._engine.dss.Circuit.Losses()) / 1000
        drawn_kva = self._loads.total_kva() + self._shunts.drawn_kva(self.volts)
        drawn_kva += sum(complex(each.drawn_kva.sum()) for each in self._injections)
        return self.head_kva() - drawn_kva


class _Admittances:
    """The primitive matrices of a few elements, as the engine's matrix has them now."""

    def __init__(self, engine: Engine, names: Sequence[str]) -> None:
        self._engine, self._names, self._revision = engine, names, -1
        of_each = [engine.select(name).NodeRef() for name in names]
        self._rows = np.array([n for nodes in of_each for n in nodes * len(nodes)], np.int64)
        self._columns = np.array([n for nodes in of_each for n in nodes for _ in nodes], np.int64)
        self.nodes = np.unique(self._rows)

    def drawn_kva(self, volts: ComplexArray) -> complex:
        if self._revision != self._engine.matrix_revision:
            pairs = [part for name in self._names for part in self._engine.select(name).YPrim()]
            self._admittance_s, self._revision = as_complex(pairs), self._engine.matrix_revision
        return complex(np.vdot(self._admittance_s * volts[self._columns], volts[self._rows])) / 1000


@compiled
def _residual(
    volts: ComplexArray,
    nodes: IntArray,
    per_volt: FloatArray,
    assumed_v: ComplexArray,
    residual_pu: FloatArray,
) -> float:
    """Note how far these nodes are from `assumed_v`, move that to them, and return the furthest."""
    largest, total = 0.0, 0.0
    for k in range(len(nodes)):
        change_v = volts[nodes[k]] - assumed_v[k]
        real, imaginary = change_v.real * per_volt[k], change_v.imag * per_volt[k]
        residual_pu[2 * k], residual_pu[2 * k + 1], assumed_v[k] = real, imaginary, volts[nodes[k]]
        squared = real**2 + imaginary**2
        largest, total = max(largest, squared), total + squared
    return float(np.sqrt(largest)) if total < np.inf else np.inf


@compiled
def _correct(
    volts: ComplexArray,
    nodes: IntArray,
    per_volt: FloatArray,
    assumed_v: ComplexArray,
    correction_pu: FloatArray,
) -> None:
    for k in range(len(nodes)):
        base_v = 1 / per_volt[k]
        assumed_v[k] += complex(correction_pu[2 * k] * base_v, correction_pu[2 * k + 1] * base_v)
        volts[nodes[k]] = assumed_v[k]


@compiled
def _across(
    volts: ComplexArray,
    ends: IntArray,
    per_volt: FloatArray,
    phasors_pu: ComplexArray,
    v_pu: FloatArray,
) -> None:
    """Fill in the terminals' voltages."""
    for k in range(len(ends)):
        across_v = volts[ends[k, 0]] - volts[ends[k, 1]]
        real, imaginary = across_v.real * per_volt[k], across_v.imag * per_volt[k]
        phasors_pu[k], v_pu[k] = complex(real, imaginary), np.sqrt(real**2 + imaginary**2)
