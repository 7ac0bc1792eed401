"""A controller's own copy of the network, kept at the tap positions that the states report."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from voltroom_simulator.base.arrays import ComplexArray, complex_of
from voltroom_simulator.devices.load.demand import load_at
from voltroom_simulator.model.model import Model
from voltroom_simulator.model.state import State
from voltroom_simulator.network.feeder import BASE_KVA
from voltroom_simulator.network.switching import at_positions
from voltroom_simulator.solvers.powerflow.solver import PowerFlow


class NetworkCopy:
    """The power flow that a controller computes with, which follows the reported states."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._is_constant_power = not model.zip_weights[:, 1:].any()
        self._positions: tuple[int, ...] | None = None

    def flow(self, state: State) -> PowerFlow:
        """The power flow at a state's taps, capacitors, switches and machine outputs."""
        if state.positions != self._positions:
            self._positions = state.positions
            feeder = self._model.feeder
            feeder = at_positions(feeder, feeder.positions_from(state.positions))
            machines, weights = self._model.machines, self._model.zip_weights
            self._flow = PowerFlow(feeder, weights, 1e-9, machines)
        if self._model.machines:
            self._follow_machines(state.extras.get("machines") or {})
        return self._flow

    def machines_kva(self, voltage: ComplexArray) -> complex:
        """The machines' total power in the copy's last solution, which is `voltage`."""
        if not self._model.machines:
            return 0j
        return complex(self._flow.machine_kva(voltage).sum())

    def nominal_load_kva(self, state: State) -> ComplexArray:
        """What the measured loads would draw at 1 pu."""
        weights = self._model.zip_weights
        if self._is_constant_power:
            return complex_of(state.load_kw, state.load_kvar)
        share = load_at(state.v_pu, np.full(len(state.v_pu), 1 + 1j), weights)
        return complex_of(state.load_kw / share.real, state.load_kvar / share.imag)

    def _follow_machines(self, reported: Mapping[str, Any]) -> None:
        """Operate the machines as a state's `machines` section has them, if it has their powers."""
        flow = self._flow
        p_kw, q_kvar = (np.array(reported.get(name, ()), np.float64) for name in ("p_kw", "q_kvar"))
        if p_kw.shape == q_kvar.shape == flow.output_kw.shape and np.isfinite(p_kw + q_kvar).all():
            flow.operate(p_kw, (p_kw != 0) | (q_kvar != 0))
            is_induction = [machine.kind == "induction" for machine in self._model.machines]
            flow.slip_or_q = np.where(is_induction, flow.slip_or_q, q_kvar / BASE_KVA)


def without_de_energised_buses(state: State, model: Model) -> State:
    """A state in which de-energised buses are at the source's voltage, and their plants idle.

    Such a bus is measured at 0 pu, but the copy connects it to the source by a dummy branch.
    """
    if np.count_nonzero(state.v_pu) == len(state.v_pu):
        return state
    source_pu, live = state.v_pu[model.feeder.source], state.terminal_v_pu != 0
    return replace(
        state,
        v_pu=np.where(state.v_pu != 0, state.v_pu, source_pu),
        terminal_v_pu=np.where(live, state.terminal_v_pu, source_pu),
        p_kw=live * state.p_kw,
        q_kvar=live * state.q_kvar,
        available_kw=live * state.available_kw,
    )


def measured_voltages(state: State) -> ComplexArray:
    """A state's complex bus voltages, in pu."""
    return np.asarray(state.v_pu * np.exp(1j * np.radians(state.angle_deg)), np.complex128)
