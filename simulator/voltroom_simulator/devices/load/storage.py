"""The storage that a feeder's file holds, which no controller commands."""

from collections.abc import Sequence

import numpy as np

from voltroom_simulator.base.arrays import ComplexArray
from voltroom_simulator.network.feeder import OwnStorage


def storage_output_kva(
    units: Sequence[OwnStorage], bus_count: int, step: int, step_s: float
) -> ComplexArray:
    """Each bus's mean output over a step. A unit keeps its saved power until it is empty or full.

    Step k covers the time from (k − 1) to k steps. State 0 is the instant before the first.
    """
    output_kva = np.zeros(bus_count, np.complex128)
    for bus, saved_kva, lasts_s in units:
        share = min(max(lasts_s / step_s - (step - 1), 0.0), 1.0) if step else float(lasts_s > 0)
        output_kva[bus] += share * saved_kva
    return output_kva
