"""The delay from an inverter's terminal voltage to its response.

Over the sub-step that ends at t, of length h, an inverter with the delay d acts on

    V_sensed = V(t − h/2 − d),

interpolated linearly between earlier sub-steps. The middle of the sub-step is taken so that the
loop's whole delay is d, whatever h is.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import FloatArray, IntArray, compiled
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.devices.inverter.settings import InverterSettings

_USUAL_SUB_STEP_S, _SHORTEST_SUB_STEP_S = 0.2, 0.02
"""The first is a fifth of a usual delay. A shorter delay shortens the sub-step, but not below the
second, which is a cycle at 50 Hz."""

_SUN_INTERVAL_S, _MOST_SUN_SAMPLES = 1.0, 3600
"""The sun is sampled every second, as the finest common records are, or this often in a step."""

_MOST_REMEMBERED = 20_000_000
"""A guard on memory: sub-steps of delay × plants."""


class SubStepGrid(NamedTuple):
    """How a step is divided: into samples of the sun, and each of those into sub-steps."""

    sun_samples: int
    per_sample: int
    sub_step_s: float

    @property
    def sub_steps(self) -> int:
        return self.sun_samples * self.per_sample


def sub_step_grid(step_s: float, plants: Sequence[InverterSettings]) -> SubStepGrid | None:
    """The division of a step for these plants, or None if none of them has a delay."""
    if not (delayed := [plant for plant in plants if plant.delay_s]):
        return None
    longest_s = min(
        min(max(plant.delay_s or 0.0, _SHORTEST_SUB_STEP_S), plant.sub_step_s or _USUAL_SUB_STEP_S)
        for plant in delayed
    )
    samples = min(math.ceil(step_s / _SUN_INTERVAL_S - 1e-9), _MOST_SUN_SAMPLES)
    per_sample = math.ceil(step_s / samples / longest_s - 1e-9)
    return SubStepGrid(samples, per_sample, step_s / (samples * per_sample))


class VoltageHistory(NamedTuple):
    """The terminal voltages of the last sub-steps, in a ring. It is NaN until there are some."""

    v_pu: FloatArray  # [sub-step, plant]
    newest: IntArray  # one number: the row that was written last
    age: FloatArray  # by plant: how many sub-steps before the newest it reads. NaN if it is ideal


def voltage_history(delays_s: FloatArray, sub_step_s: float) -> VoltageHistory:
    """An empty history, long enough for these delays."""
    age = np.where(delays_s > 0, np.maximum(delays_s / sub_step_s - 0.5, 0.0), np.nan)
    length = math.floor(np.nanmax(age)) + 3  # with a row to spare, for a resumed step
    if length * len(age) > _MOST_REMEMBERED:
        raise InputError(
            f"a delay_s of {delays_s.max():g} s is too long for {len(age):,} plants in sub-steps "
            f"of {sub_step_s:g} s. Shorten it, or raise step_s."
        )
    return VoltageHistory(np.full((length, len(age)), np.nan), np.zeros(1, np.int64), age)


@compiled
def remember(history: VoltageHistory, v_pu: FloatArray) -> None:
    """Add a sub-step's voltages. If they are the first, they are taken to have held before."""
    ring, newest, _ = history
    is_first = np.isnan(ring[newest[0], 0])
    newest[0] = (newest[0] + 1) % len(ring)
    for row in range(len(ring)) if is_first else range(newest[0], newest[0] + 1):
        for k in range(len(v_pu)):
            ring[row, k] = v_pu[k]


@compiled
def recall(history: VoltageHistory, sensed_v_pu: FloatArray) -> None:
    """Write the voltage that each inverter acts on in the next sub-step. NaN is the present one."""
    ring, newest, ages = history
    for k, age in enumerate(ages):
        if np.isnan(age):
            sensed_v_pu[k] = np.nan
            continue
        row = (newest[0] - int(age)) % len(ring)
        later, earlier = ring[row, k], ring[row - 1, k]
        sensed_v_pu[k] = later + (age - int(age)) * (earlier - later)
