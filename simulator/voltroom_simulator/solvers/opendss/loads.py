"""A circuit's own loads, scaled node by node. Each keeps its connection and its voltage model."""

import numpy as np

from voltroom_simulator.base.arrays import ComplexArray, IntArray, complex_of
from voltroom_simulator.readers.opendss.engine import Engine, as_complex
from voltroom_simulator.readers.opendss.nodes import Nodes

_FOLLOWS_LOAD_MULT = 0  # OpenDSS's status "variable"


class Loads:
    """A load on several nodes is scaled by the mean of their factors."""

    def __init__(self, engine: Engine, nodes: Nodes) -> None:
        self._dss = dss = engine.dss
        self._node_count = len(nodes.ids)
        self._indices: list[int] = []
        own_kva, places = [], []
        for _ in engine.each(dss.Loads):
            share = dss.Solution.LoadMult() if dss.Loads.Status() == _FOLLOWS_LOAD_MULT else 1.0
            own_kva.append(share * complex(dss.Loads.kW(), dss.Loads.kvar()))
            places.append(nodes.of_active_element()[0])
            self._indices.append(dss.Loads.Idx())
        dss.Solution.LoadMult(1.0)
        self._own_kva = np.array(own_kva, np.complex128)
        # A conductor of a load that ends on a phase: its place among all, its node, and its load.
        every_node = np.concatenate([np.empty(0, np.int64), *places])
        self._conductors = np.flatnonzero(every_node >= 0)
        self._node = every_node[self._conductors]
        self._load = np.repeat(np.arange(len(places)), list(map(len, places)))[self._conductors]
        self._phase_count = np.maximum(np.bincount(self._load, minlength=len(places)), 1)
        shares_kva = (self._own_kva / self._phase_count)[self._load]
        self.nominal_kva = _sum_at(self._node, shares_kva, self._node_count)

    def scale_to(self, load_kva: ComplexArray) -> ComplexArray:
        """Scale the loads at each node. Returns what scaling cannot give, such as a new load."""
        nominal = self.nominal_kva
        by_node = (load_kva * nominal.conj()).real / np.maximum(np.abs(nominal) ** 2, 1e-30)
        factors = np.bincount(self._load, by_node[self._node], len(self._indices))
        scaled_kva = self._own_kva * factors / self._phase_count
        loads = self._dss.Loads
        for index, kva in zip(self._indices, scaled_kva.tolist(), strict=True):
            loads.Idx(index)
            loads.kW(kva.real)
            loads.kvar(kva.imag)
        self._dss.YMatrix.LoadsNeedUpdating(True)
        return np.asarray(load_kva - by_node * nominal)

    def demand_kva(self) -> ComplexArray:
        """By node, in the last solution."""
        select, powers = self._dss.Loads.Idx, self._dss.CktElement.Powers
        pairs: list[float] = []
        for index in self._indices:
            select(index)
            pairs += powers()
        return _sum_at(self._node, as_complex(pairs)[self._conductors], self._node_count)


def _sum_at(places: IntArray, values: ComplexArray, count: int) -> ComplexArray:
    real, imaginary = (np.bincount(places, part, count) for part in (values.real, values.imag))
    return complex_of(real.astype(np.float64), imaginary.astype(np.float64))
