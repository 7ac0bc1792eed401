"""Letting a study that plays one scenario thousands of times read its files only once.

What was read is a plain dictionary, so it can go to workers that do not have the files.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, TypeVar

ReadCache = dict[str, Any]

_Arguments = ParamSpec("_Arguments")
_Content = TypeVar("_Content")
_readings: ContextVar[ReadCache | None] = ContextVar("readings", default=None)


@contextmanager
def caching_reads(readings: ReadCache) -> Iterator[None]:
    token = _readings.set(readings)
    try:
        yield
    finally:
        _readings.reset(token)


def read_once(read: Callable[_Arguments, _Content]) -> Callable[_Arguments, _Content]:
    """For a reader whose result is never changed. Outside `caching_reads` it reads every time."""

    @wraps(read)
    def remembered(*given: _Arguments.args, **named: _Arguments.kwargs) -> _Content:
        if (readings := _readings.get()) is None:
            return read(*given, **named)
        # A feeder is known by its buses: its arrays are slow to print.
        key = repr((read.__name__, [getattr(each, "bus_ids", each) for each in given], named))
        if key not in readings:
            readings[key] = read(*given, **named)
        return readings[key]

    return remembered
