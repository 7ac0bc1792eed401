"""The currents in a circuit's lines and transformers, from its node voltages."""

import numpy as np

from voltroom_simulator.base.arrays import ComplexArray, FloatArray, IntArray, compiled
from voltroom_simulator.network.equipment import Positions
from voltroom_simulator.readers.opendss.engine import Engine, as_complex
from voltroom_simulator.readers.opendss.layout import Layout


class BranchCurrents:
    """I = Y V for each branch and tie, where Y is its row of its element's primitive matrix.

    The engine finds its currents in the same way, but takes longer to list them than to solve the
    power flow. The rows are read when they are first needed, and again once they have changed.
    """

    def __init__(self, engine: Engine, layout: Layout) -> None:
        self._engine, self._conductors = engine, layout.conductors
        self._signs = np.array([each.sign for each in layout.conductors], np.float64)
        self._per_amp = np.array([100 / (each.rated_a or np.nan) for each in layout.conductors])
        self._branches_of: dict[str, list[int]] = {}
        for branch, each in enumerate(layout.conductors):
            self._branches_of.setdefault(each.element.lower(), []).append(branch)
        controls = engine.dss.RegControls
        self._tapped = [f"transformer.{controls.Transformer()}" for _ in engine.each(controls)]
        self._switches: tuple[int, ...] | None = None
        self._taps: tuple[int, ...] = ()

    def flows(self, positions: Positions) -> tuple[ComplexArray, FloatArray]:
        """Each conductor's kVA, and its current in % of its rating, in the last solution."""
        if positions.switch != self._switches:
            self._read_rows()
        elif positions.regulator != self._taps:
            for name, now, then in zip(self._tapped, positions.regulator, self._taps, strict=True):
                if now != then:
                    self._renew_rows(name)
        self._switches, self._taps = positions.switch, positions.regulator
        rows = self._starts, self._nodes, self._admittance_s, self._own_node
        return _flows(rows, self._engine.volts(), self._signs, self._per_amp)

    def _read_rows(self) -> None:
        dss, count = self._engine.dss, len(self._conductors)
        rows, nodes = [np.zeros(1, np.complex128)] * count, [[0]] * count
        self._own_node = np.zeros(count, np.int64)
        for name in self._engine.each(dss.PDElements):
            if branches := self._branches_of.get(name.lower()):
                matrix, own_nodes = self._primitive_matrix(), list(dss.CktElement.NodeRef())
                for branch in branches:
                    row = self._conductors[branch].row
                    rows[branch], nodes[branch] = matrix[row], own_nodes
                    self._own_node[branch] = own_nodes[row]
        self._admittance_s = np.concatenate([*rows, np.zeros(1, np.complex128)])  # never empty
        self._nodes = np.concatenate([*nodes, [0]])
        self._starts = np.cumsum([0, *map(len, rows)])

    def _renew_rows(self, name: str) -> None:
        self._engine.select(name)
        matrix = self._primitive_matrix()
        for branch in self._branches_of.get(name.lower(), ()):
            start, row = self._starts[branch], matrix[self._conductors[branch].row]
            self._admittance_s[start : start + len(row)] = row

    def _primitive_matrix(self) -> ComplexArray:
        """Of the active element. The engine lists it by columns."""
        values = as_complex(self._engine.dss.CktElement.YPrim())
        return values.reshape(round(len(values) ** 0.5), -1).T


@compiled
def _flows(
    rows: tuple[IntArray, IntArray, ComplexArray, IntArray],
    volts: ComplexArray,
    signs: FloatArray,
    per_amp: FloatArray,
) -> tuple[ComplexArray, FloatArray]:
    starts, nodes, admittance_s, own_node = rows
    sent_kva, loading_pct = np.empty(len(signs), np.complex128), np.empty(len(signs))
    for branch in range(len(signs)):
        amperes = 0j
        for k in range(starts[branch], starts[branch + 1]):
            amperes += admittance_s[k] * volts[nodes[k]]
        sent_kva[branch] = volts[own_node[branch]] * amperes.conjugate() * (signs[branch] / 1000)
        loading_pct[branch] = np.sqrt(amperes.real**2 + amperes.imag**2) * per_amp[branch]
    return sent_kva, loading_pct
