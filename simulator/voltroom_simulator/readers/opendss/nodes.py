"""A circuit's phase nodes, and the terminals of customers and devices on them."""

from collections.abc import Sequence

import numpy as np

from voltroom_simulator.base.arrays import IntArray
from voltroom_simulator.base.errors import InputError, suggestion
from voltroom_simulator.network.terminals import Terminal, split_connection
from voltroom_simulator.readers.opendss.engine import Engine
from voltroom_simulator.readers.opendss.wiring import phase_ends, read_wiring


class Nodes:
    """The phase nodes, in the order of the feeder's buses.

    `in_engine` has each one's place among the engine's voltages, so no element may be added to
    the circuit afterwards. Its terminal is from there to `other_end`, and is 1 pu at `terminal_v`.
    `connections` are those of customers that have been taken out of the circuit.
    """

    def __init__(self, engine: Engine, connections: Sequence[str] = ()) -> None:
        self._dss = dss = engine.dss
        self.names = ["ground", *map(str.lower, dss.Circuit.YNodeOrder())]
        self._of_bus: dict[str, dict[str, int]] = {}  # by node number, its place in the engine
        self.numbers = {name: node for node, name in enumerate(self.names)}
        bus_of, numbers = np.zeros((2, len(self.names)), np.int64)
        self.base_v = np.ones(len(self.names))
        points = {}
        for index in range(dss.Circuit.NumBuses()):
            dss.Circuit.SetActiveBusi(index)
            bus, base_v = dss.Bus.Name(), 1000 * dss.Bus.kVBase()
            if dss.Bus.Coorddefined():
                points[index + 1] = dss.Bus.X(), dss.Bus.Y()
            own = self._of_bus[bus] = {"0": 0}
            for number in sorted(dss.Bus.Nodes()):
                node = own[str(number)] = self.numbers[f"{bus.lower()}.{number}"]
                bus_of[node], numbers[node], self.base_v[node] = index + 1, number, base_v
        wiring = read_wiring(engine, bus_of, numbers, self.base_v, self._single_phase(connections))

        order = np.lexsort((numbers, bus_of))
        self.in_engine = nodes = order[wiring.is_phase[order]]
        self.neutrals = order[~wiring.is_phase[order]][1:]
        self.other_end = wiring.other_end[nodes]
        self.terminal_v = (self.base_v * wiring.nominal)[nodes]
        is_rebased = ~np.isin(wiring.nominal[nodes], (1, 2, np.sqrt(3)))
        to_ground_v = np.where(is_rebased, self.terminal_v / np.sqrt(3), self.base_v[nodes])
        self.to_ground_kv = to_ground_v / 1000
        self.ids = tuple(self.names[node] for node in nodes.tolist())
        self.place = np.full(len(self.names), -1)  # of each of the engine's nodes, if a phase
        self.place[nodes] = np.arange(len(nodes))
        buses = bus_of[nodes]
        rank = np.arange(len(nodes)) - np.searchsorted(buses, buses)
        is_customary = ~np.isin(buses, buses[numbers[nodes] > 3])
        self.phase = np.where(is_customary, numbers[nodes], rank % 3 + 1)
        self.three_phase = np.flatnonzero(rank % 3 == 2) - np.array([[2], [1], [0]])  # places
        placed = zip(self.ids, buses.tolist(), strict=True)
        self.coordinates = {node_id: points[bus] for node_id, bus in placed if bus in points}

    def _single_phase(self, connections: Sequence[str]) -> list[tuple[int, int]]:
        found = []
        for bus, given in map(split_connection, map(str.lower, connections)):
            own = self._of_bus.get(bus, {})
            if len(given) == 2 and own.keys() >= {*given}:
                found.append((own[given[0]], own[given[1]]))
        return found

    def terminal_names(self) -> list[str]:
        """Each phase's terminal as OpenDSS writes a connection: "b.1.4", "b.1.2" or "b.1.0"."""
        ends = (self.names[node].rpartition(".")[2] if node else "0" for node in self.other_end)
        return [f"{node_id}.{end}" for node_id, end in zip(self.ids, ends, strict=True)]

    def of_active_element(self) -> IntArray:
        """Return the place of each conductor's node, [terminal, conductor], or −1 if no phase."""
        element = self._dss.CktElement
        return self.place[element.NodeRef()].reshape(-1, element.NumConductors())

    def terminal(self, written: str, wanted_by: str) -> Terminal:
        """Return the terminal written as "675" (all the bus's phases), "675.1" or "675.1.2".

        One phase is connected as its customers are, and several between each other, unless a
        neutral or the ground is named too.
        """
        bus, given = split_connection(written.lower())
        if bus not in self._of_bus:
            hint = suggestion(bus, self._of_bus)
            raise InputError(f'{wanted_by}: the model has no bus "{bus}". {hint}')
        own = self._of_bus[bus]
        on_phases = [number for number, node in own.items() if self.place[node] >= 0]
        if not set(given) - {"0"}:
            given = on_phases[:3]
        phases = [number for number in on_phases if number in given]
        returns = [number for number in given if number not in phases]
        if not 0 < len(phases) <= 3 or not own.keys() >= {*given}:
            hint = "None of them is a phase."
            if on_phases:
                hint = f'Write "{bus}" for all its phases, or "{bus}.{on_phases[0]}".'
            raise InputError(
                f'{wanted_by}: "{written}" is not a connection to bus "{bus}", whose nodes are '
                f"{', '.join(list(own)[1:])}. {hint}"
            )
        nodes = [own[number] for number in phases]
        places = tuple(self.place[nodes].tolist())
        if returns:
            ends = phase_ends([*nodes, own[returns[0]]], len(nodes), is_delta=False)
        elif len(nodes) == 3:
            ends = phase_ends(nodes, 3, is_delta=True)
        else:
            ends = [(nodes[0], nodes[1] if nodes[1:] else int(self.other_end[places[0]]))]
        if len(nodes) == 2:  # on three wires, one of the two has this very terminal
            across = [place for place in places if self.other_end[place] in nodes]
            places = (across[0],) * 2 if across else places
        return Terminal(bus, tuple(phases), places, tuple(ends))
