"""A `Grid` on the OpenDSS engine."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from voltroom_simulator.base.arrays import BoolArray, ComplexArray, FloatArray
from voltroom_simulator.base.errors import NoSolutionError
from voltroom_simulator.devices.grid import Measurements, no_solution
from voltroom_simulator.model.model import Linearised, Ratings
from voltroom_simulator.network.equipment import SWITCH_PU, Positions
from voltroom_simulator.network.feeder import Feeder
from voltroom_simulator.network.switching import live_parts
from voltroom_simulator.network.terminals import Terminal, Terminals
from voltroom_simulator.solvers.opendss.currents import BranchCurrents
from voltroom_simulator.solvers.opendss.network import Network

_PROBE_SHARE, _LEAST_PROBE_KVA = 0.1, 2.0
"""The step by which a plant's sensitivities are measured: a share of its rating, and at least so
much. Judgements: the feeder is still linear, and the effect is well above the engine's tolerance.
"""


class OpenDssGrid:
    """Its buses are the phase nodes, and then one for each terminal that has several phases.

    Such a terminal's voltage is the mean of its phases', which is what an inverter's curves read.
    """

    tolerance_pu = 1e-5
    """A hundred times the engine's own, which the terminal voltages can therefore reach."""

    def __init__(self, network: Network, terminals: Sequence[Terminal]) -> None:
        self._network, self._dss = network, network.engine.dss
        self._node_count = len(network.nodes.ids)
        self._shared = list(dict.fromkeys(each for each in terminals if len(each.places) > 1))
        self.feeder = _with_terminals(network.feeder, self._shared)
        place = {each: self._node_count + k for k, each in enumerate(self._shared)}
        self.terminal_bus = np.array([place.get(t, t.places[0]) for t in terminals], np.int64)
        self._shared_terminals = Terminals(self._shared)
        self._generators = [self._new_generator(terminal) for terminal in terminals]
        self._added_loads: dict[int, int] = {}  # by bus, a generator that runs backwards
        self._added_kva = self._set_kva = np.full(len(self.feeder.bus_ids), np.nan, np.complex128)
        self._injected_kva = np.zeros(len(terminals), np.complex128)
        self._closed = self.feeder.normal_positions.switch
        self.engine_controls = network.controls
        self._currents = BranchCurrents(network.engine, network.layout)
        self._dv_dp = self._dv_dq = np.zeros((len(terminals), len(terminals)))  # at the terminals
        self._set_source_pu = self.source_pu = self.feeder.source_pu
        self.load_kva = self.feeder.load_kva
        self.measured = no_solution(self.load_kva)
        self._follow_switches()

    @property
    def positions(self) -> Positions:
        return Positions(*self.engine_controls.positions, self._closed)

    def move_to(self, positions: Positions) -> None:
        self.engine_controls.move_to(positions.regulator, positions.capacitor)
        if positions.switch == self._closed:
            return
        changes = zip(self.feeder.switches, self._closed, positions.switch, strict=True)
        for name, closed in {each.name: now for each, then, now in changes if now != then}.items():
            element = self._network.engine.select(self._network.layout.switch_elements[name])
            for terminal in (1, 2):
                (element.Close if closed else element.Open)(terminal, 0)
        self._closed = positions.switch
        self._follow_switches()

    def begin(self, step_s: float) -> None:
        pass

    def voltages_pu(self) -> FloatArray:
        return self._v_pu

    def solve(self, p_kw: FloatArray, q_kvar: FloatArray) -> FloatArray:
        if self.source_pu != self._set_source_pu:
            self._network.set_source_pu(self.source_pu)
            self._set_source_pu = self.source_pu
        if not np.array_equal(self.load_kva, self._set_kva):
            self._set_loads()
        injected_kva = (p_kw + 1j * q_kvar) * self.energised[self.terminal_bus]
        for plant in np.flatnonzero(injected_kva != self._injected_kva).tolist():
            self._set_generator(self._generators[plant], injected_kva[plant])
        self._injected_kva = injected_kva
        self._network.engine.solve()
        voltage = self._network.nodes.voltages_pu() * self.energised[: self._node_count]
        v_pu = np.abs(voltage)
        self._refuse_collapse(v_pu)
        self._voltage = voltage
        self._v_pu = np.append(v_pu, self._shared_terminals.voltage_pu(v_pu))
        return self._v_pu[self.terminal_bus]

    def correction_pu(self, dp_dv: FloatArray, dq_dv: FloatArray, gap_pu: FloatArray) -> FloatArray:
        moving = np.flatnonzero(((dp_dv != 0) | (dq_dv != 0)) & (self._dv_dq.diagonal() != 0))
        loop = self._dv_dp[:, moving] * dp_dv[moving] + self._dv_dq[:, moving] * dq_dv[moving]
        loop *= self.energised[self.terminal_bus, None]
        with suppress(np.linalg.LinAlgError):
            change_pu = np.linalg.solve(np.eye(len(moving)) - loop[moving], gap_pu[moving])
            return np.asarray(gap_pu + loop @ change_pu)
        return gap_pu

    def commit(self, solved: bool) -> None:
        if not solved:
            self.measured = no_solution(self.load_kva)
            return
        angle_deg = np.angle(self._voltage, deg=True)
        demand_kva = np.append(self._network.loads.demand_kva(), np.zeros(len(self._shared)))
        self.measured = Measurements(
            self._v_pu,
            np.append(angle_deg, angle_deg[self._shared_terminals.first_phase]),
            (demand_kva + self._added_kva) * self.energised,
            self._network.loss_kva(),
            -complex(*self._dss.Circuit.TotalPower()),
        )

    def branch_flows(self) -> tuple[ComplexArray, FloatArray]:
        sent_kva, loading_pct = self._currents.flows(self.positions)
        first_tie, links = len(self._network.feeder.from_bus), np.zeros(len(self._shared))
        sent_kva = np.insert(sent_kva, first_tie, links)
        loading_pct = np.insert(loading_pct, first_tie, links + np.nan)
        return sent_kva * self._live_branches, loading_pct * self._live_branches

    def linearise(self, plants: Ratings, probed: BoolArray) -> Linearised:
        """Sensitivities by a small step in each `probed` plant's P and Q, with the taps held."""
        count = len(plants.ids)  # the terminals of other devices follow, and stay idle
        point = np.zeros((2, len(self.terminal_bus)))
        point[0, :count] = plants.rated_kw / 2
        try:
            self.solve(*point)
        except NoSolutionError:
            point[0] = 0
            self.solve(*point)
        v_pu, loss_kw = self._v_pu, self._network.loss_kva().real
        dv, dloss = np.zeros((2, len(v_pu), point.shape[1])), np.zeros_like(point)
        for plant in np.flatnonzero(probed & self.energised[plants.bus]).tolist():
            step_kva = max(_PROBE_SHARE * plants.rated_kva[plant], _LEAST_PROBE_KVA)
            for part in range(2):
                probe = point.copy()
                probe[part, plant] += step_kva
                self.solve(*probe)
                dv[part, :, plant] = np.round((self._v_pu - v_pu) / step_kva, 11)
                dloss[part, plant] = (self._network.loss_kva().real - loss_kw) / step_kva
        self._dv_dp, self._dv_dq = dv[:, self.terminal_bus]
        return Linearised(*point[:, :count], *dv[..., :count], *dloss[:, :count])

    def _refuse_collapse(self, v_pu: FloatArray) -> None:
        """The engine converges at any load, since at a low voltage it makes loads impedances.

        A load at under half the source's voltage is past the most that its lines can carry.
        """
        nodes = slice(self._node_count)
        is_low = (v_pu < self.source_pu / 2) & self.energised[nodes] & (self.load_kva[nodes] != 0)
        if not is_low.any():
            return
        # A node that only has too high a base voltage in the model still gets its power.
        demand_kva = self._network.loads.demand_kva() + self._added_kva[nodes]
        is_starved = np.abs(demand_kva) < np.abs(self.load_kva[nodes]) * self.source_pu**2 / 2
        if (is_low & is_starved).any():
            self._network.engine.reinitialise()
            raise NoSolutionError("the feeder cannot carry this load and generation")

    def _follow_switches(self) -> None:
        self.energised, self._live_branches = live_parts(self.feeder, self._closed)
        fed = (self.feeder.bus_index(each.from_bus, each.name) for each in self.feeder.regulators)
        self.engine_controls.energised = [bool(self.energised[bus]) for bus in fed]
        self._set_kva = np.full_like(self._set_kva, np.nan)
        self._network.engine.reinitialise()
        self._network.nodes.update_order()

    def _set_loads(self) -> None:
        self._set_kva = self.load_kva.copy()
        left_kva = self._network.loads.scale_to(self.load_kva[: self._node_count])
        left_kva = np.append(left_kva, self.load_kva[self._node_count :]) * self.energised
        self._added_kva = np.where(np.abs(left_kva) > 1e-6, left_kva, 0)
        for bus in sorted({*np.flatnonzero(self._added_kva).tolist(), *self._added_loads}):
            if bus not in self._added_loads:
                terminal = self._network.nodes.terminal(self.feeder.bus_ids[bus], "a load")
                self._added_loads[bus] = self._new_generator(terminal)
                self._network.engine.reinitialise()
                self._network.nodes.update_order()
            self._set_generator(self._added_loads[bus], -self._added_kva[bus])

    def _new_generator(self, terminal: Terminal) -> int:
        """Constant power at any likely voltage. A three-phase inverter has no neutral."""
        kv = self._network.nodes.to_ground_kv[terminal.places[0]]
        kv *= np.sqrt(3) if len(terminal.places) > 1 else 1
        wiring = "phases=3 conn=delta" if len(terminal.places) == 3 else "phases=1"
        self._network.engine.run(
            f"new generator.voltroom_{self._dss.Generators.Count()} {wiring} kv={kv} model=1 "
            f'bus1="{terminal.connection}" kw=0 kvar=0 vminpu=0.5 vmaxpu=1.8 status=fixed'
        )
        return int(self._dss.Generators.Count())

    def _set_generator(self, index: int, injected_kva: complex) -> None:
        self._dss.Generators.Idx(index)
        self._dss.Generators.kW(injected_kva.real)
        self._dss.Generators.kvar(injected_kva.imag)


def _with_terminals(feeder: Feeder, terminals: Sequence[Terminal]) -> Feeder:
    first = [terminal.places[0] for terminal in terminals]
    ids = [terminal.connection for terminal in terminals]
    longer = feeder.with_spurs(ids, first, [SWITCH_PU] * len(ids))
    return replace(longer, phase=np.append(feeder.phase, np.zeros(len(ids), np.int64)))
