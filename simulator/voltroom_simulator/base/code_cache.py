"""A disk cache for compiled code that is never stale, and is safe for many processes.

numba's own cache checks only a function's file, so a caller would keep the old code of a callee
that has changed elsewhere. Two processes that add to its index at once can mix up signatures.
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
    """Stores a function's machine code, one file for each signature, in place of numba's index."""

    def __init__(self, function: Callable[..., Any], folder: Path) -> None:
        self._function, self._folder = function, folder

    def load(self, key: Any) -> Any:
        unreadable = OSError, EOFError, pickle.UnpicklingError
        with suppress(*unreadable), self._path(key).open("rb") as file:
            if file.read(32) == _source_digest(self._function):
                return pickle.load(file)
        announce_compiling()
        return None

    def save(self, key: Any, code: Any) -> None:
        path = self._path(key)
        temporary = path.with_suffix(f".{secrets.token_hex(4)}")
        try:
            temporary.write_bytes(_source_digest(self._function) + dumps(code))
            temporary.replace(path)
        except OSError:  # a full disk costs the next start some time, and no more
            with suppress(OSError):
                temporary.unlink()

    def _path(self, key: Any) -> Path:
        signature, processor, _ = key
        fields = [getattr(each, "fields", None) for each in signature]
        kind = hashlib.sha256(f"{signature}{fields}{processor}".encode()).hexdigest()[:16]
        module = self._function.__module__.rpartition(".")[2]
        return self._folder / f"{module}.{self._function.__name__}.{kind}.nbc"


@cache
def _source_digest(function: Callable[..., Any]) -> bytes:
    """Hash a function's file, the constants that it reads, and the functions that it calls."""
    code = function.__code__
    digest = hashlib.sha256(f"{numba.__version__} {np.__version__}".encode() + code.co_code)
    digest.update(Path(code.co_filename).read_bytes())
    for name in _names_in(code):
        value = function.__globals__.get(name)
        if (callee := getattr(value, "py_func", function)) is not function:
            digest.update(_source_digest(callee))
        elif isinstance(value, int | float | complex | tuple | np.generic | np.ndarray):
            digest.update(repr(value).encode())
    return digest.digest()


def _names_in(code: CodeType) -> list[str]:
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    return [*code.co_names, *(name for each in inner for name in _names_in(each))]
