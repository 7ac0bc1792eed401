"""The network as the inverters meet it: their powers in, their terminal voltages out."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from voltroom_simulator.base.arrays import BoolArray, ComplexArray, FloatArray, compiled
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.devices.inverter.response import Step
from voltroom_simulator.devices.load.demand import by_bus, load_at, zip_weights
from voltroom_simulator.devices.regulation import Regulation, at_positions, switch_positions
from voltroom_simulator.devices.switchgear import capacitor_event, places_of, switch_event
from voltroom_simulator.model.events import Event
from voltroom_simulator.model.model import Model
from voltroom_simulator.network.feeder import Feeder
from voltroom_simulator.network.switching import live_parts
from voltroom_simulator.solvers.powerflow.solver import PowerFlow
from voltroom_simulator.solvers.powerflow.sweep import magnitude
from voltroom_simulator.solvers.quick_settling import settle_radial

_MOST_MOVES = 200


class Measurements(NamedTuple):
    v_pu: FloatArray
    angle_deg: FloatArray
    load_kva: ComplexArray
    loss_kva: complex
    head_kva: complex


class Grid(Protocol):
    """Set `load_kva` and `source_pu` for a step, then solve as often as the inverters need."""

    feeder: Feeder
    load_kva: ComplexArray  # by bus, at 1 pu
    source_pu: float
    tolerance_pu: float  # how closely terminal voltages can be made to settle
    energised: BoolArray  # by bus. A dark one is at 0 pu, and nothing there takes or gives power.

    @property
    def positions(self) -> tuple[int, ...]:
        """Of regulators, capacitors and switches, in the order of `switchgear.position_names`."""

    def set_switch(self, name: str, closed: bool) -> Event:
        """It acts on the next solution. Raises `InputError`, and then changes nothing."""

    def set_capacitor(self, name: str, on: bool | None) -> Event:
        """Likewise. It stays so until None returns it to its own control."""

    def regulate(self, step_s: float) -> list[Event]:
        """Let tap changers and capacitors act on the last solution. An event for each move."""

    def solve(self, p_kw: FloatArray, q_kvar: FloatArray) -> FloatArray:
        """The plants' terminal voltages. Raises `NoSolutionError`, and can then be used again."""

    def correction_pu(self, dp_dv: FloatArray, dq_dv: FloatArray, gap_pu: FloatArray) -> FloatArray:
        """Newton's change to the voltages that the plants assume, `gap_pu` short of the solved."""

    def measure(self) -> Measurements:
        """The last solution."""

    def branch_kva(self) -> ComplexArray:
        """Power into each of the feeder's branches at its `from` end, and then into each tie."""

    def unsolved(self) -> Measurements:
        """What there is to say when the power flow has no solution: the load that was asked for."""


def come_to_rest(grid: Grid, p_kw: FloatArray, q_kvar: FloatArray) -> None:
    """Solve, and let tap changers and capacitors move until they stop."""
    grid.solve(p_kw, q_kvar)
    for _ in range(_MOST_MOVES):
        if not grid.regulate(math.inf):
            return
        grid.solve(p_kw, q_kvar)


def nothing_measured(load_kva: ComplexArray) -> Measurements:
    unknown, nan = np.full(len(load_kva), np.nan), complex(np.nan, np.nan)
    return Measurements(unknown, unknown, load_kva, nan, nan)


class BalancedGrid:
    """A `Grid` on Voltroom's own power flow."""

    tolerance_pu = 1e-9

    def __init__(self, model: Model, source_pu: float) -> None:
        self.feeder = model.feeder
        self._regulation = Regulation(model.feeder, model.band_pu)
        self._weights = model.zip_weights
        self._follow_switches()
        self._follow_positions()
        self._plant_bus = model.plants.bus
        self._bus_count = len(model.feeder.bus_ids)
        self._constant_power = np.array_equal(model.zip_weights, zip_weights())
        self._voltage = np.full(self._bus_count, source_pu, np.complex128)
        self._generation_kva = np.zeros(self._bus_count, np.complex128)
        self.load_kva = model.feeder.load_kva  # at 1 pu
        self.source_pu = source_pu

    @property
    def positions(self) -> tuple[int, ...]:
        return self._regulation.positions

    @property
    def flow(self) -> PowerFlow:
        """Of the network at its present positions."""
        return self._flow

    @property
    def voltage(self) -> ComplexArray:
        """The last solution of `flow`, in which a dark bus hangs on the source."""
        return self._voltage

    def set_switch(self, name: str, closed: bool) -> Event:
        feeder, places = self.feeder, places_of(self.feeder, "switch", name)
        for tie in (tie for tie in feeder.ties if closed and tie.name == name):
            near, far = (feeder.bus_index(bus, name) for bus in (tie.from_bus, tie.to_bus))
            turn_deg = feeder.shift_deg[near] - feeder.shift_deg[far] - tie.lag_deg
            if abs(turn_deg := math.remainder(turn_deg, 360)) > 1e-6:
                raise InputError(f"switch {name} has its sides {abs(turn_deg):g}° out of phase.")
        self._regulation.hold(places, int(closed))
        self._follow_switches()
        self._follow_positions()
        return switch_event(name, closed, int((~self.energised).sum()))

    def set_capacitor(self, name: str, on: bool | None) -> Event:
        places = places_of(self.feeder, "capacitor", name)
        self._regulation.hold(places, None if on is None else int(on))
        self._follow_positions()
        return capacitor_event(name, on)

    def regulate(self, step_s: float) -> list[Event]:
        if not self._regulation.is_automatic:
            return []
        moves = self._regulation.operate(np.abs(self._voltage) * self.energised, step_s)
        if moves:
            self._follow_positions()
        return moves

    def _follow_switches(self) -> None:
        closed = switch_positions(self.feeder, self.positions)
        self.energised, self._live_branches = live_parts(self.feeder, closed)
        self._has_dark_buses = not self.energised.all()

    def _follow_positions(self) -> None:
        self._flow = self._flow_of(feeder := at_positions(self.feeder, self.positions))
        at = feeder.source
        self._source_shunt_kva = complex(feeder.shunt_kw[at], -feeder.shunt_kvar[at])
        self._source_fixed_kva = complex(feeder.fixed_kw[at], feeder.fixed_kvar[at])

    def _flow_of(self, feeder: Feeder) -> PowerFlow:
        return PowerFlow(feeder, self._weights)

    def _where_live(self, values: ComplexArray) -> ComplexArray:
        return values * self.energised if self._has_dark_buses else values

    def solve(self, p_kw: FloatArray, q_kvar: FloatArray) -> FloatArray:
        made_kva = self._where_live(by_bus(self._plant_bus, self._bus_count, p_kw, q_kvar))
        load_kva = self._where_live(self.load_kva)
        self._voltage = self._flow.solve(load_kva, made_kva, self.source_pu, self._voltage)
        self._generation_kva = made_kva
        return np.abs(self._where_live(self._voltage)[self._plant_bus])

    def settle_quickly(
        self, step: Step, guess_v_pu: FloatArray
    ) -> tuple[FloatArray, FloatArray] | None:
        """The fleet's settled output and terminal voltages; or None, and nothing has changed."""
        flow = self._flow
        if flow.sweep_network is None or self._has_dark_buses:
            return None
        voltage, terminal_v_pu = self._voltage.copy(), guess_v_pu.copy()
        voltage[self.feeder.source] = self.source_pu
        settled, output, made_kva = settle_radial(
            *(*step, flow.sweep_network, flow.weights, flow.tolerance_pu),
            *(self._plant_bus, self.load_kva, self.tolerance_pu, voltage, terminal_v_pu),
        )
        if not settled:
            return None
        self._voltage, self._generation_kva = voltage, made_kva
        return output, terminal_v_pu

    def correction_pu(self, dp_dv: FloatArray, dq_dv: FloatArray, gap_pu: FloatArray) -> FloatArray:
        buses = self._plant_bus, self._bus_count
        extra_kva = by_bus(*buses, dp_dv * gap_pu, dq_dv * gap_pu)
        change_pu = self._flow.response(self._voltage, extra_kva, by_bus(*buses, dp_dv, dq_dv))
        return np.asarray(gap_pu + change_pu[self._plant_bus])

    def measure(self) -> Measurements:
        source = self.feeder.source
        voltage, load_kva = self._where_live(self._voltage), self._where_live(self.load_kva)
        v_pu, angle_deg = _polar(voltage)
        if not self._constant_power:
            load_kva = load_at(v_pu, load_kva, self._flow.weights)
        _, loss_kva, head_kva = self._flow.flows(self._voltage)
        head_kva += load_kva.item(source) - self._generation_kva.item(source)
        head_kva += self._source_shunt_kva * self.source_pu**2 - self._source_fixed_kva
        return Measurements(v_pu, angle_deg, load_kva, loss_kva, head_kva)

    def branch_kva(self) -> ComplexArray:
        sent_kva = np.zeros(len(self._live_branches), np.complex128)
        live = np.flatnonzero(self._live_branches)
        sent_kva[live] = self._flow.flows(self._voltage)[0][: len(live)]
        return sent_kva

    def unsolved(self) -> Measurements:
        return nothing_measured(self.load_kva)


@compiled
def _polar(voltage: ComplexArray) -> tuple[FloatArray, FloatArray]:
    v_pu, angle_deg = np.zeros(len(voltage)), np.zeros(len(voltage))
    for bus, each in enumerate(voltage):
        v_pu[bus], angle_deg[bus] = magnitude(each), np.degrees(np.arctan2(each.imag, each.real))
    return v_pu, angle_deg
