"""Whether Q(U) and P(U) curves would hunt on real inverters, which see their voltage late.

An inverter that acts on a voltage `delay_s` old covers the share α = 1 − 10^(−delay/response) of
its error before it learns the result. The fleet's error is then multiplied by 1 − α − gain each
time, where the gain is the largest eigenvalue of α × sensitivity × slope. It hunts at α + gain ≥ 2.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from voltroom_simulator.arrays import FloatArray
from voltroom_simulator.inverters.commands import PlantCommand
from voltroom_simulator.model import Model
from voltroom_simulator.powerflow.solver import PowerFlow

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


class Culprit(NamedTuple):
    """The curve that does most to make the fleet hunt."""

    plant: int
    setting: str
    slope_per_pu: float
    response_s: float
    gain: float  # α + gain, of the whole fleet


class Loops:
    """The loops that the plants' curves close through the feeder, each at its steepest."""

    def __init__(self, model: Model, delay_s: float) -> None:
        self._model, self._delay_s = model, delay_s

    def culprit(self, commands: Sequence[PlantCommand | None]) -> Culprit | None:
        """None if the fleet settles under these commands, which are in the plants' order."""
        slopes, responses_s = np.zeros((2, 2, len(commands)))  # [P or Q, plant]
        for k, command in enumerate(commands):
            if command and (volt_watt := command.volt_watt):
                slopes[0, k] = _steepest_fall(volt_watt.v_pu, volt_watt.p_kw)
                responses_s[0, k] = volt_watt.response_s
            if command and (volt_var := command.volt_var):
                slopes[1, k] = _steepest_fall(volt_var.v_pu, volt_var.q_kvar)
                responses_s[1, k] = volt_var.response_s
        if not slopes.any():
            return None
        reactions = 1 - 10 ** (-self._delay_s / np.maximum(responses_s, 1e-9))
        mode, gain = slopes / slopes.sum(), 0.0
        for _ in range(2 * _POWER_ITERATIONS):
            mode = reactions * (mode + slopes * np.abs(self._voltage_change_pu(mode)))
            gain = float(mode.sum())
            mode /= gain
        if gain < HUNTS_AT:
            return None
        # A plant's part in the oscillation is its swing times the voltage that it swings against.
        part = mode * np.abs(self._voltage_change_pu(mode))
        at = row, plant = divmod(int(np.argmax(part)), len(commands))
        setting = ("volt_watt", "volt_var")[row]
        return Culprit(plant, setting, float(slopes[at]), float(responses_s[at]), gain)

    @cached_property
    def _flow(self) -> PowerFlow:
        return PowerFlow(self._model.feeder)

    def _voltage_change_pu(self, powers: FloatArray) -> FloatArray:
        buses = self._model.plants.bus
        if given := self._model.linearised:
            return np.abs(given.dv_dp[buses]) @ powers[0] + np.abs(given.dv_dq[buses]) @ powers[1]
        flat = np.ones(len(self._model.feeder.bus_ids), np.complex128)
        extra_kva = np.zeros_like(flat)
        np.add.at(extra_kva, buses, powers[0] + 1j * powers[1])
        return self._flow.response(flat, extra_kva, np.zeros_like(flat))[buses]


def _steepest_fall(v_pu: Sequence[float], values: Sequence[float]) -> float:
    segments = zip(pairwise(v_pu), pairwise(values), strict=True)
    return max([0.0, *((a - b) / (right - left) for (left, right), (a, b) in segments if a != b)])
