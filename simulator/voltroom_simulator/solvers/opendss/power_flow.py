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
from voltroom_simulator.readers.opendss.engine import Engine
from voltroom_simulator.readers.opendss.nodes import Nodes
from voltroom_simulator.solvers.opendss.draws import constant_power, draw_currents
from voltroom_simulator.solvers.opendss.loads import Loads

_MOST_ROUNDS, _MOST_ROUNDS_WITHOUT_GAIN = 200, 12
"""Judgements. An ordinary step takes under ten rounds, and one near collapse about a hundred."""
_ROUNDING_PU = 1e-7
"""Changes that stop shrinking below this are taken for rounding in an ill-conditioned matrix."""


class Injections:
    """Constant powers at terminals, each shared equally between its phases."""

    def __init__(self, nodes: Nodes, terminals: Sequence[Terminal]) -> None:
        ends = [pair for terminal in terminals for pair in terminal.ends]
        rated_v = [nodes.base_v[a] * (3**0.5 if nodes.place[b] >= 0 else 1) for a, b in ends]
        self._draws = constant_power(ends, rated_v)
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
    """After `solve`, the engine holds the solution too, for its controls and its meters."""

    def __init__(self, engine: Engine, nodes: Nodes, loads: Loads) -> None:
        self._engine, self._loads, dss = engine, loads, engine.dss
        # The voltages that must converge: those of the terminals, and then of the neutrals
        near = np.append(nodes.in_engine, nodes.neutrals)
        self._ends = np.column_stack([near, np.append(nodes.other_end, 0 * nodes.neutrals)])
        least_v = np.full(len(nodes.neutrals), nodes.terminal_v.min(initial=np.inf))
        self._per_volt = 1 / np.append(nodes.terminal_v, least_v.clip(nodes.base_v[nodes.neutrals]))
        self._watched_pu = np.zeros(len(near), np.complex128)
        count, more = 0, dss.Circuit.FirstPCElement()
        while more > 0:
            count, more = count + 1, dss.Circuit.NextPCElement()
        # Generators and the like, whose currents only the engine knows
        self._has_others = count > len(loads.indices)
        self._shunts = [name for name in engine.each(dss.PDElements) if dss.PDElements.IsShunt()]
        self._start: ComplexArray | None = None
        self.volts = np.zeros(len(nodes.names), np.complex128)  # by the engine's node
        self.terminals_pu = self._watched_pu[: len(nodes.ids)]

    def restart(self) -> None:
        """Do not start the next solution from the last."""
        self._start = None

    def solve(self, injections: Sequence[Injections], tolerance_pu: float) -> None:
        """Solve without moving any control. Raises `NoSolutionError`."""
        self._injections = injections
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
        # This renews the matrix if a control has moved, and the powers that the engine remembers.
        engine.dss.Solution.SolveDirect()
        volts, injected_a = engine.volts(), engine.injected_a()
        from_sources_a = injected_a.copy()
        if self._start is not None:
            volts[:] = self._start
        watched = self._ends, self._per_volt, self._watched_pu
        _move_terminals(volts, *watched)
        last_pu, least_pu, gained_at = np.inf, np.inf, 0
        for count in range(_MOST_ROUNDS):
            injected_a[:] = from_sources_a
            if self._has_others:
                matrix.GetPCInjCurr()
                matrix.LoadsNeedUpdating(False)
            self._loads.inject(volts, injected_a, self._has_others)
            for each in self._injections:
                each.inject(volts, injected_a)
            matrix.SolveSystem(volts)
            change_pu = _move_terminals(volts, *watched)
            # The changes shrink geometrically, so their ratio tells the error that is left.
            ratio = min(max(change_pu / last_pu, 0.2), 0.99) if count else 0.8
            if change_pu * ratio / (1 - ratio) < tolerance_pu:
                break
            if change_pu < least_pu:
                least_pu, gained_at = change_pu, count
            if count - gained_at >= _MOST_ROUNDS_WITHOUT_GAIN or count == _MOST_ROUNDS - 1:
                if change_pu < _ROUNDING_PU:
                    break
                return False
            last_pu = change_pu
        self.volts = self._start = volts.copy()
        return True

    def response_pu(self, injections: Injections, change_kva: ComplexArray) -> FloatArray:
        """The change of each phase's terminal voltage for a small change of these injections.

        It is Y⁻¹ ΔI, which leaves out how the other currents answer it: an error of some per cent.
        """
        injected_a, change_v = self._engine.injected_a(), np.zeros_like(self.volts)
        injected_a[:] = 0
        injections.inject(self.volts, injected_a, change_kva)
        self._engine.dss.YMatrix.SolveSystem(change_v)
        change_pu = np.zeros_like(self._watched_pu)
        _move_terminals(change_v, self._ends, self._per_volt, change_pu)
        along = (change_pu[: len(self.terminals_pu)] * self.terminals_pu.conj()).real
        return np.asarray(along / np.maximum(np.abs(self.terminals_pu), 1e-9))

    def head_kva(self) -> complex:
        return -complex(*self._engine.dss.Circuit.TotalPower())

    def loss_kva(self) -> complex:
        """In lines and transformers. The balance of power gives it far sooner than their sum."""
        if self._has_others:
            return complex(*self._engine.dss.Circuit.Losses()) / 1000
        shunts_va = sum(complex(*self._engine.select(name).Losses()) for name in self._shunts)
        devices_kva = sum(complex(each.drawn_kva.sum()) for each in self._injections)
        return self.head_kva() - self._loads.total_kva() - devices_kva - shunts_va / 1000


@compiled
def _move_terminals(
    volts: ComplexArray, ends: IntArray, per_volt: FloatArray, terminals_pu: ComplexArray
) -> float:
    """Bring the terminals' phasors up to date with the nodes', and return the largest change."""
    largest, total = 0.0, 0.0
    for k in range(len(ends)):
        across_v = volts[ends[k, 0]] - volts[ends[k, 1]]
        now = complex(across_v.real * per_volt[k], across_v.imag * per_volt[k])
        change = now - terminals_pu[k]
        squared = change.real**2 + change.imag**2
        largest, total, terminals_pu[k] = max(largest, squared), total + squared, now
    return float(np.sqrt(largest)) if total < np.inf else np.inf
