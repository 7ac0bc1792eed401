"""Hunting of Q(U) and P(U) curves: predicting it from their slopes, and detecting it in a run.

An inverter that acts on a voltage `delay_s` old covers the share α = 1 − 10^(−delay/response) of
its error before it learns the result. The fleet's error is then multiplied by 1 − α − gain each
time, where the gain is the largest eigenvalue of α × sensitivity × slope. It hunts at α + gain ≥ 2.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from voltroom_simulator.analysis.totals import Summary
from voltroom_simulator.base.arrays import FloatArray, compiled
from voltroom_simulator.model.commands import Q_BY_V, Commands, Rows
from voltroom_simulator.model.events import Event, listed
from voltroom_simulator.model.model import Model
from voltroom_simulator.model.setpoints import UNITY_POWER_FACTOR, PlantCommand
from voltroom_simulator.model.state import State
from voltroom_simulator.solvers.powerflow.solver import PowerFlow

HUNTS_AT = 2.0
"""The value of α + gain at which the error's factor, 1 − α − gain, reaches −1."""

_POWER_ITERATIONS = 16
"""A judgement, which trades the eigenvalue's accuracy against one linear solve an iteration."""


_SWING_SHARE = 0.05  # of the plant's kVA, peak to peak
_REVERSALS = 6
"""Hunting is this many reversals, each larger than this share of the plant's kVA.

A judgement: three cycles tell hunting from an overshoot, and a smaller swing may be noise.
"""

_STEADY_SHARE = 0.02
"""A change of available power or load above this share of the fleet's kVA explains a cycle.

A judgement: less gives fewer false alarms under clouds, but misses more hunting there.
"""

_LONGEST_SWING_S = 120.0
_LONGEST_SWING_STEPS = 10
"""The count starts again after the longer of these with no reversal. A judgement."""


def reaction(delay_s: float, response_s: float) -> float:
    """α = 1 − 10^(−delay/response): the share of a change that is made within the delay.

    This is IEEE 1547-2018's first-order response, whose response time is the time to 90 %.
    """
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
        """The curve most to blame, or None if the fleet settles. Commands are in plant order."""
        given = zip(self._model.plants.ids, commands, strict=True)
        by_id = {plant: command or UNITY_POWER_FACTOR for plant, command in given}
        slopes, responses_s = steepness(Commands.of(self._model, "pv", by_id).rows)
        if not slopes.any():
            return None
        worst = self.worst(slopes, responses_s)
        return worst if worst.gain >= HUNTS_AT else None

    def worst(self, slopes: FloatArray, responses_s: FloatArray) -> Culprit:
        """The fleet's α + gain by power iteration, and the curve that takes most part in it.

        The arrays are [P or Q, plant]. Slopes are in kW or kvar per pu, and not all zero.
        """
        reactions = 1 - 10 ** (-self._delay_s / np.maximum(responses_s, 1e-9))
        mode, gain = slopes / slopes.sum(), 0.0
        for _ in range(_POWER_ITERATIONS):
            mode = reactions * (mode + slopes * np.abs(self._voltage_change_pu(mode)))
            gain = float(mode.sum())
            mode /= gain
        # A plant's participation is its swing of power times the swing of its voltage.
        participation = mode * np.abs(self._voltage_change_pu(mode))
        at = row, plant = divmod(int(np.argmax(participation)), slopes.shape[1])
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
def steepness(commands: Rows) -> FloatArray:
    """Each curve's steepest fall and its response time: [slope or time, P or Q, plant]."""
    out = np.zeros((2, 2, len(commands)))
    for k in range(len(commands)):
        each = commands[k]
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


class HuntingWatch:
    """An observer that raises an alarm when a plant's P or Q oscillates in steady conditions.

    It counts reversals of direction. Its arrays are [P or Q, plant].
    """

    def __init__(self, model: Model) -> None:
        self._ids, self._step_s = model.plants.ids, model.step_s
        self._swing_kva = _SWING_SHARE * model.plants.rated_kva
        self._steady_kw = _STEADY_SHARE * model.plants.rated_kva.sum()
        self._longest_steps = max(_LONGEST_SWING_S / model.step_s, _LONGEST_SWING_STEPS)
        self._extreme, self._direction, self._reversals, self._reversal_step = np.zeros(
            (4, 2, len(self._ids))
        )
        self._inputs_kw = np.full(len(self._ids) + 1, np.inf)
        self._steps = 0
        self.alarms: tuple[str, ...] = ()

    def observe(self, state: State) -> list[Event]:
        if not state.solved:
            return []
        output = np.array([state.p_kw, state.q_kvar])
        inputs_kw = np.append(state.available_kw, state.load_kw.sum())
        moved = output - self._extreme
        reversed_now = (moved * self._direction <= 0) & (np.abs(moved) > self._swing_kva)
        self._extreme = np.where(
            reversed_now | (moved * self._direction > 0), output, self._extreme
        )
        self._direction[reversed_now], self._reversal_step[reversed_now] = (
            np.sign(moved[reversed_now]),
            state.step,
        )
        self._reversals += reversed_now
        self._reversals[state.step - self._reversal_step > self._longest_steps] = 0
        # A change of the inputs cancels one cycle only, so hunting through a sunrise still counts.
        if np.abs(inputs_kw - self._inputs_kw).sum() > self._steady_kw:
            self._inputs_kw = inputs_kw
            self._reversals = np.maximum(self._reversals - 2, 0)
        hunting = np.flatnonzero((self._reversals >= _REVERSALS).any(axis=0))
        self._reversals = np.minimum(self._reversals, 2 * _REVERSALS)
        self._steps += bool(len(hunting))
        before, self.alarms = self.alarms, ("hunting",) if len(hunting) else ()
        if before == self.alarms:
            return []
        if before:
            return [Event("hunting", "info", "No plant hunts any more.", {"active": False})]
        ids = [self._ids[k] for k in hunting]
        message = f"Output swings to and fro in steady conditions: {listed(ids)}."
        return [Event("hunting", "alarm", message, {"active": True, "plants": ids})]

    def summary(self) -> Summary:
        return {"hunting_s": self._steps * self._step_s}
