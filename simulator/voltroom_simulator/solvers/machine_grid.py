"""A balanced grid with machines, each at its steady state."""

from typing import NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import BoolArray, ComplexArray, FloatArray
from voltroom_simulator.devices.machine.arrays import INDUCTION, machine_arrays, output_kw_of
from voltroom_simulator.devices.machine.rotors import electrical, rotors_of
from voltroom_simulator.model.events import Event
from voltroom_simulator.model.model import Model
from voltroom_simulator.network.feeder import BASE_KVA, Feeder
from voltroom_simulator.solvers.grid import BalancedGrid
from voltroom_simulator.solvers.powerflow.solver import PowerFlow


class Shafts(NamedTuple):
    """By machine. What is said of one that is not running means nothing."""

    made_kva: ComplexArray  # with its capacitor's
    speed_pu: FloatArray
    torque_pu: FloatArray  # electrical, of its rating


class MachineGrid(BalancedGrid):
    """Set `output_kw` and `in_service`; then `begin` a step, solve it, and `finish` it."""

    def __init__(self, model: Model, source_pu: float) -> None:
        self._machines = model.machines
        self._bank, self._rotors = (
            machine_arrays(model.feeder, model.machines),
            rotors_of(model.machines),
        )
        self._is_induction = self._bank.mode == INDUCTION
        self.bus = self._bank.bus
        self.output_kw = output_kw_of(model.machines)
        self.in_service = np.ones(len(self.bus), np.bool_)
        self.running = self.in_service.copy()
        super().__init__(model, source_pu)

    @property
    def inner(self) -> FloatArray:
        """Of the last solution: each induction machine's slip, or a synchronous one's Q in pu."""
        return self._flow.slip_or_q

    @property
    def available(self) -> BoolArray:
        """The machines that run unless they have tripped."""
        return self.in_service & self.energised[self.bus]

    def begin(self, step_s: float) -> None:
        self._run(self.available)

    def finish(self, solved: bool) -> list[Event]:
        return []

    def solve(self, p_kw: FloatArray, q_kvar: FloatArray) -> FloatArray:
        terminal_v_pu = super().solve(p_kw, q_kvar)
        self._add_machines(self._flow.machine_kva(self._voltage))
        return terminal_v_pu

    def shafts(self) -> Shafts:
        slip = self.inner * self._is_induction
        flux = self._fluxes(slip)
        torque_pu = self.output_kw / (BASE_KVA * self._rotors.size)
        for m in np.flatnonzero(self._is_induction).tolist():
            torque_pu[m] = electrical(self._rotors, m, self._voltage[self.bus[m]], flux[m])[2]
        return Shafts(self._made_kva, 1 - slip, torque_pu)

    def _fluxes(self, slip: FloatArray) -> ComplexArray:
        return self._rotors.flux_at_rest(self._voltage[self.bus], slip)

    def _run(self, running: BoolArray) -> None:
        self.running = running
        self._flow.operate(self.output_kw, running)

    def _add_machines(self, made_kva: ComplexArray) -> None:
        self._made_kva = made_kva
        np.add.at(self._generation_kva, self.bus, made_kva)

    def _flow_of(self, feeder: Feeder) -> PowerFlow:
        return PowerFlow(feeder, self._weights, machines=self._machines)

    def _follow_positions(self) -> None:
        super()._follow_positions()
        self._run(self.running)
