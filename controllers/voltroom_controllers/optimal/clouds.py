"""How much sun to be ready for in the next step, judged by the last few minutes."""

import numpy as np

from voltroom_simulator.base.arrays import BoolArray, FloatArray, compiled

_MEMORY_S, _MEMORY_STEPS = 300.0, 30  # a jump's half-life: the longer of the two
_NEXT_JUMP = 1.5  # times the largest recent one
_CLOUD_EDGE = 0.25  # of that jump, above the recent peak


class CloudWatch:
    """In steady sun, the brightest to expect is what there is now. Shares are of the ratings."""

    def __init__(self, rated_kw: FloatArray, step_s: float) -> None:
        self._rated_kw = rated_kw
        self._half_life_steps = max(_MEMORY_S / step_s, _MEMORY_STEPS)
        self._last_share = np.full_like(rated_kw, np.nan)
        self._peak_share = np.zeros_like(rated_kw)
        self.jump_share = 0.0  # the largest recent change in one step, fading

    def brightest_kw(self, available_kw: FloatArray, steps: int, absent: BoolArray) -> FloatArray:
        """Take in the sun as it is now, `steps` after the last time. A trip is not a cloud."""
        fading = 0.5 ** (steps / self._half_life_steps)
        memory = self._last_share, self._peak_share, fading * self.jump_share, fading**0.5
        brightest_kw, self.jump_share = _foresee(available_kw, self._rated_kw, absent, *memory)
        return brightest_kw


@compiled
def _foresee(
    available_kw: FloatArray,
    rated_kw: FloatArray,
    absent: BoolArray,
    last_share: FloatArray,
    peak_share: FloatArray,
    jump: float,
    peak_fading: float,
) -> tuple[FloatArray, float]:
    for k in range(len(rated_kw)):
        share = np.nan if absent[k] else available_kw[k] / rated_kw[k]
        if abs(share - last_share[k]) > jump:  # a fall counts too: the cloud that came will go
            jump = abs(share - last_share[k])
        last_share[k] = share
    # The morning's sun keeps climbing, and a cloud's edge is brighter than the clear sky.
    above_peak = min(_NEXT_JUMP * jump, 0.01) + _CLOUD_EDGE * jump
    brightest_kw = np.zeros(len(rated_kw))
    for k in range(len(rated_kw)):
        share = available_kw[k] / rated_kw[k]
        peak_share[k] = share + peak_fading * max(peak_share[k] - share, 0.0)
        brightest = min(share + _NEXT_JUMP * jump, peak_share[k] + above_peak, 1.0)
        brightest_kw[k] = max(brightest * rated_kw[k], available_kw[k])
    return brightest_kw, jump
