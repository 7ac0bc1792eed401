"""How much sun to be ready for in the next step, judged by the last few minutes."""

import numpy as np

from voltroom_simulator.arrays import BoolArray, FloatArray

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
        share, fading = available_kw / self._rated_kw, 0.5 ** (steps / self._half_life_steps)
        # A fall counts too: the cloud that came will go.
        seen = np.where(absent, np.nan, share)
        jump = float(np.fmax.reduce(np.abs(seen - self._last_share), initial=0.0))
        self._last_share = seen
        self.jump_share = max(jump, fading * self.jump_share)
        self._peak_share = share + np.sqrt(fading) * np.maximum(self._peak_share - share, 0.0)
        # The morning's sun keeps climbing, and a cloud's edge is brighter than the clear sky.
        above_peak = min(_NEXT_JUMP * self.jump_share, 0.01) + _CLOUD_EDGE * self.jump_share
        brightest = np.minimum(share + _NEXT_JUMP * self.jump_share, self._peak_share + above_peak)
        return np.maximum(np.minimum(brightest, 1.0) * self._rated_kw, available_kw)
