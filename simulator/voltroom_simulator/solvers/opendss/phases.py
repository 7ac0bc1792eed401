"""Each phase's voltage and power at a device or a meter on an OpenDSS feeder."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import BoolArray, ComplexArray
from voltroom_simulator.network.terminals import Terminal, split_connection
from voltroom_simulator.readers.opendss.engine import as_complex
from voltroom_simulator.solvers.branch_end import no_branch
from voltroom_simulator.solvers.opendss.network import Network


class _End(NamedTuple):
    """One terminal of a line or transformer, and the buses at its other terminals."""

    element: str
    terminal: int
    other_buses: list[str]


class PhaseValues:
    """Values on phases a, b and c in the last solution. A place is a phase node's in the feeder.

    A phase's voltage is to the neutral. Three wires have none, and there it is to the mean of the
    three voltages, as a meter's star of resistors gives it.
    """

    def __init__(
        self, network: Network, terminals: Sequence[Terminal], energised: Callable[[], BoolArray]
    ) -> None:
        self.network, self._terminals, self.energised = network, terminals, energised

    def volts(self, place: int) -> ComplexArray:
        """At the bus of a phase node. It is NaN for a phase that the bus lacks."""
        nodes, solved = self.network.nodes, self.network.flow.volts
        places = self._places_at[split_connection(nodes.ids[place])[0]]
        own, other = nodes.in_engine[places], nodes.other_end[places]
        star = solved[own].mean() if len(places) > 1 else solved[other]
        volts = np.full(3, complex(np.nan, np.nan))
        reference = np.where(nodes.place[other] >= 0, star, solved[other])
        volts[nodes.phase[places] - 1] = (solved[own] - reference) * self.energised()[places]
        return volts

    def at_terminal(self, k: int) -> tuple[ComplexArray, ComplexArray]:
        """The voltages at device `k` in pu, and the complex share of its power on each phase.

        Each of its n branches carries I = (S / (n (V₁ − V₂)))*, which gives V I* on the phase at
        its first end, and −V I* on that at its second.
        """
        nodes, solved, terminal = self.network.nodes, self.network.flow.volts, self._terminals[k]
        volts, shares = self.volts(terminal.places[0]), np.zeros(3, np.complex128)
        for first, second in terminal.ends:
            across = len(terminal.ends) * (solved[first] - solved[second])
            for place, sign in ((nodes.place[first], 1), (nodes.place[second], -1)):
                if place >= 0 and across:
                    shares[nodes.phase[place] - 1] += sign * volts[nodes.phase[place] - 1] / across
        return self.volts_pu(terminal.places[0]), shares

    def volts_pu(self, place: int) -> ComplexArray:
        return self.volts(place) / (1000 * self.network.nodes.to_ground_kv[place])

    @cached_property
    def ends_at(self) -> dict[str, list[_End]]:
        """The terminals of the model's lines and transformers, by bus."""
        engine, ends = self.network.engine, defaultdict(list)
        for _ in engine.each(engine.dss.PDElements):
            element = engine.dss.CktElement
            buses = [split_connection(bus.lower())[0] for bus in element.BusNames()]
            for terminal, bus in enumerate(buses):
                if others := [each for each in buses if each != bus]:
                    ends[bus].append(_End(element.Name(), terminal, others))
        return ends

    @cached_property
    def _places_at(self) -> dict[str, list[int]]:
        places: dict[str, list[int]] = defaultdict(list)
        for place, node_id in enumerate(self.network.nodes.ids):
            places[split_connection(node_id)[0]].append(place)
        return {bus: own[:3] for bus, own in places.items()}


class OpenDssBranchEnd:
    """The `to_bus` end of all the lines and transformers between two buses: V I* on each phase.

    A bus that is written with nodes, such as "675.1", limits it to those phases.
    """

    def __init__(self, values: PhaseValues, from_bus: str, to_bus: str, wanted_by: str) -> None:
        self._values, engine, nodes = values, values.network.engine, values.network.nodes
        far, own = (nodes.terminal(bus, wanted_by) for bus in (from_bus, to_bus))
        has_only_far_nodes = split_connection(from_bus)[1] and not split_connection(to_bus)[1]
        wanted = {f"{own.bus}.{node}" for node in (far if has_only_far_nodes else own).nodes}
        self._conductors: dict[str, list[tuple[int, int]]] = {}  # by element: row, and place
        for end in (end for end in values.ends_at[own.bus] if far.bus in end.other_buses):
            engine.select(end.element)
            places = nodes.of_active_element()
            first_row = end.terminal * places.shape[1]
            for row, place in enumerate(places[end.terminal].tolist(), first_row):
                if place >= 0 and nodes.ids[place] in wanted:
                    self._conductors.setdefault(end.element, []).append((row, place))
        metered = {place for rows in self._conductors.values() for _, place in rows}
        self.buses = tuple(sorted(metered))
        if not self.buses:
            joined = (bus for end in values.ends_at[own.bus] for bus in end.other_buses)
            raise no_branch(wanted_by, from_bus, to_bus, joined)

    def arriving_kva(self) -> ComplexArray:
        network, kva = self._values.network, np.zeros(3, np.complex128)
        volts = self._values.volts(self.buses[0])
        for name, conductors in self._conductors.items():
            amperes = as_complex(network.engine.select(name).Currents())  # into the element
            for row, place in conductors:
                phase = network.nodes.phase[place] - 1
                kva[phase] -= volts[phase] * amperes[row].conjugate() / 1000
        return kva
