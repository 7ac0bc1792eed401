"""Newton-Raphson power flow on the mismatch of currents, in rectangular coordinates.

It solves what the sweep cannot: meshed feeders, feeders with machines, and points near collapse.
It is also the corrector of the continuation, and its Jacobian gives the sensitivities. In per unit,
each bus but the source obeys

    (Y V)ᵢ + conj(Sᵢ / Vᵢ) = 0,
    Sᵢ = s₀ + s₁ |Vᵢ| + s₂ |Vᵢ|² + scale × growthᵢ − machines' output.

The unknowns are the complex voltages, each machine's slip or reactive power, and optionally the
scale. With the slip an unknown of its own, the equations stay smooth where a machine pulls out.
"""

from typing import NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import (
    ComplexArray,
    FloatArray,
    IntArray,
    compiled,
    complex_of,
    inlined,
)
from voltroom_simulator.devices.machine.arrays import (
    FIXED_FACTOR,
    HOLDS_VOLTAGE,
    INDUCTION,
    OFF,
    MachineArrays,
)
from voltroom_simulator.devices.machine.induction import output_at_slip
from voltroom_simulator.network.feeder import BASE_KVA, Feeder
from voltroom_simulator.solvers.powerflow.elimination import (
    Elimination,
    Matrix,
    admittance_matrix,
    column,
    factorise,
    plan_elimination,
    reciprocal,
    set_block,
    substitute,
)
from voltroom_simulator.solvers.powerflow.sweep import magnitude

MAX_ITERATIONS = 30
"""A judgement: several times what a solvable case takes. It only sets the cost of a failure."""

_TOLERANCE_PU = 1e-7
"""Of the last step. Convergence is quadratic, so the error that is left is near rounding. The step
is tested and not the mismatch, which a very short branch makes noisy."""

_CYCLING_AFTER = 8
"""Machines that leave their reactive limits together can push each other back for ever. After this
many iterations, which few cases need, only one leaves its limit at a time."""

VOLTAGE_CONTROL_GAIN = 1e6
"""−∂Q/∂|V| of a machine that holds its voltage, over the self-admittance of its bus. Each iteration
leaves a millionth of the voltage error, and the pivot keeps ten of its sixteen digits."""

FIXED_SCALE = np.empty(0, np.complex128)
"""The `normal` of an ordinary power flow, in which the scale is not an unknown."""


class Admittances(NamedTuple):
    """A feeder's branches, its bus admittance matrix without shunts, and the shunts."""

    plan: Elimination
    from_bus: IntArray
    to_bus: IntArray
    ratio: FloatArray
    series_pu: ComplexArray  # by branch
    self_pu: ComplexArray  # by bus
    mutual_pu: ComplexArray  # by link
    shunt_pu: ComplexArray  # by bus: the power that it draws at 1 pu


class Equations(NamedTuple):
    """One power flow problem, in the terms of this module's equation."""

    network: Admittances
    machines: MachineArrays
    output_kw: FloatArray  # by machine
    demand_pu: ComplexArray  # [bus, 3]: s₀, s₁ and s₂
    growth_pu: ComplexArray  # by bus


def admittances_of(feeder: Feeder) -> Admittances:
    """Prepare a feeder for Newton's method."""
    plan, z_pu = plan_elimination(feeder), complex_of(feeder.r_pu, feeder.x_pu)
    diagonal, mutual, _ = admittance_matrix(feeder, plan, z_pu[:, None])
    branches = feeder.from_bus, feeder.to_bus, feeder.ratio, 1 / z_pu
    shunt_pu = complex_of(feeder.shunt_kw, -feeder.shunt_kvar) / BASE_KVA
    return Admittances(plan, *branches, diagonal.ravel(), mutual.ravel(), shunt_pu)


@compiled
def newton(
    equations: Equations,
    voltage: ComplexArray,
    slip_or_q: FloatArray,
    scale: float,
    normal: ComplexArray,
    max_iterations: int,
) -> tuple[float, bool, ComplexArray]:
    """Improve `voltage` and `slip_or_q` (by machine; Q is in pu) in place.

    Unless `normal` is `FIXED_SCALE`, the scale is free and the voltages move at right angles to
    `normal`. Returns the scale, which is NaN if there is no convergence; whether the solution is on
    the stable side of the nose and of every machine's pull-out; and the tangent dV/dscale.
    """
    given, machines, output_kw, demand_pu, growth_pu = equations
    network = _named(given)
    count, jacobian = len(voltage), _empty_jacobian(network)
    power, slope = np.empty(count, np.complex128), np.empty(count, np.complex128)
    steps = np.empty((count, 2, 2))  # the columns are Newton's step and the tangent
    tangent, machine_power = np.empty_like(voltage), np.empty_like(voltage)
    machine_steps = np.empty((len(slip_or_q), 2))  # at constant |V|, and per pu of Δ|V|
    for iteration in range(max_iterations):
        for i in range(count):
            v_mag = magnitude(voltage[i])
            power[i] = demand_pu[i, 0] + v_mag * (demand_pu[i, 1] + v_mag * demand_pu[i, 2])
            power[i] += scale * growth_pu[i]
            slope[i] = demand_pu[i, 1] + 2 * v_mag * demand_pu[i, 2]
            machine_power[i] = 0j
        stable, released = True, False
        for m, i in enumerate(machines.bus):
            v_mag, self_pu = magnitude(voltage[i]), magnitude(network.self_pu[i])
            output, ds_dx, ds_dv, step, dx_dv = _linearise_machine(
                machines, m, output_kw[m] / BASE_KVA, slip_or_q[m], v_mag, self_pu
            )
            if iteration >= _CYCLING_AFTER and dx_dv and _is_at_limit(machines, m, slip_or_q[m]):
                if released:
                    step = dx_dv = 0.0
                released = True
            power[i] -= output
            slope[i] -= ds_dv + ds_dx * dx_dv
            machine_power[i] += ds_dx * step
            machine_steps[m, 0], machine_steps[m, 1] = step, dx_dv
            stable &= not ds_dx.real > 0  # past its peak of power
        _fill_jacobian(network, voltage, power, slope, jacobian)
        currents = _branch_currents(network, voltage)
        for i in range(count):
            per_v = reciprocal(voltage[i])
            mismatch = ((machine_power[i] - power[i]) * per_v).conjugate() - currents[i]
            set_block(steps, i, mismatch, -(growth_pu[i] * per_v).conjugate())
        set_block(steps, network.plan.order[-1], 0j, 0j)
        stable &= factorise(network.plan, jacobian) > 0
        substitute(network.plan, jacobian, steps, True)

        scale_step = 0.0
        if len(normal):
            along_step = along_tangent = 0.0
            for i in range(count):
                along_step += (normal[i].conjugate() * column(steps, i, 0)).real
                along_tangent += (normal[i].conjugate() * column(steps, i, 1)).real
            scale_step = -along_step / along_tangent
        scale += scale_step
        converged = True
        for m, i in enumerate(machines.bus):
            change = column(steps, i, 0) + scale_step * column(steps, i, 1)
            rise = (voltage[i].conjugate() * change).real / magnitude(voltage[i])
            step = machine_steps[m, 0] + machine_steps[m, 1] * rise
            slip_or_q[m] += step
            if machines.mode[m] == HOLDS_VOLTAGE:
                converged &= abs(slip_or_q[m]) <= machines.q_max_kvar[m] / BASE_KVA * (1 + 1e-9)
            else:
                converged &= abs(step) < _TOLERANCE_PU
        for i in range(count):
            tangent[i] = column(steps, i, 1)
            change = column(steps, i, 0) + scale_step * tangent[i]
            voltage[i] += change
            converged &= change.real**2 + change.imag**2 < _TOLERANCE_PU**2
        if converged:
            return scale, stable, tangent
    return np.nan, False, tangent


@compiled
def polar_jacobian(network: Admittances, voltage: ComplexArray, slope_kva: ComplexArray) -> Matrix:
    """∂(P, Q)/∂(angle, |V|) in per unit, where demand other than shunts has the slope ∂S/∂|V|.

    It is Newton's Jacobian after a change of variables: dV = V (j dθ + d|V| / |V|) in its columns,
    and dS = V conj(dI) in its rows.
    """
    order, starts, later, _, _ = network.plan
    diagonal, upper, lower = jacobian = _empty_jacobian(network)
    power, slope_pu = _branch_currents(network, voltage), np.empty_like(voltage)
    for i, shunt_pu in enumerate(network.shunt_pu):
        slope_pu[i] = slope_kva[i] * (1 / BASE_KVA) + 2 * magnitude(voltage[i]) * shunt_pu
        power[i] = -voltage[i] * power[i].conjugate()
    _fill_jacobian(network, voltage, power, slope_pu, jacobian)
    for k, bus in enumerate(order):
        _to_polar(diagonal, bus, voltage[bus], voltage[bus])
        for link in range(starts[k], starts[k + 1]):
            _to_polar(upper, link, voltage[bus], voltage[later[link]])
            _to_polar(lower, link, voltage[later[link]], voltage[bus])
    return jacobian


@compiled
def solve_linearised(
    network: Admittances, voltage: ComplexArray, slope_kva: ComplexArray, values: FloatArray
) -> bool:
    """Turn injections [bus, (P, Q), column] into (angle, |V|) in place. False if it is singular."""
    network = _named(network)
    jacobian = polar_jacobian(network, voltage, slope_kva)
    values[network.plan.order[-1]] = 0.0
    least_determinant = factorise(network.plan, jacobian)
    substitute(network.plan, jacobian, values, True)
    return not np.isnan(least_determinant)


@inlined
def _named(network: Admittances) -> Admittances:
    """Undo `unnamed`."""
    return Admittances(Elimination(*network[0]), *network[1:])


@inlined
def _linearise_machine(
    machines: MachineArrays, m: int, p_pu: float, x: float, v_pu: float, self_pu: float
) -> tuple[complex, complex, complex, float, float]:
    """One machine's own equation, linearised so that its unknown x can be eliminated.

    x is the slip at which an induction machine gives `p_pu`, or a synchronous machine's Q. Returns
    the output S, ∂S/∂x, ∂S/∂|V|, Newton's step in x at constant |V|, and dx/d|V|.
    """
    if machines.mode[m] == OFF:
        return 0j, 0j, 0j, 0.0, 0.0
    if machines.mode[m] == INDUCTION:
        output, by_slip = output_at_slip(machines.admittance_terms[m], x)
        output += 1j * machines.capacitor_kvar[m] / BASE_KVA
        step = (p_pu / v_pu**2 - output.real) / by_slip.real
        dx_dv = -2 * output.real / (v_pu * by_slip.real)
        return v_pu**2 * output, v_pu**2 * by_slip, 2 * v_pu * output, step, dx_dv
    limit_pu, gain = machines.q_max_kvar[m] / BASE_KVA, 0.0
    if machines.mode[m] == FIXED_FACTOR:
        q_pu = min(max(p_pu * machines.q_per_p[m], -limit_pu), limit_pu)
    else:
        error_pu = machines.v_pu[m] - v_pu
        wanted_pu = x + min(limit_pu, self_pu) * error_pu
        if abs(wanted_pu) >= limit_pu:
            q_pu = limit_pu if wanted_pu > 0 else -limit_pu
        else:
            gain = VOLTAGE_CONTROL_GAIN * self_pu
            q_pu = x + gain * error_pu
    return complex(p_pu, x), 1j, 0j, q_pu - x, -gain


@compiled
def _is_at_limit(machines: MachineArrays, m: int, q_pu: float) -> bool:
    limit_pu = machines.q_max_kvar[m] / BASE_KVA
    return bool(machines.mode[m] == HOLDS_VOLTAGE and abs(q_pu) >= limit_pu * (1 - 1e-9))


@compiled
def _branch_currents(network: Admittances, voltage: ComplexArray) -> ComplexArray:
    """Y V, summed by branch so that the rounding of a switch's current cancels at its two ends."""
    _, from_bus, to_bus, ratio, series_pu, _, _, _ = network
    leaving = np.zeros(len(voltage), np.complex128)
    for k in range(len(ratio)):
        near, far = np.uint64(from_bus[k]), np.uint64(to_bus[k])
        current = series_pu[k] * (ratio[k] * voltage[near] - voltage[far])
        leaving[near] += ratio[k] * current
        leaving[far] -= current
    return leaving


@compiled
def _empty_jacobian(network: Admittances) -> Matrix:
    buses, links = len(network.self_pu), len(network.mutual_pu)
    return Matrix(np.empty((buses, 2, 2)), np.empty((links, 2, 2)), np.empty((links, 2, 2)))


@compiled
def _fill_jacobian(
    network: Admittances,
    voltage: ComplexArray,
    power: ComplexArray,
    slope: ComplexArray,
    jacobian: Matrix,
) -> None:
    """∂(Re I, Im I)/∂(Re V, Im V), where each bus draws `power`, with ∂S/∂|V| = `slope`."""
    diagonal, upper, lower = jacobian
    for i, self_pu in enumerate(network.self_pu):
        # dI = a dV + b conj(dV)
        per_v = reciprocal(voltage[i].conjugate())
        half = slope[i].conjugate() * (0.5 * magnitude(per_v))
        a, b = self_pu + half, (half * voltage[i] - power[i].conjugate() * per_v) * per_v
        set_block(diagonal, i, a + b, 1j * (a - b))
    for link, mutual_pu in enumerate(network.mutual_pu):
        set_block(upper, link, mutual_pu, 1j * mutual_pu)
        set_block(lower, link, mutual_pu, 1j * mutual_pu)


@inlined
def _to_polar(blocks: FloatArray, n: int, row_v: complex, column_v: complex) -> None:
    by_real, by_imaginary = column(blocks, n, 0), column(blocks, n, 1)
    by_angle = by_imaginary * column_v.real - by_real * column_v.imag
    by_v_mag = (by_real * column_v.real + by_imaginary * column_v.imag) * (1 / magnitude(column_v))
    set_block(blocks, n, row_v * by_angle.conjugate(), row_v * by_v_mag.conjugate())
