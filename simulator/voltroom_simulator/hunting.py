"""Whether Q(U) and P(U) curves would hunt on real inverters, which see their voltage late.

An inverter that acts on a voltage `delay_s` old covers the share α = 1 − 10^(−delay/response) of
its error before it learns the result. The fleet's error is then multiplied by 1 − α − gain each
time, where the gain is the largest eigenvalue of α × sensitivity × slope. It hunts at α + gain ≥ 2.
"""

import numpy as np

from voltroom_simulator.arrays import FloatArray

HUNTS_AT = 2.0
_POWER_ITERATIONS = 8


def reaction(delay_s: float, response_s: float) -> float:
    """α: the share of a change that is made within the delay."""
    return 1.0 - 10.0 ** (-delay_s / response_s) if response_s else 1.0


def loop_gain(loop: FloatArray) -> float:
    """An upper bound on the largest eigenvalue (Collatz and Wielandt's), and a close one."""
    loop, mode = np.abs(loop), np.ones(len(loop))
    for _ in range(_POWER_ITERATIONS):
        mode = loop @ mode + 1e-12
    return float((loop @ mode / mode).max(initial=0.0))
