"""A circuit's phase nodes, and the terminals of devices on them."""

import numpy as np

from voltroom_simulator.base.arrays import ComplexArray, IntArray
from voltroom_simulator.base.errors import InputError, suggestion
from voltroom_simulator.network.terminals import Terminal, split_connection
from voltroom_simulator.readers.opendss.engine import Engine, as_complex

_PHASES = (1, 2, 3)  # by OpenDSS's custom, 0 is the ground and higher nodes are neutrals


class Nodes:
    """The phase nodes, in the order of the feeder's buses."""

    def __init__(self, engine: Engine) -> None:
        self._dss = dss = engine.dss
        self.coordinates: dict[str, tuple[float, float]] = {}
        self._of_bus: dict[str, list[int]] = {}
        base_kv: dict[str, float] = {}
        phases = []
        for index in range(dss.Circuit.NumBuses()):
            dss.Circuit.SetActiveBusi(index)
            bus, bus_kv = dss.Bus.Name(), dss.Bus.kVBase()
            point = (dss.Bus.X(), dss.Bus.Y()) if dss.Bus.Coorddefined() else None
            self._of_bus[bus] = sorted(dss.Bus.Nodes())
            for phase in self._phases_of(bus):
                phases.append(phase)
                base_kv[f"{bus}.{phase}"] = bus_kv
                if point:
                    self.coordinates[f"{bus}.{phase}"] = point
        self.ids = tuple(base_kv)
        self.phase = np.array(phases, np.int64)
        self.to_ground_kv = np.array(list(base_kv.values()))
        self._places = {node_id: place for place, node_id in enumerate(self.ids)}
        self.update_order()

    def update_order(self) -> None:
        """Look up the engine's order of the nodes, which adding or removing an element changes."""
        order = {name: place for place, name in enumerate(self._dss.Circuit.AllNodeNames())}
        self._in_engine = np.array([order[node_id] for node_id in self.ids], np.int64)

    def voltages_pu(self) -> ComplexArray:
        volts = as_complex(self._dss.Circuit.AllBusVolts())[self._in_engine]
        return volts / (1000 * self.to_ground_kv)

    def of_active_element(self) -> IntArray:
        """Return the index of each conductor's node, [terminal, conductor], or −1 if no phase."""
        element = self._dss.CktElement
        buses = [split_connection(bus.lower())[0] for bus in element.BusNames()]
        nodes, width = element.NodeOrder(), element.NumConductors()
        places = [self._places.get(f"{buses[k // width]}.{n}", -1) for k, n in enumerate(nodes)]
        return np.array(places, np.int64).reshape(-1, width)

    def _phases_of(self, bus: str) -> list[int]:
        return [node for node in self._of_bus[bus] if node in _PHASES]

    def terminal(self, written: str, wanted_by: str) -> Terminal:
        """Return the terminal written as "675" (all the bus's phases), "675.1" or "675.1.2"."""
        bus, given = split_connection(written.lower())
        if bus not in self._of_bus:
            hint = suggestion(bus, self._of_bus)
            raise InputError(f'{wanted_by}: the model has no bus "{bus}". {hint}')
        known = [str(node) for node in self._of_bus[bus]]
        nodes = [node for node in given if node != "0"] or list(map(str, self._phases_of(bus)))
        phases = [self._places[f"{bus}.{n}"] for n in nodes if f"{bus}.{n}" in self._places]
        if not phases or len(set(nodes) & set(known)) < len(nodes):
            raise InputError(
                f'{wanted_by}: "{written}" is not a connection to bus "{bus}", whose nodes are '
                f'{", ".join(known)}. Write "{bus}" for all its phases, or "{bus}.{known[0]}".'
            )
        if len(phases) > 1:
            nodes = [str(self.phase[place]) for place in sorted(phases)]
        return Terminal(bus, tuple(nodes), tuple(sorted(phases)))
