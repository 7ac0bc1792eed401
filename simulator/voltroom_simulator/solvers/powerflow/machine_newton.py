"""Newton's method for a feeder with machines, compiled. It can also follow a curve of solutions.

The unknowns are the complex voltages, each machine's slip or reactive power, and a scale on the
load. With the slip an unknown of its own, the equations stay smooth where a machine pulls out.
A drawn current changes by `a dV + b conj(dV)`, so each entry of the Jacobian is a pair (a, b).
"""

from typing import NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import ComplexArray, FloatArray, IntArray, compiled
from voltroom_simulator.devices.machine.arrays import (
    FIXED_FACTOR,
    HOLDS_VOLTAGE,
    INDUCTION,
    OFF,
    MachineArrays,
)
from voltroom_simulator.devices.machine.induction import output_at_slip
from voltroom_simulator.network.feeder import BASE_KVA
from voltroom_simulator.solvers.powerflow.elimination import Elimination, reciprocal

_TOLERANCE_PU = 1e-7  # of the last change; the error that is left is about its square
_STIFFNESS = 1e6  # of a held voltage, against the branches at its bus

Pair = tuple[complex, complex]


class Admittances(NamedTuple):
    from_bus: IntArray
    to_bus: IntArray
    ratio: FloatArray
    series_pu: ComplexArray  # admittances: by branch,
    own_pu: ComplexArray  # by bus,
    mutual_pu: ComplexArray  # and by link


@compiled
def correct(
    plan: Elimination,
    wiring: Admittances,
    bank: MachineArrays,
    output_kw: FloatArray,
    drawn_pu: ComplexArray,
    growth_pu: ComplexArray,
    across: ComplexArray,
    iterations: int,
    voltage: ComplexArray,
    inner: FloatArray,
    tangent: ComplexArray,
    scale: float,
) -> tuple[float, bool]:
    """Improve `voltage` and `inner` in place. Returns the scale, or NaN, and whether it is stable.

    Bus i draws `drawn_pu[i] @ (1, V, V²) + scale × growth_pu[i]`. `inner` is each machine's slip,
    or its Q in pu. If `across` is empty the scale is held; otherwise the scale is free and the
    voltages move at right angles to `across`. `tangent` receives dV/dscale.
    """
    count, machines = len(voltage), len(inner)
    own, sides = np.empty((count, 2), np.complex128), np.empty((count, 2), np.complex128)
    links = np.empty((len(wiring.mutual_pu), 4), np.complex128)
    power, slope = np.empty(count, np.complex128), np.empty(count, np.complex128)
    changes = np.empty((machines, 3), np.complex128)  # as `_linearise_machine` gives them
    for _ in range(iterations):
        for i in range(count):
            size = np.sqrt(voltage[i].real ** 2 + voltage[i].imag ** 2)
            power[i] = drawn_pu[i, 0] + size * (drawn_pu[i, 1] + size * drawn_pu[i, 2])
            power[i] += scale * growth_pu[i]
            slope[i] = drawn_pu[i, 1] * (1 / size) + 2 * drawn_pu[i, 2]  # per V dV
        unstable = 0
        for m in range(machines):
            i, size = bank.bus[m], abs(voltage[bank.bus[m]])
            made, by_inner, by_size, alone, follows = _linearise_machine(
                bank, m, output_kw[m] / BASE_KVA, inner[m], size, abs(wiring.own_pu[i])
            )
            power[i] -= made
            slope[i] -= (by_size + by_inner * follows) * (1 / size)
            changes[m, 0], changes[m, 1], changes[m, 2] = by_inner, alone, follows
            unstable += by_inner.real > 0  # past its peak of power
        _assemble(wiring, voltage, power, slope, growth_pu, own, links, sides)
        for m in range(machines):
            i = bank.bus[m]
            sides[i, 0] += (changes[m, 0] * changes[m, 1] * reciprocal(voltage[i])).conjugate()
        unstable += _solve(plan, own, links, sides)

        more = 0.0
        if len(across):
            moved = per_scale = 0.0
            for i in range(count):
                moved += (across[i].conjugate() * sides[i, 0]).real
                per_scale += (across[i].conjugate() * sides[i, 1]).real
            more = -moved / per_scale
        scale += more
        moving = 0
        for m in range(machines):
            i = bank.bus[m]
            change = sides[i, 0] + more * sides[i, 1]
            rise = (voltage[i].conjugate() * change).real / abs(voltage[i])
            step = changes[m, 1].real + changes[m, 2].real * rise
            inner[m] += step
            if bank.mode[m] == HOLDS_VOLTAGE:
                moving += abs(inner[m]) > bank.q_max_kvar[m] / BASE_KVA * (1 + 1e-9)
            else:
                moving += not abs(step) < _TOLERANCE_PU
        for i in range(count):
            change = sides[i, 0] + more * sides[i, 1]
            voltage[i] += change
            tangent[i] = sides[i, 1]
            moving += not change.real**2 + change.imag**2 < _TOLERANCE_PU**2  # NaN is moving
        if moving == 0:
            return scale, unstable == 0
    return np.nan, False


@compiled
def _linearise_machine(
    bank: MachineArrays, m: int, p_pu: float, inner: float, v_pu: float, strength_pu: float
) -> tuple[complex, complex, complex, float, float]:
    """Power, its slopes by `inner` and by |V|, and the change `alone + follows × dV` of `inner`."""
    if bank.mode[m] == OFF:
        return 0j, 0j, 0j, 0.0, 0.0
    if bank.mode[m] == INDUCTION:
        made, by_slip = output_at_slip(bank.terms[m], inner)
        made += 1j * bank.capacitor_kvar[m] / BASE_KVA
        alone = (p_pu / v_pu**2 - made.real) / by_slip.real
        follows = -2 * made.real / (v_pu * by_slip.real)
        return v_pu**2 * made, v_pu**2 * by_slip, 2 * v_pu * made, alone, follows
    limit_pu, gain = bank.q_max_kvar[m] / BASE_KVA, 0.0
    if bank.mode[m] == FIXED_FACTOR:
        q_pu = min(max(p_pu * bank.q_per_p[m], -limit_pu), limit_pu)
    else:
        error_pu = bank.v_pu[m] - v_pu
        wanted_pu = inner + min(limit_pu, strength_pu) * error_pu
        if abs(wanted_pu) > limit_pu:
            q_pu = limit_pu if wanted_pu > 0 else -limit_pu
        else:
            gain = _STIFFNESS * strength_pu
            q_pu = inner + gain * error_pu
    return complex(p_pu, inner), 1j, 0j, q_pu - inner, -gain


@compiled
def _assemble(
    wiring: Admittances,
    voltage: ComplexArray,
    power: ComplexArray,
    slope: ComplexArray,
    growth_pu: ComplexArray,
    own: ComplexArray,
    links: ComplexArray,
    sides: ComplexArray,
) -> None:
    """The Jacobian, and two right-hand sides: the mismatch of currents, and its growth."""
    from_bus, to_bus, ratio, series_pu, own_pu, mutual_pu = wiring
    for i in range(len(voltage)):
        per_v = reciprocal(voltage[i].conjugate())
        current, half = power[i].conjugate() * per_v, 0.5 * slope[i].conjugate()
        own[i, 0] = own_pu[i] + half
        own[i, 1] = (half * voltage[i] - current) * per_v
        sides[i, 0], sides[i, 1] = -current, -growth_pu[i].conjugate() * per_v
    for k in range(len(ratio)):
        current = series_pu[k] * (ratio[k] * voltage[from_bus[k]] - voltage[to_bus[k]])
        sides[from_bus[k], 0] -= ratio[k] * current
        sides[to_bus[k], 0] += current
    for link in range(len(mutual_pu)):  # the pair in the earlier bus's row, then the later one's
        links[link, 0] = links[link, 2] = mutual_pu[link]
        links[link, 1] = links[link, 3] = 0j


@compiled
def _solve(plan: Elimination, own: ComplexArray, links: ComplexArray, sides: ComplexArray) -> int:
    """Solve for both sides in place, with the source held. Returns the count of negative pivots."""
    order, starts, later, fills, _ = plan
    negative = pair = 0
    for k in range(len(order) - 1):
        bus = order[k]
        a, b = own[bus, 0], own[bus, 1]
        per_determinant = 1 / (a.real**2 + a.imag**2 - b.real**2 - b.imag**2)
        negative += per_determinant < 0
        inverse = a.conjugate() * per_determinant, -b * per_determinant
        for side in range(2):
            sides[bus, side] = _apply(inverse, sides[bus, side])
        for link in range(starts[k], starts[k + 1]):
            links[link, 0], links[link, 1] = _chain(inverse, (links[link, 0], links[link, 1]))
        for link in range(starts[k], starts[k + 1]):
            other = later[link]
            upper, lower = (links[link, 0], links[link, 1]), (links[link, 2], links[link, 3])
            _subtract(own, other, 0, _chain(lower, upper))
            for side in range(2):
                sides[other, side] -= _apply(lower, sides[bus, side])
            for second in range(link + 1, starts[k + 1]):
                fill, pair = fills[pair], pair + 1
                _subtract(links, fill, 0, _chain(lower, (links[second, 0], links[second, 1])))
                _subtract(links, fill, 2, _chain((links[second, 2], links[second, 3]), upper))
    sides[order[-1], 0] = sides[order[-1], 1] = 0j
    for k in range(len(order) - 2, -1, -1):
        for link in range(starts[k], starts[k + 1]):
            upper = links[link, 0], links[link, 1]
            for side in range(2):
                sides[order[k], side] -= _apply(upper, sides[later[link], side])
    return negative


@compiled
def _apply(entry: Pair, z: complex) -> complex:
    return entry[0] * z + entry[1] * z.conjugate()


@compiled
def _chain(outer: Pair, inner: Pair) -> Pair:
    (a, b), (c, d) = outer, inner
    return a * c + b * d.conjugate(), a * d + b * c.conjugate()


@compiled
def _subtract(table: ComplexArray, row: int, column: int, entry: Pair) -> None:
    table[row, column] -= entry[0]
    table[row, column + 1] -= entry[1]
