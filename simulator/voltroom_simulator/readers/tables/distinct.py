"""`np.unique` for a table's column, whose equal values mostly follow each other."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from voltroom_simulator.base.arrays import IntArray


def distinct(values: NDArray[Any]) -> tuple[NDArray[Any], IntArray]:
    """The distinct values, and each value's place among them. Only each run's first is sorted."""
    heads = np.flatnonzero(np.concatenate([[True], values[1:] != values[:-1]])[: len(values)])
    found, which = np.unique(values[heads], return_inverse=True)
    return found, np.repeat(which, np.diff(heads, append=len(values)))
