"""Speeding up a fixed-point iteration x ← g(x) with what earlier rounds have shown of it.

The error of a feeder's iteration lies mostly in a few patterns, such as a sag of its whole far end.
Broyden's second method learns them: with the residual f = g(x) − x, the next x is g(x) + U Vᵀ f.
Each round that gains too little adds a column to U and V, so that the last change of f would have
been predicted. The columns are kept from one solution to the next, since the network stays alike.
Source: Broyden 1965, "A class of methods for solving nonlinear simultaneous equations".
"""

import numpy as np

from voltroom_simulator.base.arrays import FloatArray

_MOST_COLUMNS, _GOOD_RATIO = 24, 0.1
"""Chosen on IEEE 8500 and EPRI's J1, for the least time a step. More columns cost more than the
rounds that they save."""


class Acceleration:
    """It works on real vectors of one size."""

    def __init__(self, size: int) -> None:
        self._u, self._v = np.empty((2, _MOST_COLUMNS, size), np.float32)
        self._count = 0
        self._last: FloatArray | None = None

    def forget(self) -> None:
        self._count, self._last = 0, None

    def begin(self) -> None:
        """The function has changed a little, so the last round says nothing about the next."""
        self._last = None

    def correction(self, residual: FloatArray, ratio: float) -> FloatArray:
        """What to add to g(x). `ratio` is the size of this residual over that of the last."""
        u, v, count = self._u, self._v, self._count
        residual = residual.astype(np.float32)  # a correction needs few digits
        correction = (v[:count] @ residual) @ u[:count]
        if self._last is not None and ratio > _GOOD_RATIO:
            if count == _MOST_COLUMNS:
                self.forget()
                return 0 * correction
            change = residual - self._last
            if (squared := float(change @ change)) > 1e-30:
                u[count], v[count] = -(residual + correction), change / squared
                correction += u[count] * (v[count] @ residual)
                self._count += 1
        self._last = residual
        return correction
