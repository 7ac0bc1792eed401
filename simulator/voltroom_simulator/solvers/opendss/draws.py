"""The current that one phase of a load or of a device draws between two nodes.

These are OpenDSS's eight load models, so that loads and plants can change at every step without a
call to the engine for each. At v per unit of its own rated voltage, a load draws

    S = P₀ a(v) + j Q₀ b(v),  with  a(v) = z v² + i v + p vⁿ,  and b(v) likewise.

That holds from `v_min` to `v_max`. Above, it is the impedance that it has at `v_max`. Below, its
current falls linearly to that of its rated impedance at `v_low`, and then it is that impedance.
The tests hold every model to the engine in each of these ranges.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from voltroom_simulator.base.arrays import ComplexArray, compiled, inlined

DRAW = np.dtype(
    [
        ("ends", np.int64, 2),
        ("rated_v", np.float64),
        *((name, np.float64) for name in ("v_low", "v_min", "v_max", "v_cut_off")),
        ("v_held", np.float64),  # unless 0, it stays in the range that this voltage is in
        ("model", np.int64),
        ("zip", np.float64, (2, 3)),  # z, i and p, of P and of Q
        ("exponent", np.float64, 2),
    ],
    align=True,
)
Draws = NDArray[Any]

CONSTANT_POWER, IMPEDANCE, MOTOR, EXPONENTIAL, CURRENT, FIXED_Q, FIXED_X, ZIP = range(1, 9)
"""OpenDSS's numbers for its models."""

_CUT_OFF_PER_PU = 500.0
"""How sharply a ZIP load drops out at its cut-off voltage, as in the engine."""


def constant_power(ends: list[tuple[int, int]], rated_v: list[float]) -> Draws:
    """Draws that keep their power at any voltage at which a device is likely to run."""
    draws = np.zeros(len(ends), DRAW)
    draws["ends"], draws["rated_v"] = np.reshape(ends, (-1, 2)), rated_v
    draws["model"], draws["v_min"], draws["v_max"], draws["zip"] = (
        CONSTANT_POWER,
        0.5,
        1.8,
        (0, 0, 1),
    )
    return draws


@compiled
def draw_currents(
    draws: Draws,
    rated_kva: ComplexArray,
    in_matrix_kva: ComplexArray,
    volts: ComplexArray,
    injected_a: ComplexArray,
    drawn_kva: ComplexArray,
) -> None:
    """Take each one's current from `injected_a`, which is by node, and note its power.

    The current of the admittance that draws `in_matrix_kva` at the rated voltage is left out.
    """
    for k in range(len(draws)):
        draw = draws[k]
        near, far = draw["ends"][0], draw["ends"][1]
        across_v = volts[near] - volts[far]
        per_v2 = 1 / draw["rated_v"] ** 2
        v2 = (across_v.real**2 + across_v.imag**2) * per_v2
        v = np.sqrt(v2)
        kw = rated_kva[k].real * _admittance_pu(draw, 0, v)
        kvar = rated_kva[k].imag * _admittance_pu(draw, 1, v)
        beyond_kva = complex(kw, kvar) - in_matrix_kva[k]
        amperes = 1000 * per_v2 * beyond_kva.conjugate() * across_v
        injected_a[near] -= amperes
        injected_a[far] += amperes
        drawn_kva[k] = complex(kw * v2, kvar * v2)


@inlined
def _admittance_pu(draw: Any, part: int, v: float) -> float:
    """a(v) / v², or for part 1 b(v) / v²."""
    model, v_low, v_min, v_max = draw["model"], draw["v_low"], draw["v_min"], draw["v_max"]
    if v <= v_low:
        return 1.0
    z, i, p = draw["zip"][part, 0], draw["zip"][part, 1], draw["zip"][part, 2]
    in_range_of = draw["v_held"] or v
    if v_min < in_range_of <= v_max:
        if part == 1 and model in (MOTOR, FIXED_X):
            return 1.0
        exponent = draw["exponent"][part]
        y = z + (i * v + p * _power(v, exponent)) / (v * v)
    elif model in (FIXED_Q, FIXED_X):
        return 1.0 if part == 1 else float(1 / (v_min if in_range_of <= v_min else v_max) ** 2)
    elif in_range_of > v_max:
        y = z + i / v_max + p / v_max**2
    else:
        share = (v - v_low) / (v_min - v_low)
        y = z + ((i + p) * v_low * (1 - share) + share * (i + p / v_min)) / v
    if draw["v_cut_off"] > 0:
        y *= (1 + np.tanh(_CUT_OFF_PER_PU * (v - draw["v_cut_off"]))) / 2
    return float(y)


@inlined
def _power(v: float, exponent: float) -> float:
    """vⁿ, which for the usual whole exponents is far quicker by multiplication."""
    if exponent in (0.0, 1.0):
        return v if exponent else 1.0
    if exponent in (2.0, 3.0):
        return v * v * (v if exponent == 3 else 1.0)
    return float(np.exp(exponent * np.log(v)))
