"""A cache that lets a study play one scenario thousands of times and read its files once.

The cache is a plain dictionary, so it can be sent to workers that do not have the files.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, TypeVar

ReadCache = dict[str, Any]

_Arguments = ParamSpec("_Arguments")
_Content = TypeVar("_Content")
_active_cache: ContextVar[ReadCache | None] = ContextVar("read_cache", default=None)


@contextmanager
def caching_reads(cache: ReadCache) -> Iterator[None]:
    """Within this block, functions marked `read_once` keep their results in `cache`."""
    token = _active_cache.set(cache)
    try:
        yield
    finally:
        _active_cache.reset(token)


def read_once(read: Callable[_Arguments, _Content]) -> Callable[_Arguments, _Content]:
    """Cache a reader's result within `caching_reads`. Callers must not modify the result."""

    @wraps(read)
    def cached(*given: _Arguments.args, **named: _Arguments.kwargs) -> _Content:
        if (cache := _active_cache.get()) is None:
            return read(*given, **named)
        # A feeder is identified by its buses, because its arrays are slow to print.
        key = repr((read.__name__, [getattr(each, "bus_ids", each) for each in given], named))
        if key not in cache:
            cache[key] = read(*given, **named)
        return cache[key]

    return cached
