"""Backward/forward sweep: the power flow of a radial feeder.

Each bus draws I = conj(S(|V|) / V), in per unit. The backward pass sums these currents toward the
source, and the forward pass sets V = ratio × V_parent − z I. The two are repeated until V settles.
"""

from typing import NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import ComplexArray, FloatArray, IntArray, compiled, complex_of
from voltroom_simulator.network.feeder import BASE_KVA, Feeder

MAX_SWEEPS = 80
"""A judgement. The sweep needs this many only near the nose, where Newton's method takes over."""

_LEAST_STIFFNESS = 0.1
"""Limits to tenfold the gain that a rising curve adds in `linear_response`, which would otherwise
pass through a pole and change sign. A judgement: it affects only how an iteration converges."""


class RadialNetwork(NamedTuple):
    """A radial feeder with parents before children, so that a sweep walks memory in order."""

    bus: IntArray  # the feeder's index of the bus at each position
    parent: IntArray  # a position, not a bus index
    ratio: FloatArray  # V = ratio × V_parent − z × I
    z_pu: ComplexArray
    shunt_pu: ComplexArray  # power drawn at 1 pu
    fixed_pu: ComplexArray  # power injected at any voltage


def radial_network(feeder: Feeder) -> RadialNetwork:
    """Prepare a feeder for the sweep. Of a meshed feeder it gives a spanning tree."""
    order = feeder.tree.order
    position = np.argsort(order)
    children, branch = order[1:], feeder.tree.branch[order[1:]]
    ratio, z_pu = feeder.ratio[branch], (feeder.r_pu + 1j * feeder.x_pu)[branch]
    # A branch written from child to parent has its transformer at the child's end.
    backward = feeder.from_bus[branch] == children
    return RadialNetwork(
        bus=order,
        parent=np.append(0, position[feeder.tree.parent[children]]),
        ratio=np.append(1.0, np.where(backward, 1 / ratio, ratio)),
        z_pu=np.append(0j, np.where(backward, z_pu / ratio**2, z_pu)),
        shunt_pu=complex_of(feeder.shunt_kw / BASE_KVA, -feeder.shunt_kvar / BASE_KVA)[order],
        fixed_pu=feeder.fixed_kva[order] / BASE_KVA,
    )


@compiled
def sweep(
    network: RadialNetwork,
    weights: FloatArray,
    load_kva: ComplexArray,
    generation_kva: ComplexArray,
    tolerance_pu: float,
    voltage: ComplexArray,
) -> bool:
    """Improve `voltage` in place until no bus moves by the tolerance. False if it never does."""
    bus, parent, ratio, z_pu, shunt_pu, fixed_pu = network
    count = len(bus)
    v = np.empty(count, np.complex128)
    constant = np.empty(count, np.complex128)
    current = np.empty(count, np.complex128)
    has_ratios = False
    voltage_dependent = weights[0, 0] != 1.0 or weights[1, 0] != 1.0
    voltage_dependent |= weights[0, 1] != 0.0 or weights[1, 1] != 0.0
    for k in range(count):
        load, generation = load_kva[bus[k]], generation_kva[bus[k]]
        v[k] = voltage[bus[k]]
        constant[k] = complex(
            (load.real * weights[0, 0] - generation.real) * (1 / BASE_KVA) - fixed_pu[k].real,
            (load.imag * weights[1, 0] - generation.imag) * (1 / BASE_KVA) - fixed_pu[k].imag,
        )
        voltage_dependent |= shunt_pu[k] != 0
        has_ratios |= ratio[k] != 1.0

    for _ in range(MAX_SWEEPS):
        for k in range(count):
            current[k] = _load_current(constant[k].real, constant[k].imag, v[k])
        if voltage_dependent:
            for k in range(count):
                squared = v[k].real ** 2 + v[k].imag ** 2
                v_mag, load = np.sqrt(squared), load_kva[bus[k]]
                p = load.real * (weights[0, 1] * v_mag + weights[0, 2] * squared) / BASE_KVA
                q = load.imag * (weights[1, 1] * v_mag + weights[1, 2] * squared) / BASE_KVA
                current[k] += _load_current(
                    p + shunt_pu[k].real * squared, q + shunt_pu[k].imag * squared, v[k]
                )
        # Unsigned indices spare numba's check for negative ones.
        for k in range(count - 1, 0, -1):
            through = current[k]
            if has_ratios:
                through = complex(ratio[k] * through.real, ratio[k] * through.imag)
            current[np.uint64(parent[k])] += through
        moving = 0
        for k in range(1, count):
            upstream = v[np.uint64(parent[k])]
            if has_ratios:
                upstream = complex(ratio[k] * upstream.real, ratio[k] * upstream.imag)
            new = upstream - z_pu[k] * current[k]
            change = new - v[k]
            moving += not change.real**2 + change.imag**2 < tolerance_pu**2  # NaN is moving
            v[k] = new
        if moving == 0:
            for k in range(count):
                voltage[bus[k]] = v[k]
            return True
    return False


@compiled
def magnitude(v: complex) -> float:
    """|V|. It is quicker than `abs`, which guards against overflow."""
    return float(np.sqrt(v.real**2 + v.imag**2))


@compiled
def _load_current(p: float, q: float, v: complex) -> complex:
    """conj(S / V), without the slow general complex division."""
    inverse = 1.0 / (v.real**2 + v.imag**2)
    return complex((p * v.real + q * v.imag) * inverse, (p * v.imag - q * v.real) * inverse)


@compiled
def linear_response(
    network: RadialNetwork,
    voltage: ComplexArray,
    extra_kva: ComplexArray,
    slope_kva_per_pu: ComplexArray,
) -> FloatArray:
    """The change of |V| when each bus injects `extra + slope × Δ|V|` more, in one pass each way.

    It leaves out losses and angles, so it is good to a few per cent: enough to guide an iteration.
    """
    bus, parent, ratio, z_pu, _, _ = network
    count = len(bus)
    extra, slope = np.empty(count, np.complex128), np.empty(count, np.complex128)
    for k in range(count):
        extra[k] = extra_kva[bus[k]] * (1 / BASE_KVA)
        slope[k] = slope_kva_per_pu[bus[k]] * (1 / BASE_KVA)
    local = np.zeros(count)  # Δ|V| = local + per_parent × Δ|V|_parent
    per_parent = np.zeros(count)
    for k in range(count - 1, 0, -1):
        v_mag = magnitude(voltage[bus[k]])
        stiffness = v_mag - (z_pu[k].conjugate() * slope[k]).real
        stiffness = max(stiffness, _LEAST_STIFFNESS * v_mag)
        local[k] = (z_pu[k].conjugate() * extra[k]).real / stiffness
        per_parent[k] = ratio[k] * v_mag / stiffness
        extra[parent[k]] += extra[k] + slope[k] * local[k]
        slope[parent[k]] += slope[k] * per_parent[k]
    change = np.zeros(count)
    for k in range(1, count):
        change[bus[k]] = local[k] + per_parent[k] * change[bus[parent[k]]]
    return change
