"""Machine and load dynamics, integrated by fourth-order Runge-Kutta with an algebraic network.

In per unit, with the induction machine of `devices.machine.rotors`:

    rotor flux    dE/dt = −jω₀ (Rr I_r + s E)
    shaft         2H ds/dt = Te − Tm, where s is the slip
    load          T d(G − jB)/dt = S₀(|V|) − |V|² (G − jB), so that it recovers to its ZIP demand S₀

Source: Martianto 2008, sections 3.2 and 5.1 to 5.3.

Two parts are Voltroom's own. The turbine's torque Tm is the output asked for plus the stator's and
core's losses, which it follows with a lag, so a machine in steady state gives exactly what it gives
in the power flow. A synchronous machine is a source of P and Q, and if it holds a voltage,
T_exciter dQ/dt = (V_set − |V|) / |Z_supply| within its reactive limit.

The states are one complex vector: each bus's load at 1 pu, G − jB; then each machine's flux; then
each machine's slip + j losses. A machine that holds a voltage keeps its Q in place of a flux.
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
from voltroom_simulator.solvers.powerflow.sweep import magnitude

_LOSS_LAG_S = 1.0
"""A judgement: slower than the flux, so that Tm is nearly constant in an electrical transient."""

_EXCITER_S = 0.5
"""A judgement of how fast a voltage regulator acts. It is not from a data sheet."""

_FULL_POWER_ABOVE_PU = 0.5
"""Below this voltage a source of constant power acts as an admittance, so that its current stays
finite. A judgement: it is about the voltage of the nose.
"""

_MAX_ITERATIONS = 300
"""Of the network's fixed point, which slows down near collapse. A judgement: enough to reach the
tolerance while each iteration removes a tenth of the error.
"""

_TOLERANCE_PU = 1e-12
"""Of the network's voltages. It is well below `_AT_REST_PU`, so that rest can be detected."""

_AT_REST_PU = 1e-9
"""A step ends early once the states would move by less than this in the rest of it. That is a
hundredth of the tolerance to which a dynamic run settles its terminal voltages.
"""


class System(NamedTuple):
    """The network and the inputs, which are constant over one step. All is in per unit."""

    plan: Elimination
    admittance: Matrix  # of the branches and shunts, with one case
    machines: MachineArrays
    rotors: Rotors
    demand: ComplexArray  # [bus, 3]: the coefficients of V⁰, V¹ and V² in the load's steady demand
    injected: ComplexArray  # constant power, by bus
    output: FloatArray  # by machine
    supply_z: FloatArray  # by machine: the impedance to the source, which tunes its exciter
    source_pu: float
    radians_per_s: float
    load_recovery_s: float
    trip_slip: float
    collapse_pu: float


@compiled
def integrate(
    system: System,
    duration_s: float,
    substeps: int,
    states: ComplexArray,
    voltage: ComplexArray,
    output_pu: ComplexArray,
) -> bool:
    """Advance `states` in place by `duration_s`. Returns False if the voltage collapses.

    `voltage` is a guess, and then the solution. `output_pu` receives each machine's power. A
    machine whose slip reaches `trip_slip` is turned off in `machines.mode`.
    """
    rates, trial = np.empty((4, len(states)), np.complex128), np.empty_like(states)
    h, first_slip, mode = duration_s / substeps, len(states) - len(output_pu), system.machines.mode
    for done in range(substeps + 1):
        for stage in range(4):
            lead_s = h if stage == 3 else h / 2
            for k in range(len(states)):
                trial[k] = states[k] + lead_s * rates[stage - 1, k] if stage else states[k]
            if not _solve_network(system, trial, voltage, output_pu):
                return False
            rate_norm = _fill_rates(system, trial, voltage, output_pu, rates[stage])
            if stage == 0:
                for i in range(len(voltage)):
                    if not voltage[i].real ** 2 + voltage[i].imag ** 2 >= system.collapse_pu**2:
                        return False
                # At a steady state the rest of a long step can be skipped.
                remaining_s = min((substeps - done) * h, 10 * max(system.load_recovery_s, 1.0))
                if rate_norm * remaining_s < _AT_REST_PU:
                    return True
        for k in range(len(states)):
            states[k] += h / 6 * (rates[0, k] + 2 * (rates[1, k] + rates[2, k]) + rates[3, k])
        for m in range(len(output_pu)):
            if mode[m] == INDUCTION and abs(states[first_slip + m].real) >= system.trip_slip:
                mode[m] = OFF
    return False  # the rates are NaN


@compiled
def _solve_network(
    system: System, states: ComplexArray, voltage: ComplexArray, output_pu: ComplexArray
) -> bool:
    """The voltages for given states, by the fixed point V = Y⁻¹ I(V). False if it diverges.

    Loads are admittances, and an induction machine is its Norton equivalent.
    """
    buses, machines, rotors = len(voltage), system.machines, system.rotors
    diagonal, upper, lower = system.admittance
    diagonal, power = diagonal.copy(), system.injected.copy()
    factors = Matrix(diagonal, upper.copy(), lower.copy())
    sources, values = np.zeros(buses, np.complex128), np.empty_like(diagonal)
    for i in range(buses):
        diagonal[i, 0] += states[i].conjugate()
    for m in range(len(output_pu)):
        i, flux, output_pu[m] = machines.bus[m], states[buses + m], 0j
        if machines.mode[m] == INDUCTION:
            stator, gap_z = rotors.stator[m], rotors.gap_z[m]
            diagonal[i, 0] += rotors.rating_pu[m] * stator * (1 - stator * gap_z)
            diagonal[i, 0] += 1j * machines.capacitor_kvar[m] / BASE_KVA
            sources[i] += rotors.rating_pu[m] * stator * rotors.rotor[m] * gap_z * flux
        elif machines.mode[m] != OFF:
            p, limit = system.output[m], machines.q_max_kvar[m] / BASE_KVA
            q = p * machines.q_per_p[m] if machines.mode[m] == FIXED_FACTOR else flux.real
            output_pu[m] = complex(p, min(max(q, -limit), limit))
            power[i] += output_pu[m]
    factorise(system.plan, factors)
    for _ in range(_MAX_ITERATIONS):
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
    states: ComplexArray,
    voltage: ComplexArray,
    output_pu: ComplexArray,
    rates: ComplexArray,
) -> float:
    """Fill `rates` with the states' derivatives, and return their Euclidean norm."""
    machines, rotors = system.machines, system.rotors
    buses, machine_count, demand = len(voltage), len(output_pu), system.demand
    for i in range(buses):
        v_mag = magnitude(voltage[i])
        demand_pu = demand[i, 0] + v_mag * (demand[i, 1] + v_mag * demand[i, 2])
        rates[i] = (demand_pu - v_mag**2 * states[i]) * (1 / system.load_recovery_s)
    for m in range(machine_count):
        terminal, flux = voltage[machines.bus[m]], states[buses + m]
        shaft = states[buses + machine_count + m]
        slip, losses = shaft.real, shaft.imag
        flux_rate = shaft_rate = 0j
        if machines.mode[m] == INDUCTION:
            power, current, torque = electrical(rotors, m, terminal, flux)
            capacitor = machines.capacitor_kvar[m] / BASE_KVA * abs(terminal) ** 2
            output_pu[m] = rotors.rating_pu[m] * power + 1j * capacitor
            flux_rate = -1j * system.radians_per_s * (rotors.rr[m] * current + slip * flux)
            turbine = system.output[m] / rotors.rating_pu[m] + losses
            shaft_rate = complex(
                (torque - turbine) / (2 * rotors.inertia_s[m]),
                (torque - power.real - losses) / _LOSS_LAG_S,
            )
        elif machines.mode[m] == HOLDS_VOLTAGE:
            q = flux.real + (machines.v_pu[m] - abs(terminal)) / system.supply_z[m]
            limit = machines.q_max_kvar[m] / BASE_KVA
            flux_rate = complex((min(max(q, -limit), limit) - flux.real) / _EXCITER_S)
        rates[buses + m], rates[buses + machine_count + m] = flux_rate, shaft_rate
    squared = 0.0
    for rate in rates:
        squared += rate.real**2 + rate.imag**2
    return np.sqrt(squared)
