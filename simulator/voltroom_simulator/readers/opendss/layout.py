"""An OpenDSS circuit as a `Feeder` of phase nodes, for diagrams and names. OpenDSS solves it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import ComplexArray
from voltroom_simulator.network.builder import Branch, FeederBuilder
from voltroom_simulator.network.equipment import SWITCH_PU
from voltroom_simulator.network.feeder import BASE_KVA, Feeder
from voltroom_simulator.readers.opendss.engine import Engine, as_complex
from voltroom_simulator.readers.opendss.nodes import Nodes


class Conductor(NamedTuple):
    """One phase of a line or transformer, as a branch between two nodes."""

    branch: Branch
    row: int = 0  # of its current, in its element's primitive matrix
    sign: int = 0  # 0 for a link that only holds the diagram together
    element: str = ""
    is_switch: bool = False
    is_open: bool = False
    rated_a: float | None = None

    @property
    def name(self) -> str:
        return self.element.partition(".")[2]


class Layout(NamedTuple):
    """The feeder, and the conductor of the circuit that each of its branches stands for."""

    feeder: Feeder
    switch_elements: dict[str, str]  # each switch's full name in the engine
    conductors: list[Conductor]  # by branch, then by tie


def read_layout(engine: Engine, nodes: Nodes, name: str, load_kva: ComplexArray) -> Layout:
    """Build the feeder of phase nodes from the circuit's enabled lines and transformers."""
    dss = engine.dss
    sources = [k for _ in engine.each(dss.Vsources) for k in nodes.of_active_element()[0] if k >= 0]
    conductors = [Conductor(Branch(sources[0], other)) for other in dict.fromkeys(sources[1:])]
    element = dss.CktElement
    indices = {  # the engine's search by name slows down as the model grows
        f"{class_name}.{short_name.lower()}": (kind, index)
        for class_name, kind in (("line", dss.Lines), ("transformer", dss.Transformers))
        for index, short_name in enumerate(kind.AllNames() if kind.Count() else (), 1)
    }
    for element_name in dss.PDElements.AllNames() if dss.PDElements.Count() else ():
        if element_name.lower() in indices:
            kind, index = indices[element_name.lower()]
            kind.Idx(index)
        else:
            engine.select(element_name)
        if element.Enabled() and element.NumTerminals() > 1:
            conductors += _conductors(engine, nodes, element_name)

    builder = FeederBuilder(nodes.ids, (np.sqrt(3) * nodes.to_ground_kv).tolist())
    builder.load_kva[:] = load_kva
    conductors.sort(key=lambda each: each.is_open)  # a feeder lists its branches, then its ties
    for each in conductors:
        if each.is_open:
            builder.add_tie(each.branch._replace(z_pu=1j * SWITCH_PU), each.name)
        else:
            builder.add(each.branch, [each.name] if each.is_switch else [])
    dss.Vsources.First()
    fields = {"phase": nodes.phase, "coordinates": nodes.coordinates}
    feeder = builder.feeder(name, int(sources[0]), source_pu=dss.Vsources.PU(), **fields)
    return Layout(
        feeder,
        {each.name: each.element for each in conductors if each.is_switch or each.is_open},
        conductors,
    )


def _conductors(engine: Engine, nodes: Nodes, name: str) -> Iterator[Conductor]:
    """Yield the conductors of the active element.

    A transformer has one for each phase node that it feeds, from the primary's node in the same
    position. The impedance is 1 / Y of the primitive matrix's diagonal, so coupling is left out.
    """
    dss, element = engine.dss, engine.dss.CktElement
    terminal_nodes = nodes.of_active_element()
    width, kind = terminal_nodes.shape[1], name.partition(".")[0].lower()
    has_windings = kind in ("transformer", "autotrans")
    primary = [k for k, node in enumerate(terminal_nodes[0]) if node >= 0]
    pairs = []  # the conductor at terminal 1, the far terminal, and the conductor there
    for terminal in range(1, len(terminal_nodes) if primary else 0):
        for k in np.flatnonzero(terminal_nodes[terminal] >= 0).tolist():
            if k in primary or has_windings:
                pairs.append((k if k in primary else primary[0], terminal, k))
    if not pairs:
        return

    self_admittance_s = as_complex(element.YPrim()).reshape(terminal_nodes.size, -1).diagonal()
    amperes = element.NormalAmps()
    is_switch, winding_kva = False, 0.0
    if kind == "line":
        is_switch = dss.Lines.IsSwitch() or element.HasSwitchControl()
    elif kind == "transformer":
        dss.Transformers.Wdg(1)
        winding_kva = dss.Transformers.kVA() / len(pairs)
    for from_k, terminal, to_k in pairs:
        from_node, to_node = int(terminal_nodes[0, from_k]), int(terminal_nodes[terminal, to_k])
        to_slot = terminal * width + to_k
        base_ohm = 1000 * nodes.to_ground_kv[to_node] ** 2 / (BASE_KVA / 3)
        line_kva = max(amperes, 0) * nodes.to_ground_kv[from_node]
        rating_kva = float(winding_kva or line_kva or np.inf)
        z_pu = 1 / (self_admittance_s[to_slot] * base_ohm or 1 / SWITCH_PU)
        branch = Branch(from_node, to_node, complex(abs(z_pu.real), z_pu.imag), 1.0, rating_kva)
        row, sign, node = (to_slot, -1, to_node) if has_windings else (from_k, 1, from_node)
        rated_a = rating_kva / nodes.to_ground_kv[node] if rating_kva < np.inf else None
        is_open = element.IsOpen(1, from_k + 1) or element.IsOpen(terminal + 1, to_k + 1)
        if from_node != to_node:
            yield Conductor(branch, row, sign, name, is_switch, is_open, rated_a)
