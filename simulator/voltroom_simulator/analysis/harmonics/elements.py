"""Harmonic models of the network's elements, in per unit at order h.

Source for the harmonic models: Hengsritawat 2011, sections 4.4 and 4.5.
"""

from collections.abc import Sequence

import numpy as np

from voltroom_simulator.base.arrays import ComplexArray, FloatArray, compiled
from voltroom_simulator.model.machine_settings import MachineSettings
from voltroom_simulator.network.feeder import BASE_KVA, Feeder

LAST_CIGRE_ORDER = 20
"""The highest order at which a load follows the CIGRE model. See `load_shapes`."""


def line_impedances_pu(feeder: Feeder, orders: FloatArray) -> ComplexArray:
    """Series impedances R + jhX, [branch, order]. A negative X is a capacitor: R + jX/h."""
    x_pu = feeder.x_pu[:, None]
    return np.asarray(feeder.r_pu[:, None] + 1j * x_pu * np.where(x_pu < 0, 1 / orders, orders))


def source_pu(short_circuit_mva: float, x_over_r: float, orders: FloatArray) -> ComplexArray:
    """The supply's admittance 1 / (R + jhX), where |R + jX| is the base over the fault level."""
    r_pu = BASE_KVA / (1000 * short_circuit_mva) / np.hypot(1, x_over_r)
    return np.asarray(1 / (r_pu * (1 + 1j * x_over_r * orders)))


def shunts_pu(feeder: Feeder, orders: FloatArray) -> ComplexArray:
    """Shunt admittances [bus, order]: G + jhB for a capacitor, and G + jB/h for a reactor."""
    b_pu = feeder.shunt_kvar[:, None] / BASE_KVA
    by_order = np.where(b_pu > 0, orders, 1 / orders)
    return np.asarray(feeder.shunt_kw[:, None] / BASE_KVA + 1j * b_pu * by_order)


def machines_pu(
    feeder: Feeder, machines: Sequence[MachineSettings], orders: FloatArray
) -> ComplexArray:
    """The machines' admittances with their capacitors', [bus, order].

    A harmonic field sees a slip near 1, so an induction machine is its locked-rotor impedance Rs +
    Rr + jh(Xs + Xr). A synchronous machine is jhX″.
    """
    total = np.zeros((len(feeder.bus_ids), len(orders)), np.complex128)
    for machine in machines:
        if machine.kind == "induction":
            z_pu = machine.rs_pu + machine.rr_pu + 1j * orders * (machine.xs_pu + machine.xr_pu)
        else:
            z_pu = 1j * orders * machine.subtransient_x_pu
        one_kva = machine.rated_kw / z_pu + 1j * orders * machine.capacitor_kvar
        bus = feeder.bus_index(machine.bus, f'machine "{machine.id}"')
        total[bus] += machine.units * one_kva / BASE_KVA
    return total


def load_shapes(orders: FloatArray) -> ComplexArray:
    """How each of the four `load_parts` varies with the order, [4, order].

    With R = V²/P, a linear load is CIGRE's (R + j0.073hR) ∥ jhR / (6.7 tan φ − 0.74) up to order
    20, and R ∥ jhV²/Q above it. The thesis prints 0.0073 for 0.073.
    """
    cigre = orders <= LAST_CIGRE_ORDER
    resistive = np.where(cigre, 1 / (1 + 0.073j * orders), 1)
    return np.array([resistive, cigre / (1j * orders), ~cigre / (1j * orders), 1j * orders])


@compiled
def load_parts(linear_pu: complex, fixed_q_pu: float) -> tuple[float, float, float, float]:
    """A load's conductance, CIGRE's and the plain inductive susceptance, and its capacitive one.

    The arguments are a linear load's power and a constant-Q capacitor's, each divided by V².
    """
    p, q = max(linear_pu.real, 0.0), max(linear_pu.imag, 0.0)
    reactor = max(-fixed_q_pu, 0.0)
    capacitor = max(fixed_q_pu, 0.0) + max(-linear_pu.imag, 0.0)
    # Near unity power factor CIGRE's fit would turn the inductance negative.
    return p, max(6.7 * q - 0.74 * p, 0.0) + reactor, q + reactor, capacitor
