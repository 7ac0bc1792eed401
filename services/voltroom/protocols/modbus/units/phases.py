"""The voltage, current and power of each phase at a device, as its registers show them."""

import cmath
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

from voltroom_simulator.base.arrays import ComplexArray

NO_PHASE = complex(math.nan, math.nan)
_BALANCED = tuple(cmath.rect(1, -2 * math.pi * phase / 3) for phase in range(3))


class Phases(NamedTuple):
    """Phases a, b and c: each one's voltage to neutral as a phasor, and its power in W + j var.

    A phase that the bus lacks has `NO_PHASE` for both.
    """

    volts: Sequence[complex]
    va: Sequence[complex]

    @classmethod
    def balanced(cls, phase_v: float, va: complex) -> Self:
        return cls([phase_v * each for each in _BALANCED], [va / 3] * 3)

    @classmethod
    def single(cls, phase_v: float, va: complex) -> Self:
        """A single-phase device shows its one phase as phase a."""
        return cls([phase_v, NO_PHASE, NO_PHASE], [va, NO_PHASE, NO_PHASE])

    @classmethod
    def unbalanced(
        cls, volts_pu: ComplexArray, true_pu: float, phase_v: float, va: Sequence[complex]
    ) -> Self:
        """The solver's phasors, scaled so that their terminal's `true_pu` reads as `phase_v`.

        So a sensor's error and a bad link show in every phase as they do in the mean.
        """
        pairs = zip(volts_pu.tolist(), va, strict=True)
        per_pu = phase_v / true_pu if true_pu else 0.0
        return cls((volts_pu * per_pu).tolist(), [s if v == v else NO_PHASE for v, s in pairs])

    @property
    def phase_v(self) -> list[float]:
        return [abs(each) for each in self.volts]

    @property
    def line_v(self) -> list[float]:
        """From a to b, from b to c and from c to a."""
        a, b, c = self.volts
        return [abs(a - b), abs(b - c), abs(c - a)]

    @property
    def amperes(self) -> list[float]:
        """I = |S / V|."""
        pairs = zip(self.va, self.volts, strict=True)
        return [abs(va / volts) if va and volts else abs(va) * 0 for va, volts in pairs]


def power_factor(va: complex) -> float:
    """P / |S|, which has the sign of the real power. It is 1 where no power flows."""
    return va.real / abs(va) if va else 1.0


def total(values: Sequence[float]) -> float:
    """The sum of the phases that have a value, or NaN if none has."""
    known = [each for each in values if each == each]
    return sum(known) if known else math.nan


def mean(values: Sequence[float]) -> float:
    """The mean of the phases that have a value, or NaN if none has."""
    return total(values) / (sum(each == each for each in values) or 1)
