"""Machines and recovering loads in time, by fourth-order Runge-Kutta on an algebraic network.

The states are one complex vector: each bus's load at 1 pu, G − jB; then each machine's flux; then
each machine's slip + j losses. A machine that holds a voltage keeps its Q in place of a flux.

The turbine's torque is the output asked for plus the stator's and core's losses, which it follows
with a lag. A machine at rest therefore gives exactly what it gives in the power flow.
"""

from typing import NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import ComplexArray, FloatArray, compiled
from voltroom_simulator.devices.machine.arrays import (
    FIXED_FACTOR,
    HOLDS_VOLTAGE,
    INDUCTION,
    OFF,
    MachineArrays,
)
from voltroom_simulator.devices.machine.rotors import Rotors, electrical
from voltroom_simulator.network.feeder import BASE_KVA
from voltroom_simulator.solvers.powerflow.elimination import (
    Elimination,
    Matrix,
    factorise,
    substitute,
)

_LOSS_LAG_S = 1.0
_EXCITER_S = 0.5
_FULL_POWER_ABOVE_PU = 0.5  # below it, a source of constant power acts as an admittance
_ITERATIONS = 300
_TOLERANCE_PU = 1e-12
_AT_REST_PU = 1e-9


class System(NamedTuple):
    """All that is held over a step, in pu."""

    plan: Elimination
    admittance: Matrix  # of the branches and shunts, with one case
    demand: ComplexArray  # [bus, 3]: the coefficients of V⁰, V¹ and V² in what the load wants
    injected: ComplexArray  # constant power, by bus
    output: FloatArray  # by machine
    supply_z: FloatArray  # by machine: the impedance to the source, which tunes its exciter
    source_pu: float
    radians_per_s: float
    load_recovery_s: float


@compiled
def integrate(
    system: System,
    bank: MachineArrays,
    rotors: Rotors,
    duration_s: float,
    substeps: int,
    trip_slip: float,
    collapse_pu: float,
    states: ComplexArray,
    voltage: ComplexArray,
    made: ComplexArray,
) -> bool:
    """Advance `states` in place, and turn `bank.mode` off where a machine trips. False on collapse.

    `voltage` is a guess, and then the solution. `made` receives each machine's power.
    """
    rates, trial = np.empty((4, len(states)), np.complex128), np.empty_like(states)
    h, first_slip = duration_s / substeps, len(states) - len(made)
    for done in range(substeps + 1):
        for stage in range(4):
            reach = h if stage == 3 else h / 2
            for k in range(len(states)):
                trial[k] = states[k] + reach * rates[stage - 1, k] if stage else states[k]
            if not _solve_network(system, bank, rotors, trial, voltage, made):
                return False
            fastest = _fill_rates(system, bank, rotors, trial, voltage, made, rates[stage])
            if stage == 0:
                for i in range(len(voltage)):
                    if not voltage[i].real ** 2 + voltage[i].imag ** 2 >= collapse_pu**2:
                        return False
                # Nothing moves any more, so the rest of a long step need not be walked through.
                ahead_s = min((substeps - done) * h, 10 * max(system.load_recovery_s, 1.0))
                if fastest * ahead_s < _AT_REST_PU:
                    return True
        for k in range(len(states)):
            states[k] += h / 6 * (rates[0, k] + 2 * (rates[1, k] + rates[2, k]) + rates[3, k])
        for m in range(len(made)):
            if bank.mode[m] == INDUCTION and abs(states[first_slip + m].real) >= trip_slip:
                bank.mode[m] = OFF
    return False  # the rates are not numbers


@compiled
def _solve_network(
    system: System,
    bank: MachineArrays,
    rotors: Rotors,
    states: ComplexArray,
    voltage: ComplexArray,
    made: ComplexArray,
) -> bool:
    buses = len(voltage)
    own, upper, lower = system.admittance
    own, power = own.copy(), system.injected.copy()
    factors = Matrix(own, upper.copy(), lower.copy())
    sources, values = np.zeros(buses, np.complex128), np.empty_like(own)
    for i in range(buses):
        own[i, 0] += states[i].conjugate()
    for m in range(len(made)):
        i, flux, made[m] = bank.bus[m], states[buses + m], 0j
        if bank.mode[m] == INDUCTION:
            stator, gap_z = rotors.stator[m], rotors.gap_z[m]
            own[i, 0] += rotors.size[m] * stator * (1 - stator * gap_z)
            own[i, 0] += 1j * bank.capacitor_kvar[m] / BASE_KVA
            sources[i] += rotors.size[m] * stator * rotors.rotor[m] * gap_z * flux
        elif bank.mode[m] != OFF:
            p, limit = system.output[m], bank.q_max_kvar[m] / BASE_KVA
            q = p * bank.q_per_p[m] if bank.mode[m] == FIXED_FACTOR else flux.real
            made[m] = complex(p, min(max(q, -limit), limit))
            power[i] += made[m]
    factorise(system.plan, factors)
    for _ in range(_ITERATIONS):
        is_linear, moving = True, 0
        for i in range(buses):
            values[i, 0] = sources[i]
            if power[i] != 0:
                squared = max(voltage[i].real ** 2 + voltage[i].imag ** 2, _FULL_POWER_ABOVE_PU**2)
                values[i, 0] += power[i].conjugate() * voltage[i] * (1 / squared)
                is_linear = False
        values[system.plan.order[-1], 0] = system.source_pu
        substitute(system.plan, factors, values, True)
        for i in range(buses):
            change, voltage[i] = values[i, 0] - voltage[i], values[i, 0]
            moving += not change.real**2 + change.imag**2 < _TOLERANCE_PU**2
        if is_linear or moving == 0:
            return True
    return False


@compiled
def _fill_rates(
    system: System,
    bank: MachineArrays,
    rotors: Rotors,
    states: ComplexArray,
    voltage: ComplexArray,
    made: ComplexArray,
    rates: ComplexArray,
) -> float:
    """Returns the size of all the rates together."""
    buses, machines, demand = len(voltage), len(made), system.demand
    for i in range(buses):
        size = np.sqrt(voltage[i].real ** 2 + voltage[i].imag ** 2)
        wanted = demand[i, 0] + size * (demand[i, 1] + size * demand[i, 2])
        rates[i] = (wanted - size**2 * states[i]) * (1 / system.load_recovery_s)
    for m in range(machines):
        terminal, flux = voltage[bank.bus[m]], states[buses + m]
        slip, losses = states[buses + machines + m].real, states[buses + machines + m].imag
        of_flux = of_shaft = 0j
        if bank.mode[m] == INDUCTION:
            power, current, torque = electrical(rotors, m, terminal, flux)
            capacitor = bank.capacitor_kvar[m] / BASE_KVA * abs(terminal) ** 2
            made[m] = rotors.size[m] * power + 1j * capacitor
            of_flux = -1j * system.radians_per_s * (rotors.rr[m] * current + slip * flux)
            turbine = system.output[m] / rotors.size[m] + losses
            of_shaft = complex(
                (torque - turbine) / (2 * rotors.inertia_s[m]),
                (torque - power.real - losses) / _LOSS_LAG_S,
            )
        elif bank.mode[m] == HOLDS_VOLTAGE:
            q = flux.real + (bank.v_pu[m] - abs(terminal)) / system.supply_z[m]
            limit = bank.q_max_kvar[m] / BASE_KVA
            of_flux = complex((min(max(q, -limit), limit) - flux.real) / _EXCITER_S)
        rates[buses + m], rates[buses + machines + m] = of_flux, of_shaft
    squared = 0.0
    for rate in rates:
        squared += rate.real**2 + rate.imag**2
    return np.sqrt(squared)
