"""Whether Q(U) and P(U) curves would hunt on real inverters, which see their voltage late.

An inverter that acts on a voltage `delay_s` old covers the share α = 1 − 10^(−delay/response) of
its error before it learns the result. The fleet's error is then multiplied by 1 − α − gain each
time, where the gain is the largest eigenvalue of α × sensitivity × slope. It hunts at α + gain ≥ 2.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import FloatArray, compiled
from voltroom_simulator.model.model import Model
from voltroom_simulator.model.program import PROGRAM, Q_BY_V, Programs, program_of
from voltroom_simulator.model.setpoints import UNITY_POWER_FACTOR, PlantCommand
from voltroom_simulator.solvers.powerflow.solver import PowerFlow

HUNTS_AT = 2.0
_POWER_ITERATIONS = 16


def reaction(delay_s: float, response_s: float) -> float:
    """α: the share of a change that is made within the delay."""
    return 1.0 - 10.0 ** (-delay_s / response_s) if response_s else 1.0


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
        programs = [program_of(command or UNITY_POWER_FACTOR) for command in commands]
        slopes, responses_s = steepness(np.array(programs, PROGRAM))
        if not slopes.any():
            return None
        worst = self.worst(slopes, responses_s)
        return worst if worst.gain >= HUNTS_AT else None

    def worst(self, slopes: FloatArray, responses_s: FloatArray) -> Culprit:
        """Whether or not the fleet hunts. The arrays are [P or Q, plant], with some slope."""
        reactions = 1 - 10 ** (-self._delay_s / np.maximum(responses_s, 1e-9))
        mode, gain = slopes / slopes.sum(), 0.0
        for _ in range(_POWER_ITERATIONS):
            mode = reactions * (mode + slopes * np.abs(self._voltage_change_pu(mode)))
            gain = float(mode.sum())
            mode /= gain
        # A plant's part in the oscillation is its swing times the voltage that it swings against.
        part = mode * np.abs(self._voltage_change_pu(mode))
        at = row, plant = divmod(int(np.argmax(part)), slopes.shape[1])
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


@compiled
def steepness(programs: Programs) -> FloatArray:
    """Each curve's steepest fall and its response time: [slope or time, P or Q, plant]."""
    out = np.zeros((2, 2, len(programs)))
    for k in range(len(programs)):
        each = programs[k]
        q_points = each["q_points"] if each["q_mode"] == Q_BY_V else 0
        out[0, 0, k] = _steepest_fall(each["p_curve_v_pu"], each["p_curve_kw"], each["p_points"])
        out[0, 1, k] = _steepest_fall(each["q_curve_x"], each["q_curve_y"], q_points)
        out[1, 0, k], out[1, 1, k] = each["p_curve_response_s"], each["q_response_s"]
    return out


@compiled
def _steepest_fall(v_pu: FloatArray, values: FloatArray, points: int) -> float:
    steepest = 0.0
    for k in range(1, points):
        if values[k] < values[k - 1]:
            steepest = max(steepest, (values[k - 1] - values[k]) / (v_pu[k] - v_pu[k - 1]))
    return steepest
