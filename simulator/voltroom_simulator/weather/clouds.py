"""Synthetic cloud shadows: one frozen pattern that the wind carries over every sensor."""

import numpy as np

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.readers.tables.resampling import Interpolant
from voltroom_simulator.readers.weather.settings import CloudSettings

_PATTERN_S = 1 << 17
"""About 36 hours, so that one day's clouds differ from the next day's. It suits the FFT too."""
_BALANCE_S = 600.0
_MAX_W_M2 = 1450.0
"""Two judgements: the time over which shade and enhancement cancel, which keeps an hour's energy,
and about the most that pyranometers record beside a cloud.
"""
_SPECTRAL_SLOPE = 3.0
_EDGE_SOFTNESS = 0.15
_BLUR_M = 8.0
"""These three set how sharp and ragged a shadow's edge is. They are fitted to the ramps that three
sensors on Oahu recorded each second, which a test holds them to within 30 %.
"""


class Clouds:
    """Adds cloud shadows to smooth irradiance G, and keeps its mean.

      G'(x, t) = G + A (τ(t − x / v) − 1),  A = min(G, (1450 − G) / (max τ − 1)),  in W/m²

    x is a sensor's position along the wind in m, v the wind speed in m/s, and τ the pattern of
    `_shadow_pattern`. The model is Voltroom's own.
    """

    def __init__(self, settings: CloudSettings, positions_m: FloatArray, seed: int) -> None:
        pattern = _shadow_pattern(settings, seed)
        self._pattern = Interpolant(pattern[:, None], 1.0, loop=True)
        self._max_enhancement = max(float(pattern.max()) - 1, 1e-9)
        self._delays_s = positions_m / settings.wind_m_s

    def shade(self, smooth_w_m2: FloatArray, offset_s: float, step_s: float) -> FloatArray:
        """Return the irradiance [steps, sensors] under the clouds."""
        transmittance = self._pattern.means(offset_s - self._delays_s, step_s, len(smooth_w_m2))
        # In a bright hour the enhancement would exceed the limit, so the clouds are thinner.
        amplitude_w_m2 = np.clip(
            (_MAX_W_M2 - smooth_w_m2) / self._max_enhancement, 0.0, smooth_w_m2
        )
        return smooth_w_m2 + amplitude_w_m2 * (transmittance - 1)


def _shadow_pattern(settings: CloudSettings, seed: int) -> FloatArray:
    """Return the transmittance τ in each second, relative to its local mean.

    The cloud's thickness d is Gaussian noise with the power spectrum (1 + (2 L k)²)^(−3/2), for the
    size L in m and k in cycles per m, less its slowest and finest parts. It is shifted to be
    positive for the fraction `cover` of the time, and scaled to unit variance. Then

      τ = 1 − opacity (1 + tanh(d / softness)) / 2,  divided by its moving average
    """
    if settings.cover == 0:
        return np.ones(1)
    frequency_hz = np.fft.rfftfreq(_PATTERN_S)
    per_m = frequency_hz / settings.wind_m_s
    low_pass = np.exp(-((frequency_hz * _BALANCE_S) ** 2))
    amplitude = (1 + (2 * settings.size_m * per_m) ** 2) ** (-_SPECTRAL_SLOPE / 4)
    amplitude *= np.exp(-((np.pi * _BLUR_M * per_m) ** 2)) * (1 - low_pass)
    noise = np.random.default_rng([abs(seed), 0xC10D]).standard_normal(_PATTERN_S)
    thickness = np.fft.irfft(np.fft.rfft(noise) * amplitude)
    thickness = (thickness - np.quantile(thickness, 1 - settings.cover)) / thickness.std()
    transmittance = 1 - settings.opacity * (1 + np.tanh(thickness / _EDGE_SOFTNESS)) / 2
    for _ in range(2):
        transmittance /= np.fft.irfft(np.fft.rfft(transmittance) * low_pass)
    return transmittance / transmittance.mean()
