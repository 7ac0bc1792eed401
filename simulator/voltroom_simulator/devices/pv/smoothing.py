"""The mean irradiance over a plant's area, from that at one sensor."""

from collections.abc import Sequence

import numpy as np

from voltroom_simulator.base.arrays import FloatArray, compiled

_CUT_OFF_HZ = 0.02
"""Of a plant of one hectare, as fitted by the source to plants of 1 to 9.5 MW."""


class AreaSmoothing:
    """A cloud's edge takes time to cross a plant, which therefore acts as a low-pass filter.

        G_plant(s) = G_sensor(s) / (1 + τ s),  τ = √A / (2π × 0.02 Hz),  with A in hectares

    Source: Marcos, Marroyo, Lorenzo, Alvira and Izco, "From irradiance to output power
    fluctuations: the PV plant as a low pass filter", Progress in Photovoltaics 19, 2011.
    The 0.02 Hz has not been checked against the paper.
    """

    def __init__(self, areas_ha: Sequence[float | None], sample_s: float) -> None:
        time_constants_s = np.sqrt([each or 0.0 for each in areas_ha]) / (2 * np.pi * _CUT_OFF_HZ)
        self._in_samples = time_constants_s / sample_s
        self._states_w_m2 = np.full((1, len(areas_ha)), np.nan)

    def smoothed(self, sensor_w_m2: FloatArray, samples_kept: int) -> FloatArray:
        """The mean over each sample, as [sample, plant].

        The filter goes on from where it stood after the first `samples_kept` of the last call.
        """
        states_w_m2 = np.empty((len(sensor_w_m2) + 1, len(self._in_samples)))
        start_w_m2 = self._states_w_m2[min(samples_kept, len(self._states_w_m2) - 1)]
        states_w_m2[0] = np.where(np.isnan(start_w_m2), sensor_w_m2[0], start_w_m2)
        self._states_w_m2 = states_w_m2
        return _low_pass(sensor_w_m2, self._in_samples, states_w_m2)


@compiled
def _low_pass(held: FloatArray, time_constants: FloatArray, states: FloatArray) -> FloatArray:
    """Exact for an input that is held over each sample. It fills `states` from its first row."""
    means = np.empty_like(held)
    for k, time_constant in enumerate(time_constants):
        left = np.exp(-1 / time_constant)
        for row in range(len(held)):
            gap = states[row, k] - held[row, k]
            means[row, k] = held[row, k] + gap * (1 - left) * time_constant
            states[row + 1, k] = held[row, k] + gap * left
    return means
