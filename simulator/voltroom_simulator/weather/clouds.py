"""Synthetic cloud shadows: one frozen pattern that the wind carries over every sensor."""

import numpy as np

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.readers.tables.resampling import Interpolant
from voltroom_simulator.readers.weather.settings import CloudSettings

_PATTERN_S = 1 << 17  # about 36 hours, so that one day's clouds are not the next day's
_BALANCE_S = 600.0  # shade and extra light cancel over about this long
_BRIGHTEST_W_M2 = 1450.0  # about the most that pyranometers see beside a cloud
# These three set how sharp and ragged an edge is. They are fitted to ramps measured on Oahu.
_SPECTRAL_SLOPE = 3.0
_EDGE_SOFTNESS = 0.15
_BLUR_M = 8.0


class Clouds:
    def __init__(self, settings: CloudSettings, positions_m: FloatArray, seed: int) -> None:
        pattern = _light_pattern(settings, seed)
        self._pattern = Interpolant(pattern[:, None], 1.0, loop=True)
        self._excess = max(float(pattern.max()) - 1, 1e-9)
        self._delays_s = positions_m / settings.wind_m_s

    def shade(self, smooth_w_m2: FloatArray, offset_s: float, step_s: float) -> FloatArray:
        """The irradiance [steps, sensors] under the clouds."""
        light = self._pattern.means(offset_s - self._delays_s, step_s, len(smooth_w_m2))
        # A bright hour has little room for extra light, and so gets thinner clouds.
        swing_w_m2 = np.clip((_BRIGHTEST_W_M2 - smooth_w_m2) / self._excess, 0.0, smooth_w_m2)
        return smooth_w_m2 + swing_w_m2 * (light - 1)


def _light_pattern(settings: CloudSettings, seed: int) -> FloatArray:
    """Light in each second, relative to its local mean: a random field cut at a threshold."""
    if settings.cover == 0:
        return np.ones(1)
    hertz = np.fft.rfftfreq(_PATTERN_S)
    per_m = hertz / settings.wind_m_s
    slow = np.exp(-((hertz * _BALANCE_S) ** 2))
    amplitude = (1 + (2 * settings.size_m * per_m) ** 2) ** (-_SPECTRAL_SLOPE / 4)
    amplitude *= np.exp(-((np.pi * _BLUR_M * per_m) ** 2)) * (1 - slow)
    noise = np.random.default_rng([abs(seed), 0xC10D]).standard_normal(_PATTERN_S)
    depth = np.fft.irfft(np.fft.rfft(noise) * amplitude)
    depth = (depth - np.quantile(depth, 1 - settings.cover)) / depth.std()
    light = 1 - settings.opacity * (1 + np.tanh(depth / _EDGE_SOFTNESS)) / 2
    for _ in range(2):
        light /= np.fft.irfft(np.fft.rfft(light) * slow)
    balanced: FloatArray = light / light.mean()
    return balanced
