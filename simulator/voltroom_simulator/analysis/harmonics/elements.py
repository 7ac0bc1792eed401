"""Each kind of element at a harmonic order, as an admittance in pu."""

from collections.abc import Sequence

import numpy as np

from voltroom_simulator.base.arrays import ComplexArray, FloatArray, compiled
from voltroom_simulator.model.machine_settings import MachineSettings
from voltroom_simulator.network.feeder import BASE_KVA, Feeder

LAST_CIGRE_ORDER = 20


def line_impedances_pu(feeder: Feeder, orders: FloatArray) -> ComplexArray:
    """[branch, order]. A negative reactance is a series capacitor."""
    x_pu = feeder.x_pu[:, None]
    return np.asarray(feeder.r_pu[:, None] + 1j * x_pu * np.where(x_pu < 0, 1 / orders, orders))


def source_pu(short_circuit_mva: float, x_over_r: float, orders: FloatArray) -> ComplexArray:
    r_pu = BASE_KVA / (1000 * short_circuit_mva) / np.hypot(1, x_over_r)
    return np.asarray(1 / (r_pu * (1 + 1j * x_over_r * orders)))


def shunts_pu(feeder: Feeder, orders: FloatArray) -> ComplexArray:
    """[bus, order]: capacitors and reactors of constant admittance."""
    b_pu = feeder.shunt_kvar[:, None] / BASE_KVA
    by_order = np.where(b_pu > 0, orders, 1 / orders)
    return np.asarray(feeder.shunt_kw[:, None] / BASE_KVA + 1j * b_pu * by_order)


def machines_pu(
    feeder: Feeder, machines: Sequence[MachineSettings], orders: FloatArray
) -> ComplexArray:
    """[bus, order]. To a harmonic, a rotor is as good as locked."""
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
    """[4, order]: the admittance for each of the four `load_parts`.

    Up to order 20 it is CIGRE's (R + j0.073hR) ∥ jhR / (6.7 tan φ − 0.74), and above, R ∥ jhV²/Q.
    """
    cigre = orders <= LAST_CIGRE_ORDER
    resistive = np.where(cigre, 1 / (1 + 0.073j * orders), 1)
    return np.array([resistive, cigre / (1j * orders), ~cigre / (1j * orders), 1j * orders])


@compiled
def load_parts(linear_pu: complex, fixed_q_pu: float) -> tuple[float, float, float, float]:
    """Conductance, CIGRE's inductive part, the plain one, and capacitance. Powers are over V²."""
    p, q = max(linear_pu.real, 0.0), max(linear_pu.imag, 0.0)
    reactor = max(-fixed_q_pu, 0.0)
    capacitor = max(fixed_q_pu, 0.0) + max(-linear_pu.imag, 0.0)
    # Near unity power factor CIGRE's fit would turn the inductance negative.
    return p, max(6.7 * q - 0.74 * p, 0.0) + reactor, q + reactor, capacitor
