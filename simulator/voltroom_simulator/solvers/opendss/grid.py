"""A `Grid` on the OpenDSS engine."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from voltroom_simulator.base.arrays import BoolArray, ComplexArray, FloatArray, complex_of
from voltroom_simulator.base.errors import NoSolutionError
from voltroom_simulator.devices.grid import Measurements, no_solution
from voltroom_simulator.model.model import Linearised, Ratings
from voltroom_simulator.network.equipment import SWITCH_PU, Positions
from voltroom_simulator.network.feeder import Feeder
from voltroom_simulator.network.switching import live_parts
from voltroom_simulator.network.terminals import Terminal, Terminals, unbalance_pct
from voltroom_simulator.solvers.opendss.network import Network
from voltroom_simulator.solvers.opendss.power_flow import Injections
from voltroom_simulator.solvers.opendss.sensitivities import probe

_FLOW_TOLERANCE_PU, _PROBE_TOLERANCE_PU = 2e-7, 1e-9
"""The error that a power flow may leave: a fifth of the 1e-6 pu to which it is held against the
plain engine, and for sensitivities far less than a probe's effect."""

_NEWTON_SHARE, _MOST_RESPONSES = 0.02, 20
"""A correction that is found by iteration need be no closer than its linear model is."""


class OpenDssGrid:
    """Its buses are the phase nodes, and then one for each terminal that has several phases.

    A phase node's voltage is its terminal's. That of several phases is their mean, which is what
    an inverter's curves read. Any number of grids may be made, in turn, on one network.
    """

    tolerance_pu = 1e-5
    """Fifty times the power flow's, so that the terminal voltages can reach it."""

    def __init__(self, network: Network, terminals: Sequence[Terminal]) -> None:
        self._network, self._flow = network, network.flow
        self._node_count = len(network.nodes.ids)
        shared = {each.connection: each for each in terminals if len(each.places) > 1}
        self._shared = list(shared.values())
        self.feeder = _with_terminals(network.feeder, self._shared)
        place = {connection: self._node_count + k for k, connection in enumerate(shared)}
        buses = (place.get(each.connection, each.places[0]) for each in terminals)
        self.terminal_bus = np.fromiter(buses, np.int64, len(terminals))
        self._terminals, self._shared_terminals = Terminals(terminals), Terminals(self._shared)
        self._devices = Injections(network.nodes, terminals)
        self._added_at: list[int] = []  # the buses with a load that the model does not have
        self._added_loads: list[Injections] = []
        self._added_kva = self._set_kva = np.full(len(self.feeder.bus_ids), np.nan, np.complex128)
        self.engine_controls = network.controls
        self._dv_dp = self._dv_dq = np.zeros((0, 0))  # at the terminals, once they are probed
        self._flow_tolerance_pu = _FLOW_TOLERANCE_PU
        self.source_pu, self.load_kva = self.feeder.source_pu, self.feeder.load_kva
        self.measured = no_solution(self.load_kva)
        self._follow_switches()

    @property
    def positions(self) -> Positions:
        return Positions(*self.engine_controls.positions, self._network.closed)

    def move_to(self, positions: Positions) -> None:
        self.engine_controls.move_to(positions.regulator, positions.capacitor)
        if positions.switch != self._network.closed:
            self._network.set_switches(positions.switch)
            self._follow_switches()

    def begin(self, step_s: float) -> None:
        pass

    def voltages_pu(self) -> FloatArray:
        return self._v_pu

    def solve(self, p_kw: FloatArray, q_kvar: FloatArray) -> FloatArray:
        self._network.set_source_pu(self.source_pu)
        if not np.array_equal(self.load_kva, self._set_kva):
            self._set_loads()
        self._devices.set(complex_of(p_kw, q_kvar) * self.energised[self.terminal_bus])
        self._flow.solve([self._devices, *self._added_loads], self._flow_tolerance_pu)
        phasors_pu = self._flow.terminals_pu
        v_pu = np.sqrt(phasors_pu.real**2 + phasors_pu.imag**2)
        v_pu[self._cut_off] = 0.0
        self._refuse_collapse(v_pu)
        self._v_pu = np.append(v_pu, self._shared_terminals.voltage_pu(v_pu))
        return self._v_pu[self.terminal_bus]

    def correction_pu(self, dp_dv: FloatArray, dq_dv: FloatArray, gap_pu: FloatArray) -> FloatArray:
        is_live = self.energised[self.terminal_bus]
        moving = np.flatnonzero(((dp_dv != 0) | (dq_dv != 0)) & is_live)
        if not len(moving):
            return gap_pu
        if not (self._dv_dq.size and self._dv_dq[moving, moving].all()):
            return self._correction_by_responses(complex_of(dp_dv, dq_dv) * is_live, gap_pu)
        loop = self._dv_dp[:, moving] * dp_dv[moving] + self._dv_dq[:, moving] * dq_dv[moving]
        loop *= is_live[:, None]
        with suppress(np.linalg.LinAlgError):
            change_pu = np.linalg.solve(np.eye(len(moving)) - loop[moving], gap_pu[moving])
            return np.asarray(gap_pu + loop @ change_pu)
        return gap_pu

    def _correction_by_responses(self, slope_kva: ComplexArray, gap_pu: FloatArray) -> FloatArray:
        """Solve (1 − ∂V/∂S · ∂S/∂V) x = gap by GMRES, which needs no matrix of plants by plants."""

        def less_its_response(change_pu: FloatArray) -> FloatArray:
            by_node = self._flow.response_pu(self._devices, slope_kva * change_pu)
            by_node[self._cut_off] = 0.0
            return change_pu - self._terminals.voltage_pu(by_node)

        loop = LinearOperator((len(gap_pu),) * 2, less_its_response, dtype=np.float64)
        found, _ = gmres(loop, gap_pu, rtol=_NEWTON_SHARE, restart=_MOST_RESPONSES, maxiter=1)
        return np.asarray(found)

    def commit(self, solved: bool) -> None:
        if not solved:
            self.measured = no_solution(self.load_kva)
            return
        angle_deg = np.angle(self._flow.terminals_pu, deg=True)
        angle_deg[self._cut_off] = 0.0
        demand_kva = self._added_kva.copy()
        demand_kva[: self._node_count] += self._network.loads.demand_kva()
        demand_kva[self._cut_off] = 0.0
        self.measured = Measurements(
            self._v_pu,
            np.append(angle_deg, angle_deg[self._shared_terminals.first_phase]),
            demand_kva,
            self._flow.loss_kva(),
            self._flow.head_kva(),
        )

    def unbalance_pct(self) -> FloatArray:
        """By bus, in the last solution. It is NaN where there are not three live phases."""
        places, by_bus = self._three_phase, np.full(len(self.feeder.bus_ids), np.nan)
        by_bus[places] = unbalance_pct(self._flow.volts[self._network.nodes.in_engine[places]])
        by_bus[self._node_count :] = by_bus[self._shared_terminals.first_phase]
        return by_bus

    def branch_flows(self) -> tuple[ComplexArray, FloatArray]:
        sent_kva, loading_pct = self._network.currents.flows(self.positions)
        first_tie, links = len(self._network.feeder.from_bus), np.zeros(len(self._shared))
        sent_kva = np.concatenate([sent_kva[:first_tie], links, sent_kva[first_tie:]])
        parts = loading_pct[:first_tie], links + np.nan, loading_pct[first_tie:]
        loading_pct = np.concatenate(parts)
        sent_kva[self._dead_branches] = 0.0
        loading_pct[self._dead_branches] *= 0.0
        return sent_kva, loading_pct

    def loss_kw(self) -> float:
        """In the last solution."""
        return self._flow.loss_kva().real

    def linearise(
        self, plants: Ratings, probed: BoolArray, by_position: bool = False
    ) -> Linearised:
        """The sensitivities of `probe`, which also serve `correction_pu` from now on."""
        self._flow_tolerance_pu = _PROBE_TOLERANCE_PU
        try:
            found = probe(self, plants, probed, by_position)
        finally:
            self._flow_tolerance_pu = _FLOW_TOLERANCE_PU
        others = (0, 0), (0, len(self.terminal_bus) - len(plants.ids))
        self._dv_dp = np.pad(found.dv_dp[self.terminal_bus], others)
        self._dv_dq = np.pad(found.dv_dq[self.terminal_bus], others)
        return found

    def _refuse_collapse(self, v_pu: FloatArray) -> None:
        """The engine converges at any load, since at a low voltage it makes loads impedances.

        A load at under half the source's voltage is past the most that its lines can carry.
        """
        if v_pu.min() >= self.source_pu / 2:
            return
        nodes = slice(self._node_count)
        is_low = (v_pu < self.source_pu / 2) & self.energised[nodes] & (self.load_kva[nodes] != 0)
        if not is_low.any():
            return
        # A node that only has too high a base voltage in the model still gets its power.
        demand_kva = self._network.loads.demand_kva() + self._added_kva[nodes]
        is_starved = np.abs(demand_kva) < np.abs(self.load_kva[nodes]) * self.source_pu**2 / 2
        if (is_low & is_starved).any():
            self._flow.restart()
            raise NoSolutionError("the feeder cannot carry this load and generation")

    def _follow_switches(self) -> None:
        self.energised, is_live = live_parts(self.feeder, self._network.closed)
        self._dead_branches = np.flatnonzero(~is_live)
        self._cut_off = np.flatnonzero(~self.energised[: self._node_count])
        three_phase = self._network.nodes.three_phase
        self._three_phase = three_phase[:, self.energised[three_phase].all(axis=0)]
        fed = (self.feeder.bus_index(each.from_bus, each.name) for each in self.feeder.regulators)
        self.engine_controls.energised = [bool(self.energised[bus]) for bus in fed]
        self._set_kva = np.full_like(self._set_kva, np.nan)

    def _set_loads(self) -> None:
        loads, self._set_kva = self._network.loads, self.load_kva.copy()
        left_kva = loads.scale_to(self.load_kva, loads.own_kva)
        is_added = (left_kva.real**2 + left_kva.imag**2 > 1e-12) & self.energised
        self._added_kva, buses = left_kva * is_added, np.flatnonzero(is_added).tolist()
        if buses != self._added_at:
            nodes, self._added_at = self._network.nodes, buses
            terminals = [nodes.terminal(self.feeder.bus_ids[bus], "a load") for bus in buses]
            self._added_loads = [Injections(nodes, terminals)] if buses else []
        for each in self._added_loads:
            each.set(-left_kva[buses])


def _with_terminals(feeder: Feeder, terminals: Sequence[Terminal]) -> Feeder:
    first = [terminal.places[0] for terminal in terminals]
    ids = [terminal.connection for terminal in terminals]
    longer = feeder.with_spurs(ids, first, [SWITCH_PU] * len(ids))
    return replace(longer, phase=np.append(feeder.phase, np.zeros(len(ids), np.int64)))
