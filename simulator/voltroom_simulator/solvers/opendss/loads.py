"""A circuit's own loads, scaled node by node. Each keeps its connection and its voltage model."""

from typing import Any

import numpy as np
from scipy import sparse

from voltroom_simulator.base.arrays import ComplexArray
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
    ZIP,
    draw_currents,
)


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
        self._per_draw = 1 / np.bincount(self._load_of)[self._load_of]
        self.own_kva = self._kva = self._in_engine_kva = np.array(own_kva, np.complex128)
        self._drawn_kva = np.zeros(len(draws), np.complex128)
        self._in_matrix_kva = self._by_draw(np.array(in_matrix_kva, np.complex128))

        places = nodes.place[self._draws["ends"]]
        draw, end = np.nonzero(places >= 0)
        entries = 1 / np.bincount(draw)[draw], (places[draw, end], draw)
        self._node_by_draw = sparse.csr_array(entries, (len(nodes.ids), len(draws)))
        entries = self._per_draw, (np.arange(len(draws)), self._load_of)
        self.shares = self._node_by_draw @ sparse.csr_array(entries, (len(draws), len(own_kva)))
        """[node, load]: the share of each load's power that is counted at each node."""
        self._loaded = np.flatnonzero(np.diff(self.shares.indptr))
        self._loaded_by_load = self.shares[self._loaded].astype(np.complex128)
        self._load_by_loaded = self.shares[self._loaded].T.tocsr()
        self.nominal_kva: ComplexArray = self.shares @ self.own_kva
        self.scale_to(self.nominal_kva, self.own_kva)

    def scale_to(self, load_kva: ComplexArray, own_kva: ComplexArray) -> ComplexArray:
        """Scale the loads from `own_kva`, which is by load, to give `load_kva` at each node.

        Returns what scaling cannot give, such as a new load.
        """
        nominal, left_kva = self._loaded_by_load @ own_kva, load_kva.copy()
        squared = np.maximum(nominal.real**2 + nominal.imag**2, 1e-30)
        by_node = (load_kva[self._loaded] * nominal.conj()).real / squared
        self._kva = own_kva * (self._load_by_loaded @ by_node)
        self._rated_kva = self._by_draw(self._kva)
        left_kva[self._loaded] -= by_node * nominal
        return left_kva

    def inject(self, volts: ComplexArray, injected_a: ComplexArray, has_engines: bool) -> None:
        """Add the loads' currents by node. With `has_engines`, the engine has added its own."""
        draws, in_matrix_kva = self._draws, self._in_matrix_kva
        if has_engines:
            undone_kva = -self._by_draw(self._in_engine_kva)
            draw_currents(draws, undone_kva, -in_matrix_kva, volts, injected_a, self._drawn_kva)
        draw_currents(draws, self._rated_kva, in_matrix_kva, volts, injected_a, self._drawn_kva)

    def demand_kva(self) -> ComplexArray:
        """By node, in the last solution."""
        return np.asarray(self._node_by_draw @ self._drawn_kva)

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
        (ends, rated_v, *limits, model, weights, exponents)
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
