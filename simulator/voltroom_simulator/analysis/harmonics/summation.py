"""The summation law of IEC 61000-3-6, for sources whose phase angles are unknown.

At each order, V = (Σ |Z I|^α)^(1/α) over the sources, where Z is the transfer impedance.
"""

import numpy as np

from voltroom_simulator.analysis.harmonics.spectra import ORDERS
from voltroom_simulator.base.arrays import ComplexArray, FloatArray, compiled
from voltroom_simulator.solvers.powerflow.elimination import Elimination, Matrix, substitute

EXPONENTS = np.select([ORDERS < 5, ORDERS <= 10], [1.0, 1.4], 2.0)
"""α by order: 1 below order 5, 1.4 up to order 10, and 2 above."""


@compiled
def sum_by_exponent(
    plan: Elimination, factors: Matrix, exponents: FloatArray, values: ComplexArray
) -> None:
    """Turn currents [bus, order] into voltage magnitudes in place, on a factorised network."""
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
    """|z|^α."""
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
    """Σ |Z I|^α on a radial feeder, in one pass each way.

    That is enough because a transfer impedance is a product of factors along the path.
    """
    inverse_pivot, multiplier, _ = factors
    order, parent, count = plan.order, plan.later, len(plan.order)
    downstream, transfer = np.empty(count), np.empty(count)
    z_pu, z_raised = np.empty(count, np.complex128), np.empty(count)  # driving-point: Z and |Z|^α
    for h, alpha in enumerate(exponents):
        for bus in range(count):
            downstream[bus] = _raised(currents[bus, h], alpha)
        for k in range(count - 1):
            transfer[k] = _raised(multiplier[k, h], alpha)
            downstream[parent[k]] += transfer[k] * downstream[order[k]]
        for k in range(count - 1, -1, -1):
            bus, from_upstream = order[k], 0.0
            z_pu[bus] = inverse_pivot[bus, h]
            if k < count - 1:
                up = parent[k]
                z_pu[bus] += multiplier[k, h] * multiplier[k, h] * z_pu[up]
                others = total[up, h] - z_raised[up] * transfer[k] * downstream[bus]
                from_upstream = transfer[k] * max(others, 0.0)
            z_raised[bus] = _raised(z_pu[bus], alpha)
            total[bus, h] = z_raised[bus] * downstream[bus] + from_upstream


@compiled
def _add_source_by_source(
    plan: Elimination,
    factors: Matrix,
    exponents: FloatArray,
    currents: ComplexArray,
    total: FloatArray,
) -> None:
    """Σ |Z I|^α on a meshed feeder, with one solution for each source."""
    for source in range(len(currents)):
        single, any_current = np.zeros_like(currents), False
        for h in range(len(exponents)):
            single[source, h] = currents[source, h]
            any_current |= currents[source, h] != 0
        if any_current:
            substitute(plan, factors, single, False)
            for bus in range(len(currents)):
                for h in range(len(exponents)):
                    total[bus, h] += _raised(single[bus, h], exponents[h])
