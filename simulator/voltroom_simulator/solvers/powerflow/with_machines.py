"""A `PowerFlow` whose solutions and Jacobian include the machines: the grid's and controllers'."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from voltroom_simulator.base.arrays import BoolArray, ComplexArray, FloatArray
from voltroom_simulator.devices.machine.arrays import (
    HOLDS_VOLTAGE,
    INDUCTION,
    machine_arrays,
    output_kw_of,
)
from voltroom_simulator.devices.machine.induction import induction_q_kvar
from voltroom_simulator.model.machine_settings import MachineSettings
from voltroom_simulator.network.feeder import BASE_KVA, Feeder
from voltroom_simulator.solvers.powerflow.jacobian import Jacobian
from voltroom_simulator.solvers.powerflow.machine_flow import MachineFlow, Solution
from voltroom_simulator.solvers.powerflow.solver import PowerFlow

_NUDGE_PU = 1e-6
_STIFFNESS = 1e6  # of a held voltage, against the branches at its bus


class FlowWithMachines(PowerFlow):
    """`generation_kva` leaves the machines out. They give `output_kw`, as `operate` sets it."""

    def __init__(
        self, feeder: Feeder, machines: Sequence[MachineSettings], weights: FloatArray | None = None
    ) -> None:
        super().__init__(feeder, weights)
        self._all = machine_arrays(feeder, machines)
        self._is_supplied = ~np.isin(self._all.bus, feeder.de_energised)
        self.steady = MachineFlow(feeder, self._all, weights)
        self.inner = np.zeros(len(machines))  # of the last solution, as in `Solution`
        self.operate(output_kw_of(machines), self._is_supplied)

    def operate(self, output_kw: FloatArray, running: BoolArray) -> None:
        self.output_kw = output_kw
        self.steady.bank = self._all.with_only(running & self._is_supplied)

    def follow(self, reported: Mapping[str, Any] | None) -> None:
        """Operate the machines as a state's `machines` section has them, if it has their powers."""
        p_kw, q_kvar = (
            np.array((reported or {}).get(name, ()), np.float64) for name in ("p_kw", "q_kvar")
        )
        if p_kw.shape == q_kvar.shape == self.inner.shape and np.isfinite(p_kw + q_kvar).all():
            self.operate(p_kw, (p_kw != 0) | (q_kvar != 0))
            self.inner = np.where(self._all.mode == INDUCTION, self.inner, q_kvar / BASE_KVA)

    @cached_property
    def jacobian(self) -> Jacobian:
        return _JacobianWithMachines(self)

    def solve(
        self,
        load_kva: ComplexArray,
        generation_kva: ComplexArray,
        source_pu: float = 1.0,
        start: ComplexArray | None = None,
    ) -> ComplexArray:
        guess = None if start is None else Solution(start, self.inner)
        voltage, self.inner = self.steady.solve(
            load_kva, generation_kva, self.output_kw, source_pu, guess
        )
        return voltage

    def response(
        self, voltage: ComplexArray, extra_kva: ComplexArray, slope_kva_per_pu: ComplexArray
    ) -> FloatArray:
        factors = self.jacobian.factorise(voltage, -slope_kva_per_pu)
        return self.jacobian.solve(factors, extra_kva)[1]

    def machine_kva(self, voltage: ComplexArray) -> ComplexArray:
        """What each machine injects in the last solution, which is `voltage`."""
        return self.steady.machine_kva(Solution(voltage, self.inner), self.output_kw)

    def dq_dv_kvar(self, voltage: ComplexArray) -> FloatArray:
        """By bus: how the machines' reactive power follows the voltage."""
        bank, slope = self.steady.bank, np.zeros(len(voltage))
        for m, bus in enumerate(bank.bus):
            v_pu = abs(voltage[bus])
            if bank.mode[m] == INDUCTION:
                low, high = (
                    induction_q_kvar(bank.terms[m], self.output_kw[m], v_pu + nudge)
                    for nudge in (-_NUDGE_PU, _NUDGE_PU)
                )
                # In a transient it may be past pulling out, where there is no steady slope.
                slope[bus] += np.nan_to_num((high - low) / (2 * _NUDGE_PU))
                slope[bus] += 2 * v_pu * bank.capacitor_kvar[m]
            elif bank.mode[m] == HOLDS_VOLTAGE:
                has_room = BASE_KVA * abs(self.inner[m]) < bank.q_max_kvar[m] * (1 - 1e-6)
                slope[bus] -= has_room * _STIFFNESS * BASE_KVA * abs(self.steady.wiring.own_pu[bus])
        return slope


class _JacobianWithMachines(Jacobian):
    def __init__(self, flow: FlowWithMachines) -> None:
        super().__init__(flow.feeder)
        self._dq_dv_kvar = flow.dq_dv_kvar

    def factorise(self, voltage: ComplexArray, demand_slope_kva: ComplexArray) -> Any:
        return super().factorise(voltage, demand_slope_kva - 1j * self._dq_dv_kvar(voltage))
