"""A linear plant's array and inverter, where they are more than its rating."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.base.checked import Checked, NonNegative, Number, Positive

_CELL_C_PER_W_M2 = (45 - 20) / 800
"""Ross's model of a cell's temperature, with a typical NOCT of 45 °C."""

Points = Annotated[tuple[tuple[Number, Number], ...], Field(min_length=1, max_length=10_000)]


def on_line(points: Points, x: FloatArray | float) -> FloatArray:
    """Straight lines between (x, y) points, which go on beyond the ends as OpenDSS's curves do."""
    xs, ys = np.array(points).T
    y = np.interp(x, xs, ys)
    for end, inner, beyond in ((0, 1, np.minimum), (-1, -2, np.maximum)):
        if len(xs) > 1 and xs[end] != xs[inner]:
            y = y + (ys[end] - ys[inner]) / (xs[end] - xs[inner]) * beyond(x - xs[end], 0)
    return np.asarray(y)


class Array(Checked):
    """The model of OpenDSS's PVSystem, for an irradiance G in W/m² and a cell temperature T:

    P_dc = peak_kw × G / 1000 × temperature_factor(T)
    P_ac = P_dc × efficiency(P_dc / kVA), or 0 while P_dc is below `cut_out_kw`
    """

    peak_kw: Annotated[Positive, Field(le=1e8)]
    temperature_factor: Points | None = None
    efficiency: Points | None = None
    cut_out_kw: NonNegative = 0.0

    @model_validator(mode="after")
    def _curves_rise(self) -> Self:
        for name in ("temperature_factor", "efficiency"):
            if any(b[0] < a[0] for a, b in pairwise(getattr(self, name) or ())):
                raise ValueError(f"{name}: give its [x, y] points in order of x.")
        return self


class Arrays:
    """Arrays that share their curves, and so are worked out together."""

    def __init__(self, arrays: Sequence[Array], kva: Sequence[float]) -> None:
        self._curves, self._kva = arrays[0], np.array(kva)
        self._peak_kw, self._cut_out_kw = np.array([(a.peak_kw, a.cut_out_kw) for a in arrays]).T

    def ac_kw(self, irradiance_w_m2: FloatArray, temp_air_c: FloatArray | float) -> FloatArray:
        """By plant in the last axis, before its rating limits it."""
        dc_kw = self._peak_kw * irradiance_w_m2 / 1000
        if factors := self._curves.temperature_factor:
            dc_kw = dc_kw * on_line(factors, temp_air_c + _CELL_C_PER_W_M2 * irradiance_w_m2)
        curve = self._curves.efficiency
        efficiency = on_line(curve, dc_kw / self._kva) if curve else 1.0
        return np.where(dc_kw < self._cut_out_kw, 0.0, dc_kw * efficiency)
