"""The third-order model of an induction machine: a complex rotor flux, and a speed.

The flux ψ is held as the voltage E = jψ behind the rotor's reactance Xr. The stator has no
transient of its own, so the air-gap voltage, the rotor's current and the torque are algebraic:

    V_gap = (Y_stator V + Y_rotor E) / (Y_stator + Y_core + Y_rotor)
    I_r = Y_rotor (E − V_gap), with Y_rotor = 1 / (jXr)
    Te = Re(E conj(I_r))

`solvers.dynamics` has the differential equations. Quantities are in per unit on the machine's own
rating. Source: Martianto 2008, section 3.2.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import ComplexArray, FloatArray, compiled, complex_of
from voltroom_simulator.model.machine_settings import MachineSettings
from voltroom_simulator.network.feeder import BASE_KVA


class Rotors(NamedTuple):
    """The model's parameters, by machine. `stator`, `core` and `rotor` are admittances."""

    rating_pu: FloatArray  # on the feeder's base
    stator: ComplexArray
    core: ComplexArray
    rotor: ComplexArray
    gap_z: ComplexArray  # of the three in parallel
    rr: FloatArray
    inertia_s: FloatArray

    def flux_at_rest(self, terminal: ComplexArray, slip: FloatArray) -> ComplexArray:
        """E in the steady state at this terminal voltage and slip."""
        rotor_z = self.rr + slip / self.rotor
        gap = terminal * self.stator / (self.stator + self.core + slip / rotor_z)
        return gap * self.rr / rotor_z

    def fastest_rate(self, radians_per_s: float, largest_slip: float) -> FloatArray:
        """An estimate of the largest eigenvalue in 1/s: of the flux, or of the rotor's swing."""
        transient = np.abs(self.rotor * (1 - self.rotor * self.gap_z))
        swing = np.sqrt(radians_per_s * transient / self.inertia_s)
        return np.maximum(radians_per_s * np.hypot(self.rr * transient, largest_slip), swing)


def rotors_of(machines: Sequence[MachineSettings]) -> Rotors:
    """The third-order model's parameters, from the machines' settings."""

    def each(name: str) -> FloatArray:
        return np.array([getattr(machine, name) for machine in machines], np.float64)

    stator = np.reciprocal(complex_of(each("rs_pu"), each("xs_pu")))
    core = complex_of(1 / each("rm_pu"), -1 / each("xm_pu"))
    rotor = complex_of(np.zeros(len(machines)), -1 / each("xr_pu"))
    rating_pu = each("units") * each("rated_kw") / BASE_KVA
    gap_z = np.reciprocal(stator + core + rotor)
    return Rotors(rating_pu, stator, core, rotor, gap_z, each("rr_pu"), each("inertia_s"))


@compiled
def electrical(
    rotors: Rotors, m: int, terminal: complex, flux: complex
) -> tuple[complex, complex, float]:
    """Machine m's output S, its rotor current I_r and its electrical torque Te."""
    gap = (terminal * rotors.stator[m] + flux * rotors.rotor[m]) * rotors.gap_z[m]
    current = (flux - gap) * rotors.rotor[m]
    power = terminal * ((gap - terminal) * rotors.stator[m]).conjugate()
    return power, current, (flux * current.conjugate()).real
