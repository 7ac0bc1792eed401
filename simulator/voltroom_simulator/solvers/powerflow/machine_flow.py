"""The power flow of a feeder together with its machines, if it has any."""

from typing import NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import ComplexArray, FloatArray, complex_of
from voltroom_simulator.base.errors import NoSolutionError
from voltroom_simulator.devices.load.demand import zip_weights
from voltroom_simulator.devices.machine.arrays import INDUCTION, OFF, MachineArrays, machine_arrays
from voltroom_simulator.devices.machine.induction import output_at_slip
from voltroom_simulator.network.feeder import BASE_KVA, Feeder
from voltroom_simulator.solvers.powerflow.elimination import plan_elimination, series_admittances
from voltroom_simulator.solvers.powerflow.machine_newton import Admittances, correct

_ITERATIONS = 30
_NOTHING = np.empty(0, np.complex128)
_NO_OUTPUT = np.empty(0)


class Solution(NamedTuple):
    voltage: ComplexArray
    inner: FloatArray  # an induction machine's slip, or a synchronous one's Q in pu


class MachineFlow:
    """Prepares a feeder once, then solves it for any load, generation and machines' output."""

    def __init__(
        self, feeder: Feeder, bank: MachineArrays | None = None, weights: FloatArray | None = None
    ) -> None:
        self.bank = machine_arrays(feeder) if bank is None else bank
        self.weights = zip_weights() if weights is None else weights
        self.plan = plan_elimination(feeder)
        self.feeder = feeder
        z_pu = complex_of(feeder.r_pu, feeder.x_pu)
        own, mutual = series_admittances(feeder, self.plan, z_pu[:, None])
        self.wiring = Admittances(
            feeder.from_bus, feeder.to_bus, feeder.ratio, 1 / z_pu, own.ravel(), mutual.ravel()
        )
        self._shunts_pu = np.zeros((len(own), 3), np.complex128)
        self._shunts_pu[:, 0] = -feeder.fixed_kva / BASE_KVA
        self._shunts_pu[:, 2] = complex_of(feeder.shunt_kw, -feeder.shunt_kvar) / BASE_KVA

    def drawn_pu(self, constant_kva: ComplexArray) -> ComplexArray:
        """[bus, 3]: the coefficients of V⁰, V¹ and V² in what a bus draws, shunts included."""
        drawn_pu = self._shunts_pu.copy()
        drawn_pu[:, 0] += constant_kva * (1 / BASE_KVA)
        return drawn_pu

    def solve(
        self,
        load_kva: ComplexArray,
        generation_kva: ComplexArray,
        output_kw: FloatArray = _NO_OUTPUT,
        source_pu: float = 1.0,
        start: Solution | None = None,
    ) -> Solution:
        """The stable solution. Raises `NoSolutionError`, as when a machine pulls out."""
        load_pu = load_kva[:, None] / BASE_KVA
        drawn_pu = self.drawn_pu(-generation_kva)
        drawn_pu += complex_of(load_pu.real * self.weights[0], load_pu.imag * self.weights[1])
        flat = Solution(np.full(len(load_kva), source_pu, np.complex128), np.zeros(len(output_kw)))
        problem = self.plan, self.wiring, self.bank, output_kw, drawn_pu, np.zeros_like(load_kva)
        for guess in (flat,) if start is None else (start, flat):
            voltage, inner = guess.voltage.copy(), guess.inner.copy()
            voltage[self.feeder.source] = source_pu
            tangent = np.empty_like(voltage)
            if correct(*problem, _NOTHING, _ITERATIONS, voltage, inner, tangent, 0.0)[1]:
                return Solution(voltage, inner)
        cause = ", or a machine pulls out" if INDUCTION in self.bank.mode else ""
        raise NoSolutionError(f"the feeder cannot carry this load and generation{cause}")

    def machine_kva(self, solution: Solution, output_kw: FloatArray) -> ComplexArray:
        """What each machine injects, together with its capacitor."""
        bank = self.bank
        q_kvar = BASE_KVA * solution.inner
        for m in np.flatnonzero(bank.mode == INDUCTION):
            at_1_pu = BASE_KVA * output_at_slip(bank.terms[m], solution.inner[m])[0].imag
            squared = abs(solution.voltage[bank.bus[m]]) ** 2
            q_kvar[m] = squared * (at_1_pu + bank.capacitor_kvar[m])
        return np.where(bank.mode == OFF, 0j, complex_of(output_kw, q_kvar))
