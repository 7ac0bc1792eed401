"""The ZIP load model: demand as a function of the voltage V, in per unit.

    P = P₀ (w_p + w_i V + w_z V²)

P₀ is the demand at 1 pu, and the weights are the shares of constant power, constant current and
constant impedance. Q follows the same law with weights of its own.
"""

from typing import Self

import numpy as np
from pydantic import model_validator

from voltroom_simulator.base.arrays import ComplexArray, FloatArray, IntArray, compiled, complex_of
from voltroom_simulator.base.checked import Checked, Number


class Zip(Checked):
    """Shares of a load that are constant impedance, constant current and constant power."""

    z: Number = 0.0
    i: Number = 0.0
    p: Number = 0.0

    @model_validator(mode="after")
    def _sums_to_one(self) -> Self:
        if abs((total := self.z + self.i + self.p) - 1) > 1e-6:
            raise ValueError(f"z + i + p must be 1, and is {total:g}.")
        return self


CONSTANT_POWER = Zip(p=1.0)


def zip_weights(real: Zip = CONSTANT_POWER, reactive: Zip | None = None) -> FloatArray:
    """The ZIP weights as an array. Its rows are P and Q, and its columns w_p, w_i and w_z."""
    return np.array([[shares.p, shares.i, shares.z] for shares in (real, reactive or real)])


def load_at(v_pu: FloatArray, nominal: ComplexArray, weights: FloatArray) -> ComplexArray:
    """The demand at the voltages `v_pu`, in the unit of `nominal`, which is the demand at 1 pu."""
    real, reactive = (w[0] + v_pu * (w[1] + v_pu * w[2]) for w in weights)
    return np.asarray(nominal.real * real + 1j * nominal.imag * reactive)


def zip_coefficients(nominal: ComplexArray, weights: FloatArray) -> ComplexArray:
    """The coefficients of V⁰, V¹ and V² in `load_at`, [bus, 3]."""
    return complex_of(nominal.real[:, None] * weights[0], nominal.imag[:, None] * weights[1])


@compiled
def load_slope(v_pu: FloatArray, nominal: ComplexArray, weights: FloatArray) -> ComplexArray:
    """The derivative of `load_at` by voltage: P₀ (w_i + 2 w_z V), and Q likewise."""
    slope = np.zeros(len(nominal), np.complex128)
    for i in range(len(nominal)):
        real = nominal[i].real * (weights[0, 1] + 2 * v_pu[i] * weights[0, 2])
        slope[i] = complex(real, nominal[i].imag * (weights[1, 1] + 2 * v_pu[i] * weights[1, 2]))
    return slope


@compiled
def by_bus(bus: IntArray, count: int, real: FloatArray, imaginary: FloatArray) -> ComplexArray:
    """The complex powers of devices, summed at each of `count` buses."""
    total = np.zeros(count, np.complex128)
    for k in range(len(bus)):
        total[bus[k]] += complex(real[k], imaginary[k])
    return total
