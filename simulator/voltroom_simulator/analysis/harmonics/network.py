"""Harmonic power flow by current injection: Y(h) V(h) = I(h) at each order h, in per unit.

Y(h) is built from the elements' models at the end of this file, with the loads at their solved
fundamental voltage. The sources are the PV plants and the share of each other bus's load that is a
converter. They add in phase, which is the worst case, or by the law in `summation`. Source:
Hengsritawat 2011, sections 4.4 and 4.5.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from voltroom_simulator.analysis.harmonics.settings import HarmonicSettings
from voltroom_simulator.analysis.harmonics.spectra import CONVERTER_PCT, ORDERS
from voltroom_simulator.analysis.harmonics.summation import EXPONENTS, sum_by_exponent
from voltroom_simulator.base.arrays import ComplexArray, FloatArray, IntArray, compiled
from voltroom_simulator.model.machine_settings import MachineSettings
from voltroom_simulator.network.feeder import BASE_KVA, Feeder
from voltroom_simulator.solvers.powerflow.elimination import (
    Elimination,
    Matrix,
    admittance_matrix,
    factorise,
    plan_elimination,
    substitute,
)


class _Passive(NamedTuple):
    """The part of Y(h) that does not depend on the operating point."""

    self_pu: ComplexArray  # [bus, order]
    mutual_pu: ComplexArray  # [link, order]
    load_shapes: ComplexArray
    fixed_q_pu: FloatArray
    converter_share: FloatArray  # of each bus's load


class HarmonicNetwork:
    """The harmonic model of a feeder with PV at `plant_bus`.

    Its methods take `v_pu` and `load_kva` from the solved power flow at the fundamental.
    """

    def __init__(
        self,
        feeder: Feeder,
        plant_bus: IntArray,
        settings: HarmonicSettings,
        machines: Sequence[MachineSettings] = (),
    ) -> None:
        self._feeder, self._settings, self._machines = feeder, settings, machines
        self._plant_bus = plant_bus
        self._plan = plan_elimination(feeder)
        self._passive = self._passive_at(ORDERS.astype(np.float64))
        self._background = CONVERTER_PCT[settings.background_spectrum] / 100
        self._exponents = EXPONENTS if settings.summation == "iec" else None

    def voltages_pct(
        self, v_pu: FloatArray, load_kva: ComplexArray, plant_current_pu: FloatArray
    ) -> FloatArray:
        """Voltages [bus, order] in % of each bus's fundamental, for currents [plant, order]."""
        squared = self._solve(v_pu[None], load_kva[None], plant_current_pu[None])[1]
        return 100 * np.sqrt(squared) / v_pu[:, None]

    def thd_pct(
        self, v_pu: FloatArray, load_kva: ComplexArray, plant_current_pu: FloatArray
    ) -> FloatArray:
        """Voltage THD [sample, bus], from arrays that each have the sample as their first axis."""
        return self._solve(v_pu, load_kva, plant_current_pu)[0]

    def impedance_pu(
        self, bus: int, orders: FloatArray, v_pu: FloatArray, load_kva: ComplexArray
    ) -> ComplexArray:
        """The driving-point impedance of a bus, at orders that need not be whole numbers."""
        passive = self._passive_at(orders)
        factors, values = _empty_factors(passive), np.zeros_like(passive.self_pu)
        _factorise_at(self._plan, passive, v_pu, load_kva, factors)
        values[bus] = 1
        substitute(self._plan, factors, values, False)
        return values[bus]

    def _solve(
        self, v_pu: FloatArray, load_kva: ComplexArray, current_pu: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        v_pu, current_pu = np.ascontiguousarray(v_pu), np.ascontiguousarray(current_pu)
        network = self._plan, self._passive, self._plant_bus, self._background, self._exponents
        return _solve_samples(*network, v_pu, np.ascontiguousarray(load_kva), current_pu)

    def _passive_at(self, orders: FloatArray) -> _Passive:
        feeder, settings = self._feeder, self._settings
        z_pu = _line_impedances_pu(feeder, orders)
        diagonal, mutual, _ = admittance_matrix(feeder, self._plan, z_pu)
        diagonal += _shunts_pu(feeder, orders)
        diagonal += _machines_pu(feeder, self._machines, orders)
        diagonal[feeder.source] += _source_pu(settings, orders)
        share = np.full(len(diagonal), settings.background_pct / 100)
        share[self._plant_bus] = 0
        shapes = _load_shapes(orders)
        return _Passive(diagonal, mutual, shapes, feeder.fixed_kvar / BASE_KVA, share)


def injected_pu(output_kva: FloatArray, v_pu: FloatArray, spectrum_pct: FloatArray) -> FloatArray:
    """Plants' harmonic currents [..., order], from their apparent power and terminal voltage."""
    return (output_kva / (100 * BASE_KVA * v_pu))[..., None] * spectrum_pct


@compiled
def _empty_factors(passive: _Passive) -> Matrix:
    self_pu, mutual_pu = passive.self_pu, passive.mutual_pu
    return Matrix(np.empty_like(self_pu), np.empty_like(mutual_pu), np.empty_like(mutual_pu))


@compiled
def _factorise_at(
    plan: Elimination, passive: _Passive, v_pu: FloatArray, load_kva: ComplexArray, factors: Matrix
) -> None:
    """Add the loads of one operating point to Y(h), and factorise it into `factors`."""
    diagonal, upper, lower = factors
    self_pu, mutual_pu, shapes, fixed_q_pu, converter_share = passive
    for bus in range(len(diagonal)):
        per_squared = 1 / v_pu[bus] ** 2
        linear_pu = load_kva[bus] * ((1 - converter_share[bus]) * per_squared / BASE_KVA)
        g, cigre, plain, c = _load_parts(linear_pu, fixed_q_pu[bus] * per_squared)
        for h in range(diagonal.shape[1]):
            b = cigre * shapes[1, h].imag + plain * shapes[2, h].imag + c * shapes[3, h].imag
            load_pu = complex(g * shapes[0, h].real, g * shapes[0, h].imag + b)
            diagonal[bus, h] = self_pu[bus, h] + load_pu
    for link in range(len(upper)):
        for h in range(diagonal.shape[1]):
            upper[link, h] = lower[link, h] = mutual_pu[link, h]
    factorise(plan, factors)


@compiled
def _solve_samples(
    plan: Elimination,
    passive: _Passive,
    plant_bus: IntArray,
    background: FloatArray,
    exponents: FloatArray | None,  # with None, numba leaves their sum uncompiled
    v_pu: FloatArray,
    load_kva: ComplexArray,
    plant_current_pu: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """Every sample's THD, and the last one's squared voltages [bus, order]."""
    buses, orders = passive.self_pu.shape
    factors = _empty_factors(passive)
    values, squared = np.empty_like(passive.self_pu), np.empty((buses, orders))
    thd_pct = np.empty(v_pu.shape)
    for sample in range(len(v_pu)):
        _factorise_at(plan, passive, v_pu[sample], load_kva[sample], factors)
        for bus in range(buses):
            load = load_kva[sample, bus]
            converter_kva = passive.converter_share[bus] * np.sqrt(load.real**2 + load.imag**2)
            current_pu = converter_kva / (BASE_KVA * v_pu[sample, bus])
            for h in range(orders):
                values[bus, h] = current_pu * background[h]
        for plant, bus in enumerate(plant_bus):
            for h in range(orders):
                plant_pu, others_pu = plant_current_pu[sample, plant, h], values[bus, h].real
                if exponents is not None and others_pu:
                    alpha = exponents[h]
                    values[bus, h] = (others_pu**alpha + plant_pu**alpha) ** (1 / alpha)
                else:
                    values[bus, h] += plant_pu
        if exponents is not None:
            sum_by_exponent(plan, factors, exponents, values)
        else:
            substitute(plan, factors, values, False)
        for bus in range(buses):
            total = 0.0
            for h in range(orders):
                squared[bus, h] = values[bus, h].real ** 2 + values[bus, h].imag ** 2
                total += squared[bus, h]
            thd_pct[sample, bus] = 100 * np.sqrt(total) / v_pu[sample, bus]
    return thd_pct, squared


LAST_CIGRE_ORDER = 20
"""The highest order at which a load follows the CIGRE model. See `_load_shapes`."""


def _line_impedances_pu(feeder: Feeder, orders: FloatArray) -> ComplexArray:
    """Series impedances R + jhX, [branch, order]. A negative X is a capacitor: R + jX/h."""
    x_pu = feeder.x_pu[:, None]
    return feeder.r_pu[:, None] + 1j * x_pu * np.where(x_pu < 0, 1 / orders, orders)


def _source_pu(settings: HarmonicSettings, orders: FloatArray) -> ComplexArray:
    """The supply's admittance 1 / (R + jhX), where |R + jX| is the base over the fault level."""
    r_pu = BASE_KVA / (1000 * settings.short_circuit_mva) / np.hypot(1, settings.x_over_r)
    return 1 / (r_pu * (1 + 1j * settings.x_over_r * orders))


def _shunts_pu(feeder: Feeder, orders: FloatArray) -> ComplexArray:
    """Shunt admittances [bus, order]: G + jhB for a capacitor, and G + jB/h for a reactor."""
    b_pu = feeder.shunt_kvar[:, None] / BASE_KVA
    by_order = np.where(b_pu > 0, orders, 1 / orders)
    return feeder.shunt_kw[:, None] / BASE_KVA + 1j * b_pu * by_order


def _machines_pu(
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


def _load_shapes(orders: FloatArray) -> ComplexArray:
    """How each of the four `_load_parts` varies with the order, [4, order].

    With R = V²/P, a linear load is CIGRE's (R + j0.073hR) ∥ jhR / (6.7 tan φ − 0.74) up to order
    20, and R ∥ jhV²/Q above it. The thesis prints 0.0073 for 0.073.
    """
    cigre = orders <= LAST_CIGRE_ORDER
    resistive = np.where(cigre, 1 / (1 + 0.073j * orders), 1)
    return np.array([resistive, cigre / (1j * orders), ~cigre / (1j * orders), 1j * orders])


@compiled
def _load_parts(linear_pu: complex, fixed_q_pu: float) -> tuple[float, float, float, float]:
    """A load's conductance, CIGRE's and the plain inductive susceptance, and its capacitive one.

    The arguments are a linear load's power and a constant-Q capacitor's, each divided by V².
    """
    p, q = max(linear_pu.real, 0.0), max(linear_pu.imag, 0.0)
    reactor = max(-fixed_q_pu, 0.0)
    capacitor = max(fixed_q_pu, 0.0) + max(-linear_pu.imag, 0.0)
    # Near unity power factor CIGRE's fit would turn the inductance negative.
    return p, max(6.7 * q - 0.74 * p, 0.0) + reactor, q + reactor, capacitor
