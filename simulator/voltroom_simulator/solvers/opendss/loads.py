"""A circuit's own loads, scaled node by node. Each keeps its connection and its voltage model."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import sparse

from voltroom_simulator.base.arrays import ComplexArray, FloatArray, IntArray, compiled, inlined
from voltroom_simulator.readers.opendss.engine import Engine
from voltroom_simulator.readers.opendss.nodes import Nodes
from voltroom_simulator.readers.opendss.wiring import phase_ends
from voltroom_simulator.solvers.opendss.draws import (
    CURRENT,
    DRAW,
    EXPONENTIAL,
    FIXED_Q,
    FIXED_X,
    IMPEDANCE,
    MOTOR,
    ZIP,
    draw_currents,
)

_FAR_BELOW_SHARE = 0.02
"""Loads this far below their admittances in the matrix converge slowly. It is below any night's
load, so that an ordinary day never rebuilds the matrix for it."""

_Shares = tuple[IntArray, IntArray, FloatArray]
"""A sparse matrix of real shares, as the row, the column and the value of each entry."""


class Loads:
    """A load on several nodes is scaled by the mean of their factors.

    The engine keeps each load's admittance in its matrix, at the power that it last had there.
    So the current to inject is that admittance's, less the load's true one.
    """

    def __init__(self, engine: Engine, nodes: Nodes) -> None:
        self._engine, dss, element = engine, engine.dss, engine.dss.CktElement
        self.indices: list[int] = []  # the engine's
        draws, load_of, own_kva, in_matrix_kva = [], [], [], []
        if dss.Loads.Count():  # so that their admittances have the load multiplier and growth
            engine.run("batchedit load..*")
            engine.rebuild_matrix()
        for _ in engine.each(dss.Loads):
            if element.IsOpen(1, 0):  # it is left to the engine
                continue
            own = _draws(dss)
            draws += own
            load_of += [len(self.indices)] * len(own)
            in_matrix_kva.append(kva := _admittance_kva(dss, own[0][1]))
            has_fixed_q = dss.Loads.Model() in (FIXED_Q, FIXED_X)
            own_kva.append(complex(kva.real, dss.Loads.kvar()) if has_fixed_q else kva)
            self.indices.append(dss.Loads.Idx())
        self._draws, self._load_of = np.array(draws, DRAW), np.array(load_of, np.int64)
        self._engines_draws = self._draws
        self.nodes = self._draws["ends"].ravel()
        self._per_draw = 1 / np.bincount(self._load_of)[self._load_of]
        self.own_kva = self._kva = self._in_engine_kva = np.array(own_kva, np.complex128)
        self._drawn_kva = np.zeros(len(draws), np.complex128)
        self._in_matrix_kva = self._by_draw(np.array(in_matrix_kva, np.complex128))

        places = nodes.place[self._draws["ends"]]
        draw, end = np.nonzero(places >= 0)
        node, share = places[draw, end], 1 / np.bincount(draw)[draw]
        self._node_by_draw = node, draw, share
        entries = share * self._per_draw[draw], (node, self._load_of[draw])
        self.shares = sparse.csr_array(entries, (len(nodes.ids), len(own_kva)))
        """[node, load]: the share of each load's power that is counted at each node."""
        listed = self.shares.tocoo()
        self._node_by_load = listed.row.astype(np.int64), listed.col.astype(np.int64), listed.data
        self.nominal_kva: ComplexArray = self.shares @ self.own_kva
        self.scale_to(self.nominal_kva, self.own_kva)

    def scale_to(self, load_kva: ComplexArray, own_kva: ComplexArray) -> ComplexArray:
        """Scale the loads from `own_kva`, which is by load, to give `load_kva` at each node.

        Returns what scaling cannot give, such as a new load.
        """
        self._kva, left_kva = _scale(self._node_by_load, own_kva, load_kva)
        self._rated_kva = self._by_draw(self._kva)
        total_kw, in_matrix_kw = (abs(each.real.sum()) for each in (self._kva, self._in_matrix_kva))
        if 0 < total_kw < _FAR_BELOW_SHARE * in_matrix_kw:
            self.update_engine()
        return left_kva

    @contextmanager
    def without_jumps(self, volts: ComplexArray | None = None) -> Iterator[None]:
        """Some models jump at the ends of their normal range. Keep each in the range that these
        voltages put it in, or with None in its normal one.
        """
        before, self._draws = self._draws, self._draws.copy()
        draws, held_pu = self._draws, np.ones(len(before))
        if volts is not None:
            held_pu = np.abs(np.diff(volts[draws["ends"]])[:, 0]) / draws["rated_v"]
        jumps = np.isin(draws["model"], (MOTOR, EXPONENTIAL, FIXED_Q, FIXED_X))
        draws["v_held"] = np.where(draws["v_held"] > 0, draws["v_held"], held_pu * jumps)
        try:
            yield
        finally:
            self._draws = before

    def inject(self, volts: ComplexArray, injected_a: ComplexArray, has_engines: bool) -> None:
        """Add the loads' currents by node. With `has_engines`, the engine has added its own."""
        draws, in_matrix_kva = self._draws, self._in_matrix_kva
        if has_engines:
            undone = self._engines_draws, -self._by_draw(self._in_engine_kva), -in_matrix_kva
            draw_currents(*undone, volts, injected_a, self._drawn_kva)
        draw_currents(draws, self._rated_kva, in_matrix_kva, volts, injected_a, self._drawn_kva)

    def add_demand(self, demand_kva: ComplexArray) -> ComplexArray:
        """Add what the loads drew in the last solution to an array by node, and return it."""
        _add_product(self._node_by_draw, self._drawn_kva, demand_kva)
        return demand_kva

    def total_kva(self) -> complex:
        return complex(self._drawn_kva.sum())

    def update_engine(self) -> bool:
        """Put the present powers into the engine's matrix. Returns whether that changes it."""
        if np.array_equal(self._kva, self._in_engine_kva):
            return False
        dss, self._in_engine_kva = self._engine.dss, self._kva
        dss.Solution.LoadMult(1.0)
        dss.Solution.Year(0)
        for index, kva in zip(self.indices, self._kva.tolist(), strict=True):
            dss.Loads.Idx(index)
            dss.Loads.kW(kva.real)
            dss.Loads.kvar(kva.imag)
        self._engine.run("batchedit load..*")
        self._engine.rebuild_matrix()
        self._in_matrix_kva = self._rated_kva
        return True

    def _by_draw(self, by_load: ComplexArray) -> ComplexArray:
        return by_load[self._load_of] * self._per_draw


@compiled
def _add_product(shares: _Shares, values: ComplexArray, total: ComplexArray) -> None:
    rows, columns, share = shares
    for k in range(len(rows)):
        total[rows[k]] += share[k] * values[columns[k]]


@compiled
def _scale(
    shares: _Shares, own_kva: ComplexArray, load_kva: ComplexArray
) -> tuple[ComplexArray, ComplexArray]:
    """The loads' powers, and what is left by node. The entries of `shares` are in order of node."""
    nodes, loads, share = shares
    factors, left_kva, start = np.zeros(len(own_kva)), load_kva.copy(), 0
    overall = _factor(load_kva.sum(), own_kva.sum(), 1.0)  # for a node whose loads cancel
    while start < len(nodes):
        node, end, nominal_kva = nodes[start], start, 0j
        while end < len(nodes) and nodes[end] == node:
            nominal_kva += share[end] * own_kva[loads[end]]
            end += 1
        factor = _factor(load_kva[node], nominal_kva, overall)
        left_kva[node] -= factor * nominal_kva
        for k in range(start, end):
            factors[loads[k]] += share[k] * factor
        start = end
    return own_kva * factors, left_kva


@inlined
def _factor(wanted_kva: complex, nominal_kva: complex, otherwise: float) -> float:
    squared = nominal_kva.real**2 + nominal_kva.imag**2
    return (wanted_kva * nominal_kva.conjugate()).real / squared if squared > 1e-18 else otherwise


def _draws(dss: Any) -> list[tuple[Any, ...]]:
    """A row of `DRAW` for each phase of the active load."""
    load, phases, is_delta = dss.Loads, dss.CktElement.NumPhases(), dss.Loads.IsDelta()
    model, weights, v_cut_off = int(load.Model()), [[0.0, 0.0, 1.0]] * 2, 0.0
    exponents = (load.CVRwatts(), load.CVRvars()) if model == EXPONENTIAL else (0.0, 0.0)
    if model == ZIP:
        given = [*load.ZipV(), *[0.0] * 7]
        weights, v_cut_off = [given[:3], given[3:6]], given[6]
    elif model in (IMPEDANCE, CURRENT):
        weights = [[model == IMPEDANCE, model == CURRENT, 0.0]] * 2
    rated_v = 1000 * load.kV() / (3**0.5 if phases in (2, 3) and not is_delta else 1)
    limits = float(dss.Properties.Value("vlowpu")), load.Vminpu(), load.Vmaxpu(), v_cut_off
    return [
        (ends, rated_v, *limits, 0.0, model, weights, exponents)
        for ends in phase_ends(dss.CktElement.NodeRef(), phases, is_delta)
    ]


def _admittance_kva(dss: Any, rated_v: float) -> complex:
    """The power of the active load's admittance, which has the load multiplier and growth."""
    element = dss.CktElement
    second = 1 if dss.Loads.IsDelta() else element.NumPhases()
    real, imaginary = element.YPrim()[2 * second : 2 * second + 2]
    kva = complex(-real, imaginary) * element.NumPhases() * rated_v**2 / 1000
    given = complex(dss.Loads.kW(), dss.Loads.kvar())
    return given if abs(kva - given) <= 1e-12 * abs(given) else kva
