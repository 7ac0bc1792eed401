"""The pass criteria for each step of a type test, and the measured response time."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import FloatArray
from voltroom_studies.conformance.bench import Recording
from voltroom_studies.conformance.procedure import ACCURACY_PU

TOLERANCE_OF_KVA = 0.075
_TIME_TOLERANCE = 0.015
"""The test procedure's tolerances: on P or Q as a fraction of the kVA rating, and on the response
time as a fraction of it.
"""
_MIN_CHANGE_OF_KVA = 0.02
_MAX_DELAYS_TRIED = 25
_TRIED_RESPONSES = np.geomspace(0.01, 100, 1001)
"""Settings of the response-time fit, which is reported and decides no verdict. A step counts if the
output moves by this fraction of the kVA rating. The response times tried are multiples of the set
one, under 1 % apart. All three are judgements that trade resolution against time.
"""


class Check(NamedTuple):
    """A measured value and the range in which it passes."""

    measured: float
    least: float
    most: float

    @property
    def passed(self) -> bool:
        return self.least <= self.measured <= self.most


class Step(NamedTuple):
    """The two checks of one voltage step."""

    v_pu: float
    expected: float
    steady: Check
    response: Check

    @property
    def passed(self) -> bool:
        return self.steady.passed and self.response.passed


@dataclass(frozen=True)
class Result:
    """The outcome of one test: one curve at one power level."""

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
        """Describe each failed check in a sentence."""
        unit = self.recording.curve.unit
        return [
            f"Step {number}, to {step.v_pu:g} pu: {check.measured:.4g} {unit} {when}, "
            f"outside {check.least:.4g} to {check.most:.4g}."
            for number, step in enumerate(self.steps, 1)
            for when, check in (("at the end", step.steady), ("after one Tr", step.response))
            if not check.passed
        ]


def steady_band(recording: Recording, v_pu: float, rated_kva: float) -> tuple[float, float]:
    """Return the lowest and highest steady output that pass at a voltage, in kW or kvar.

    For a falling curve f, f(V + a) − 0.075 S ≤ Y ≤ f(V − a) + 0.075 S, where S is the kVA rating
    and a is `ACCURACY_PU`.
    """
    curve, tolerance = recording.curve, TOLERANCE_OF_KVA * rated_kva
    knees_pu = [knee for knee in curve.v_pu if abs(knee - v_pu) < ACCURACY_PU]
    nearby_pu = [v_pu - ACCURACY_PU, *knees_pu, v_pu + ACCURACY_PU]
    outputs = [curve.at(each, recording.available_kw) for each in nearby_pu]
    return min(outputs) - tolerance, max(outputs) + tolerance


def evaluate(recording: Recording, rated_kva: float) -> Result:
    """Check each step's steady value, and its value after one response time Tr.

    The response passes if Y(Tr) is within 0.075 S of Y0 + (Y∞ − Y0)(1 − 10^(−t/Tr)) for some t from
    0.985 Tr to 1.015 Tr. `steady_band` gives the steady criterion.
    """
    curve, tolerance = recording.curve, TOLERANCE_OF_KVA * rated_kva
    times_s: FloatArray = recording.step_s * np.arange(recording.output.shape[1], dtype=np.float64)
    fractions = [1 - 10 ** -(1 + side * _TIME_TOLERANCE) for side in (-1, 1)]
    steps = []
    for v_pu, hold in zip(recording.v_pu, recording.output, strict=True):
        first, last = float(hold[0]), float(hold[-1])
        first_order = [first + fraction * (last - first) for fraction in fractions]
        at_response = float(np.interp(curve.response_s, times_s, hold))
        response = Check(at_response, min(first_order) - tolerance, max(first_order) + tolerance)
        steady = Check(last, *steady_band(recording, v_pu, rated_kva))
        steps.append(Step(v_pu, curve.at(v_pu, recording.available_kw), steady, response))
    return Result(recording, steps, _fitted_response_s(recording, times_s, rated_kva))


def _fitted_response_s(recording: Recording, times_s: FloatArray, rated_kva: float) -> float | None:
    """Fit a delay and a first-order lag by least squares, and return their time to 90 %.

    It may be longer than the hold. It is None if no step moved the output.
    """
    changes = recording.output - recording.output[:, :1]
    is_usable = np.abs(changes[:, -1]) > _MIN_CHANGE_OF_KVA * rated_kva
    if recording.curve.function == "volt-watt" and recording.power_pct < 100:
        # While the P limit exceeds the available power, the output does not follow it.
        is_usable &= recording.output.max(axis=1) < 0.999 * recording.available_kw
    if not is_usable.any():
        return None
    tried_s = recording.curve.response_s * _TRIED_RESPONSES
    fits = []
    longest = int(np.searchsorted(times_s, recording.curve.response_s))
    for delay in range(0, longest + 1, 1 + longest // _MAX_DELAYS_TRIED):
        # A slow output still moves during the delay, so the lag starts from where it then is.
        before, after = changes[is_usable, : delay + 1], changes[is_usable, delay:]
        after = after - after[:, :1]
        shapes = 1 - 10.0 ** (-times_s[: after.shape[1]] / tried_s[:, None])
        explained = ((shapes @ after.T) ** 2).sum(axis=1) / (shapes**2).sum(axis=1)
        residual = (before**2).sum() + (after**2).sum() - explained.max()
        fits.append((residual, times_s[delay] + tried_s[np.argmax(explained)]))
    return float(min(fits)[1])
