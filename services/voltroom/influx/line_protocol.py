"""InfluxDB's line protocol. Every number is written as a float, and text stays text."""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import orjson

MAX_TEXT_CHARACTERS = 10_000  # InfluxDB takes 64 kB in a field

_IN_A_NAME = str.maketrans({",": r"\,", "=": r"\=", " ": r"\ ", "\n": r"\n", "\r": r"\r"})
_IN_TEXT = str.maketrans({'"': r"\"", "\\": r"\\", "\n": " ", "\r": " "})
_BACKSLASH_THAT_WOULD_ESCAPE = re.compile(r"\\(?=[,= ]|\Z)")
_IN_NUMBERS = b"0123456789+-.eE,"


@lru_cache(maxsize=4096)
def name(text: str) -> bytes:
    """A tag's value or a field's key."""
    # The protocol cannot write these backslashes, so a look-alike stands in.
    return _BACKSLASH_THAT_WOULD_ESCAPE.sub("⧵", text).translate(_IN_A_NAME).encode()


def series(measurement: str, **tags: str) -> bytes:
    """The start of a line. InfluxDB is quickest with the tags in order."""
    pairs = (b",%b=%b" % (key.encode(), name(tags[key])) for key in sorted(tags))
    return measurement.encode() + b"".join(pairs) + b" "


def fields(values: Mapping[str, Any]) -> bytes:
    """Each number, flag or text, followed by a comma. Nulls, lists and tables are left out."""
    written = []
    for key, value in values.items():
        kind = type(value)
        if kind is float or kind is int:
            written += name(key), b"=", orjson.dumps(value), b","
        elif kind is bool:
            written += name(key), b"=1," if value else b"=0,"
        elif kind is str:
            text = value[:MAX_TEXT_CHARACTERS].translate(_IN_TEXT)
            written += name(key), b'="', text.encode(), b'",'
    return b"".join(written)


def table(starts: Sequence[bytes], columns: Mapping[str, Sequence[Any]], ending: bytes) -> bytes:
    """A line for each of `starts`, with its value from every column, then the common ending."""
    count, width = len(starts), 2 * len(columns) + 2
    if not count or not columns:
        return b""
    # Filling a list by columns keeps the work per value out of Python's loop.
    pieces = [b"," + ending] * (count * width)
    pieces[::width] = starts
    for k, (key, column) in enumerate(columns.items()):
        numbers = orjson.dumps(column)[1:-1]
        if numbers.translate(None, _IN_NUMBERS):
            return _table_of_anything(starts, columns, ending)
        pieces[2 * k + 1 :: width] = [(b",%b=" if k else b"%b=") % name(key)] * count
        pieces[2 * k + 2 :: width] = numbers.split(b",")
    return b"".join(pieces)


def _table_of_anything(
    starts: Sequence[bytes], columns: Mapping[str, Sequence[Any]], ending: bytes
) -> bytes:
    numeric, other = {}, {}
    for key, column in columns.items():
        if orjson.dumps(column)[1:-1].translate(None, _IN_NUMBERS):
            other[key] = column
        else:
            numeric[key] = column
    rows = (dict(zip(other, row, strict=True)) for row in zip(*other.values(), strict=True))
    longer = [start + fields(row) for start, row in zip(starts, rows, strict=True)]
    return table(longer, numeric, ending) if numeric else ending.join([*longer, b""])
