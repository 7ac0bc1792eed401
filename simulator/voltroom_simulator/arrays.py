"""Array types, and the decorator that compiles loops over them."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.float64]
ComplexArray = NDArray[np.complex128]
IntArray = NDArray[np.int64]
BoolArray = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def complex_of(real: FloatArray, imaginary: FloatArray) -> ComplexArray:
    return np.asarray(real + 1j * imaginary, np.complex128)


def compiled(function: _Function) -> _Function:
    """Compile with numba, cached on disk so that a second start is quick."""
    import numba

    # error_model="numpy": a division by zero gives inf, which callers detect, and costs no check.
    return cast(_Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))
