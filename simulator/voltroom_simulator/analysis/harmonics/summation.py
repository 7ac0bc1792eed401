"""IEC 61000-3-6's sum of sources whose angles are unknown: V = (Σ |Z I|^α)^(1/α)."""

import numpy as np

from voltroom_simulator.base.arrays import ComplexArray, FloatArray, IntArray, compiled
from voltroom_simulator.solvers.powerflow.elimination import Elimination, Matrix, substitute


def exponents_of(orders: IntArray) -> FloatArray:
    return np.select([orders < 5, orders <= 10], [1.0, 1.4], 2.0)


@compiled
def sum_by_exponent(
    plan: Elimination,
    factors: Matrix,
    exponents: FloatArray,
    values: ComplexArray,
) -> None:
    """Turn currents [bus, order] into the sizes of voltages, in place, on a factorised network."""
    total = np.zeros(values.shape)
    if len(plan.later) == len(plan.order) - 1:
        _add_on_a_tree(plan, factors, exponents, values, total)
    else:
        _add_source_by_source(plan, factors, exponents, values, total)
    for bus in range(len(values)):
        for h in range(len(exponents)):
            alpha = exponents[h]
            values[bus, h] = np.sqrt(total[bus, h]) if alpha == 2 else total[bus, h] ** (1 / alpha)


@compiled
def _raised(z: complex, alpha: float) -> float:
    squared = z.real**2 + z.imag**2
    return squared if alpha == 2 else squared ** (alpha / 2)


@compiled
def _add_on_a_tree(
    plan: Elimination,
    factors: Matrix,
    exponents: FloatArray,
    currents: ComplexArray,
    total: FloatArray,
) -> None:
    """A transfer impedance is a product along the path, so one pass each way sums all sources."""
    own, mutual, _ = factors
    order, parent, count = plan.order, plan.later, len(plan.order)
    beyond, passed = np.empty(count), np.empty(count)
    z_pu, seen = np.empty(count, np.complex128), np.empty(count)  # each bus's own impedance
    for h, alpha in enumerate(exponents):
        for bus in range(count):
            beyond[bus] = _raised(currents[bus, h], alpha)
        for k in range(count - 1):
            passed[k] = _raised(mutual[k, h], alpha)
            beyond[parent[k]] += passed[k] * beyond[order[k]]
        for k in range(count - 1, -1, -1):
            bus, from_elsewhere = order[k], 0.0
            z_pu[bus] = own[bus, h]
            if k < count - 1:
                above = parent[k]
                z_pu[bus] += mutual[k, h] * mutual[k, h] * z_pu[above]
                others = total[above, h] - seen[above] * passed[k] * beyond[bus]
                from_elsewhere = passed[k] * max(others, 0.0)
            seen[bus] = _raised(z_pu[bus], alpha)
            total[bus, h] = seen[bus] * beyond[bus] + from_elsewhere


@compiled
def _add_source_by_source(
    plan: Elimination,
    factors: Matrix,
    exponents: FloatArray,
    currents: ComplexArray,
    total: FloatArray,
) -> None:
    for source in range(len(currents)):
        alone, any_current = np.zeros_like(currents), False
        for h in range(len(exponents)):
            alone[source, h] = currents[source, h]
            any_current |= currents[source, h] != 0
        if any_current:
            substitute(plan, factors, alone, False)
            for bus in range(len(currents)):
                for h in range(len(exponents)):
                    total[bus, h] += _raised(alone[bus, h], exponents[h])
