"""A circuit as a `Feeder` of phase nodes, for diagrams and for naming things. OpenDSS solves it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import ComplexArray, FloatArray, IntArray
from voltroom_simulator.network.equipment import SWITCH_PU, Switch
from voltroom_simulator.network.feeder import BASE_KVA, Feeder
from voltroom_simulator.readers.opendss.engine import Engine, as_complex
from voltroom_simulator.readers.opendss.nodes import Nodes


class _Conductor(NamedTuple):
    near: int
    far: int
    z_pu: complex = 1j * SWITCH_PU
    rating_kva: float = np.inf
    slot: int = 0  # of its power among those of all delivery elements
    sign: int = 0  # 0 for a link that only holds the diagram together
    element: str = ""
    is_switch: bool = False


@dataclass(frozen=True, eq=False)
class Layout:
    feeder: Feeder
    switch_elements: dict[str, str]  # each switch's full name in the engine
    slots: IntArray  # by branch, then by tie
    signs: FloatArray

    def branch_kva(self, engine: Engine) -> ComplexArray:
        powers_kva = as_complex([*engine.dss.PDElements.AllPowers(), 0.0, 0.0])  # never empty
        return np.asarray(self.signs * powers_kva[self.slots])


def read_layout(engine: Engine, nodes: Nodes, name: str, load_kva: ComplexArray) -> Layout:
    dss = engine.dss
    sources = [k for _ in engine.each(dss.Vsources) for k in nodes.of_active_element()[0] if k >= 0]
    closed = [_Conductor(sources[0], other) for other in dict.fromkeys(sources[1:])]
    ties: list[_Conductor] = []
    first_slot, element = 0, dss.CktElement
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
        slots = element.NumTerminals() * element.NumConductors()
        if element.Enabled() and element.NumTerminals() > 1:
            for conductor, is_open in _conductors(engine, nodes, element_name, first_slot):
                (ties if is_open else closed).append(conductor)
        first_slot += slots

    def switch(conductor: _Conductor, branch: int | None) -> Switch:
        return Switch(
            id=conductor.element.partition(".")[2],
            from_bus=nodes.ids[conductor.near],
            to_bus=nodes.ids[conductor.far],
            branch=branch,
            rating_kva=conductor.rating_kva if conductor.rating_kva < np.inf else None,
        )

    switches = [switch(each, branch) for branch, each in enumerate(closed) if each.is_switch]
    z_pu = np.array([each.z_pu for each in closed], np.complex128)
    dss.Vsources.First()
    feeder = Feeder(
        name=name,
        bus_ids=nodes.ids,
        base_kv=np.sqrt(3) * nodes.to_ground_kv,
        load_kw=load_kva.real.copy(),
        load_kvar=load_kva.imag.copy(),
        from_bus=np.array([each.near for each in closed], np.int64),
        to_bus=np.array([each.far for each in closed], np.int64),
        r_pu=np.abs(z_pu.real),
        x_pu=z_pu.imag.copy(),
        source=int(sources[0]),
        rating_kva=np.array([each.rating_kva for each in closed], np.float64),
        switches=(*switches, *(switch(tie, None) for tie in ties)),
        phase=nodes.phase,
        coordinates=nodes.coordinates,
        source_pu=dss.Vsources.PU(),
    )
    operable = [*(each for each in closed if each.is_switch), *ties]
    return Layout(
        feeder,
        {each.element.partition(".")[2]: each.element for each in operable},
        np.array([each.slot for each in (*closed, *ties)], np.int64),
        np.array([each.sign for each in (*closed, *ties)], np.float64),
    )


def _conductors(
    engine: Engine, nodes: Nodes, name: str, first_slot: int
) -> list[tuple[_Conductor, bool]]:
    """Those of the active element, and whether each is open.

    A transformer has one for each phase node that it feeds, from the primary's node in that place.
    """
    dss, element = engine.dss, engine.dss.CktElement
    places = nodes.of_active_element()
    width, kind = places.shape[1], name.partition(".")[0].lower()
    has_windings = kind in ("transformer", "autotrans")
    primary = [k for k, place in enumerate(places[0]) if place >= 0]
    pairs = []  # the conductor at terminal 1, the far terminal, and the conductor there
    for terminal in range(1, len(places) if primary else 0):
        for k in np.flatnonzero(places[terminal] >= 0).tolist():
            if k in primary or has_windings:
                pairs.append((k if k in primary else primary[0], terminal, k))
    if not pairs:
        return []

    own_siemens = as_complex(element.YPrim()).reshape(places.size, places.size).diagonal()
    amperes = element.NormalAmps()
    is_switch, winding_kva = False, 0.0
    if kind == "line":
        is_switch = dss.Lines.IsSwitch() or element.HasSwitchControl()
    elif kind == "transformer":
        dss.Transformers.Wdg(1)
        winding_kva = dss.Transformers.kVA() / len(pairs)
    found = []
    for near_k, terminal, far_k in pairs:
        near, far = int(places[0, near_k]), int(places[terminal, far_k])
        far_slot = terminal * width + far_k
        base_ohm = 1000 * nodes.to_ground_kv[far] ** 2 / (BASE_KVA / 3)
        conductor = _Conductor(
            near,
            far,
            z_pu=1 / (own_siemens[far_slot] * base_ohm or 1 / SWITCH_PU),
            rating_kva=float(winding_kva or max(amperes, 0) * nodes.to_ground_kv[near] or np.inf),
            slot=first_slot + (far_slot if has_windings else near_k),
            sign=-1 if has_windings else 1,
            element=name,
            is_switch=is_switch,
        )
        is_open = element.IsOpen(1, near_k + 1) or element.IsOpen(terminal + 1, far_k + 1)
        if near != far:
            found.append((conductor, is_open))
    return found
