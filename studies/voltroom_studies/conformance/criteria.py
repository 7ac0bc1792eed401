"""Pass or fail, for each step of a recording, and the response time that was measured."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import FloatArray
from voltroom_studies.conformance.bench import Recording
from voltroom_studies.conformance.procedure import ACCURACY_PU

TOLERANCE_SHARE = 0.075  # of the kVA rating
_TIME_TOLERANCE = 0.015
_LEAST_CHANGE_SHARE = 0.02  # of the kVA rating, for a step to tell its response time
_MOST_DELAYS = 25
_TRIED_RESPONSES = np.geomspace(0.01, 100, 1001)  # as multiples of the one that was set


class Check(NamedTuple):
    measured: float
    least: float
    most: float

    @property
    def passed(self) -> bool:
        return self.least <= self.measured <= self.most


class Step(NamedTuple):
    v_pu: float
    expected: float
    steady: Check
    response: Check

    @property
    def passed(self) -> bool:
        return self.steady.passed and self.response.passed


@dataclass(frozen=True)
class Result:
    recording: Recording
    steps: list[Step]
    response_s: float | None  # None if the output never moved

    @property
    def name(self) -> str:
        curve = self.recording.curve
        return f"{curve.function} curve {curve.number} at {self.recording.power_pct:g} % power"

    @property
    def passed(self) -> bool:
        return all(step.passed for step in self.steps)

    @property
    def worst_error(self) -> float:
        return max(abs(step.steady.measured - step.expected) for step in self.steps)

    def failures(self) -> list[str]:
        unit = self.recording.curve.unit
        return [
            f"Step {number}, to {step.v_pu:g} pu: {check.measured:.4g} {unit} {when}, "
            f"outside {check.least:.4g} to {check.most:.4g}."
            for number, step in enumerate(self.steps, 1)
            for when, check in (("at the end", step.steady), ("after one Tr", step.response))
            if not check.passed
        ]


def steady_band(recording: Recording, v_pu: float, rated_kva: float) -> tuple[float, float]:
    """All that the curve gives within the voltage's accuracy, and the tolerance on top."""
    curve, tolerance = recording.curve, TOLERANCE_SHARE * rated_kva
    knees_pu = [knee for knee in curve.v_pu if abs(knee - v_pu) < ACCURACY_PU]
    near_pu = [v_pu - ACCURACY_PU, *knees_pu, v_pu + ACCURACY_PU]
    outputs = [curve.at(each, recording.available_kw) for each in near_pu]
    return min(outputs) - tolerance, max(outputs) + tolerance


def judge(recording: Recording, rated_kva: float) -> Result:
    curve, tolerance = recording.curve, TOLERANCE_SHARE * rated_kva
    times_s: FloatArray = recording.step_s * np.arange(recording.output.shape[1], dtype=np.float64)
    shares = [1 - 10 ** -(1 + side * _TIME_TOLERANCE) for side in (-1, 1)]
    steps = []
    for v_pu, hold in zip(recording.v_pu, recording.output, strict=True):
        first, last = float(hold[0]), float(hold[-1])
        first_order = [first + share * (last - first) for share in shares]
        at_response = float(np.interp(curve.response_s, times_s, hold))
        response = Check(at_response, min(first_order) - tolerance, max(first_order) + tolerance)
        steady = Check(last, *steady_band(recording, v_pu, rated_kva))
        steps.append(Step(v_pu, curve.at(v_pu, recording.available_kw), steady, response))
    return Result(recording, steps, _fitted_response_s(recording, times_s, rated_kva))


def _fitted_response_s(recording: Recording, times_s: FloatArray, rated_kva: float) -> float | None:
    """The time to 90 % of the delay and first-order lag that fit best, even beyond the hold."""
    changes = recording.output - recording.output[:, :1]
    telling = np.abs(changes[:, -1]) > _LEAST_CHANGE_SHARE * rated_kva
    if recording.curve.function == "volt-watt" and recording.power_pct < 100:
        # While the limit is above the sun, the output does not show how it moves.
        telling &= recording.output.max(axis=1) < 0.999 * recording.available_kw
    if not telling.any():
        return None
    tried_s = recording.curve.response_s * _TRIED_RESPONSES
    fits = []
    longest = int(np.searchsorted(times_s, recording.curve.response_s))
    for delay in range(0, longest + 1, 1 + longest // _MOST_DELAYS):
        # A slow output still moves during the delay, so the lag starts from where it then is.
        before, after = changes[telling, : delay + 1], changes[telling, delay:]
        after = after - after[:, :1]
        shapes = 1 - 10.0 ** (-times_s[: after.shape[1]] / tried_s[:, None])
        explained = ((shapes @ after.T) ** 2).sum(axis=1) / (shapes**2).sum(axis=1)
        misfit = (before**2).sum() + (after**2).sum() - explained.max()
        fits.append((misfit, times_s[delay] + tried_s[np.argmax(explained)]))
    return float(min(fits)[1])
