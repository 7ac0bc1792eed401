"""Compiled code on disk, in numba's folders, but never stale and safe for many processes.

numba's own store looks only at a function's file, so a caller would keep the old code of a callee
that has changed elsewhere. And two processes that add to its index at once can mix up signatures.
"""

import hashlib
import logging
import pickle
import secrets
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType
from typing import Any

import numba
import numpy as np
from numba.core.serialize import dumps

NOTICE = "Compiling the numerical code for this machine. It takes a moment, and happens once."


@cache
def announce_compiling() -> None:
    logging.getLogger("voltroom.compiling").info(NOTICE)


class CodeFiles:
    """One file for each signature. It takes the place of numba's index and its data files."""

    def __init__(self, function: Callable[..., Any], folder: Path) -> None:
        self._function, self._folder = function, folder

    def load(self, key: Any) -> Any:
        unreadable = OSError, EOFError, pickle.UnpicklingError
        with suppress(*unreadable), self._path(key).open("rb") as file:
            if file.read(32) == _stamp(self._function):
                return pickle.load(file)
        announce_compiling()
        return None

    def save(self, key: Any, code: Any) -> None:
        path = self._path(key)
        draft = path.with_suffix(f".{secrets.token_hex(4)}")
        try:
            draft.write_bytes(_stamp(self._function) + dumps(code))
            draft.replace(path)
        except OSError:  # a full disk costs the next start some time, and no more
            with suppress(OSError):
                draft.unlink()

    def _path(self, key: Any) -> Path:
        signature, processor, _ = key
        fields = [getattr(each, "fields", None) for each in signature]
        kind = hashlib.sha256(f"{signature}{fields}{processor}".encode()).hexdigest()[:16]
        module = self._function.__module__.rpartition(".")[2]
        return self._folder / f"{module}.{self._function.__name__}.{kind}.nbc"


@cache
def _stamp(function: Callable[..., Any]) -> bytes:
    """A digest of its file, of the constants that it reads, and of the functions that it calls."""
    code = function.__code__
    digest = hashlib.sha256(f"{numba.__version__} {np.__version__}".encode() + code.co_code)
    digest.update(Path(code.co_filename).read_bytes())
    for name in _names_in(code):
        value = function.__globals__.get(name)
        if (callee := getattr(value, "py_func", function)) is not function:
            digest.update(_stamp(callee))
        elif isinstance(value, int | float | complex | tuple | np.generic | np.ndarray):
            digest.update(repr(value).encode())
    return digest.digest()


def _names_in(code: CodeType) -> list[str]:
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    return [*code.co_names, *(name for each in inner for name in _names_in(each))]
