"""The steady-state model of an induction generator.

The stator Rs + jXs feeds Rm ∥ jXm ∥ (Rr/s + jXr), where the slip s is negative when generating. The
admittance at the terminals is then Y(s) = (n0 + n1 s) / (d0 + d1 s), and the machine injects S =
−|V|² conj(Y(s)). For a given P this is a quadratic in s, and with no real root the machine pulls
out. Source: Martianto 2008, section 3.1.
"""

from typing import NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import ComplexArray, compiled
from voltroom_simulator.network.feeder import BASE_KVA

_PERTURBATION_PU = 1e-6
"""Near the cube root of the rounding error, which is the best step for a central difference."""


class Circuit(NamedTuple):
    """The equivalent circuit, in per unit on the machine's own rating."""

    rs_pu: float
    xs_pu: float
    xm_pu: float
    rr_pu: float
    xr_pu: float
    rm_pu: float

    def terms(self, rated_kva: float) -> ComplexArray:
        """The terms n0, n1, d0 and d1 of Y(s), in per unit on the feeder's base."""
        core, stator = complex(1 / self.rm_pu, -1 / self.xm_pu), complex(self.rs_pu, self.xs_pu)
        n0, n1 = core * self.rr_pu, 1 + 1j * self.xr_pu * core
        d0, d1 = stator * n0 + self.rr_pu, stator * n1 + 1j * self.xr_pu
        rating_pu = rated_kva / BASE_KVA
        return np.array([rating_pu * n0, rating_pu * n1, d0, d1])


@compiled
def slip_for(terms: ComplexArray, p_kw: float, v_pu: float) -> float:
    """The slip nearest zero that gives this output, or NaN if the machine pulls out."""
    n0, n1, d0, d1 = terms[0], terms[1], terms[2], terms[3]
    conductance = p_kw / (BASE_KVA * v_pu**2)
    n0, n1 = n0 + conductance * d0, n1 + conductance * d1
    a, c = (n1 * d1.conjugate()).real, (n0 * d0.conjugate()).real
    b = (n0 * d1.conjugate() + n1 * d0.conjugate()).real
    if b <= 0 or b * b < 4 * a * c:
        return np.nan
    return -2 * c / (b + np.sqrt(b * b - 4 * a * c))


@compiled
def output_at_slip(terms: ComplexArray, slip: float) -> tuple[complex, complex]:
    """The power injected at 1 pu of voltage, in pu, and its derivative by slip."""
    n0, n1, d0, d1 = terms[0], terms[1], terms[2], terms[3]
    denominator = d0 + d1 * slip
    admittance = (n0 + n1 * slip) / denominator
    return -admittance.conjugate(), -((n1 - admittance * d1) / denominator).conjugate()


@compiled
def induction_q_kvar(terms: ComplexArray, p_kw: float, v_pu: float) -> float:
    """The reactive power injected at this output, which is negative. NaN if it pulls out."""
    slip = slip_for(terms, p_kw, v_pu)
    return np.nan if np.isnan(slip) else BASE_KVA * v_pu**2 * output_at_slip(terms, slip)[0].imag


def induction_dq_dv_kvar(terms: ComplexArray, p_kw: float, v_pu: float) -> float:
    """∂Q/∂|V| at constant P, in kvar per pu, by a central difference.

    It is 0 past pull-out, where a machine may be during a transient and has no steady slope.
    """
    low, high = (induction_q_kvar(terms, p_kw, v_pu + sign * _PERTURBATION_PU) for sign in (-1, 1))
    return 0.0 if np.isnan(high - low) else (high - low) / (2 * _PERTURBATION_PU)
