"""A SunSpec model's registers: where each point lies, and its value in the point's own units."""

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.resources import files
from struct import Struct
from typing import Any, NamedTuple


class NumberType(NamedTuple):
    """How a SunSpec type is packed, its range, and the value that means "not implemented"."""

    packing: Struct
    low: float
    high: float
    not_implemented: float


def _unsigned(code: str, accumulates: bool = False) -> NumberType:
    packing = Struct(f">{code}")
    ones = 256**packing.size - 1
    return NumberType(packing, 0, ones - 1, 0 if accumulates else ones)


def _signed(code: str) -> NumberType:
    packing = Struct(f">{code}")
    half = 256**packing.size // 2
    return NumberType(packing, 1 - half, half - 1, -half)


NUMBER_TYPES = {
    **dict.fromkeys(("int16", "sunssf", "pad"), _signed("h")),
    **dict.fromkeys(("uint16", "enum16", "bitfield16", "count"), _unsigned("H")),
    **dict.fromkeys(("uint32", "enum32", "bitfield32"), _unsigned("I")),
    "int32": _signed("i"),
    "uint64": _unsigned("Q"),
    "acc32": _unsigned("I", accumulates=True),
    "acc64": _unsigned("Q", accumulates=True),
    "float32": NumberType(Struct(">f"), -3.4e38, 3.4e38, float("nan")),
    "float64": NumberType(Struct(">d"), -1.7e308, 1.7e308, float("nan")),
}


@dataclass(frozen=True, slots=True)
class Point:
    """One named value of a model."""

    name: str  # with its groups, counted from 1: "Crv[2].Pt[1].V"
    offset: int  # in registers, from the model's ID
    size: int
    type: str
    scale_factor: str | None
    writable: bool
    units: str
    symbols: Mapping[str, int]
    description: str


@dataclass(frozen=True, eq=False)
class Layout:
    """A model's points, with its repeating groups written out."""

    id: int
    label: str
    points: Mapping[str, Point]
    size: int  # with the ID and the length

    @cached_property
    def blank(self) -> bytes:
        """The model with its header, and every point "not implemented"."""
        data = bytearray(2 * self.size)
        for point in self.points.values():
            if kind := NUMBER_TYPES.get(point.type):
                kind.packing.pack_into(data, 2 * point.offset, kind.not_implemented)
        return Struct(">HH").pack(self.id, self.size - 2) + data[4:]


@cache
def published_layout(model_id: int, curves: int = 0, points: int = 0) -> Layout:
    """The layout of a standard model, from the definition that pysunspec2 ships.

    `curves` and `points` are the counts of the outer and the inner repeating groups.
    """
    text = (files("sunspec2") / "models" / "json" / f"model_{model_id}.json").read_text("utf-8")
    return layout_of(model_id, json.loads(text)["group"], curves, points)


def layout_of(model_id: int, group: Mapping[str, Any], curves: int = 0, points: int = 0) -> Layout:
    """The layout of a model that is defined in SunSpec's JSON form."""
    placed, offset = {}, 0
    for name, point in _flattened(group, "", curves, points):
        size = point.get("size") or NUMBER_TYPES[point["type"]].packing.size // 2
        placed[name] = Point(
            name=name,
            offset=offset,
            size=size,
            type=point["type"],
            scale_factor=point.get("sf"),
            writable=point.get("access") == "RW",
            units=point.get("units", ""),
            symbols={symbol["name"]: symbol["value"] for symbol in point.get("symbols", ())},
            description=point.get("desc", ""),
        )
        offset += size
    return Layout(model_id, group["label"], placed, offset)


def _flattened(
    group: Mapping[str, Any], prefix: str, curves: int, points: int
) -> Iterator[tuple[str, Mapping[str, Any]]]:
    for point in group.get("points", ()):
        yield prefix + point["name"], point
    for inner in group.get("groups", ()):
        name = prefix + inner["name"]
        if "count" not in inner:
            yield from _flattened(inner, f"{name}.", curves, points)
            continue
        for index in range(1, 1 + (points if inner["count"] == "NPt" else curves)):
            yield from _flattened(inner, f"{name}[{index}].", curves, points)


_MAX_SCALE_FACTOR = 10
"""A scale factor is a power of ten from −10 to 10. Any other counts as "not implemented"."""


class MissingPointError(LookupError):
    """A point that is needed reads as "not implemented"."""


class BadSettingError(ValueError):
    """A point's value, or a curve, cannot be followed."""


def scale_factor_for(largest: float, high: int = 32_767) -> int:
    """The finest power of ten at which `largest` still fits a register."""
    return max(math.ceil(math.log10(largest / high) - 1e-9), -_MAX_SCALE_FACTOR)


class Block:
    """One model's registers: a view of `data`, which starts at the model's ID.

    A point's value is its register times 10 to the power of its scale factor, which is read each
    time.
    """

    def __init__(self, layout: Layout, address: int, data: memoryview | None = None) -> None:
        self.layout, self.address, self.end = layout, address, address + layout.size
        self.data = memoryview(bytearray(layout.blank)) if data is None else data

    def get(self, name: str) -> float | None:
        """A point's value, or None if the point or its scale factor is not implemented."""
        point = self.layout.points.get(name)
        return None if point is None else self.value_in(point, self.data, 2 * point.offset)

    def value_in(self, point: Point, data: bytes | memoryview, start: int) -> float | None:
        """The value that a point would have with the bytes of `data` from `start`."""
        kind = NUMBER_TYPES[point.type]
        (raw,) = kind.packing.unpack_from(data, start)
        if raw == kind.not_implemented or not math.isfinite(raw):
            return None
        if point.scale_factor is None:
            return raw
        if (exponent := self._exponent(point)) is None:
            return None
        # Dividing keeps 9200 at −2 exactly 92, which multiplying by 0.01 does not.
        return raw * 10**exponent if exponent >= 0 else raw / 10**-exponent

    def __getitem__(self, name: str) -> float:
        if (value := self.get(name)) is None:
            raise MissingPointError(f"model {self.layout.id} does not implement {name}")
        return value

    def checked_value(self, name: str, low: float = 0, high: float = math.inf) -> float:
        """A point's value. Raises `BadSettingError` if it is missing or out of range."""
        value = self.get(name)
        if value is None or not low <= value <= high:
            found = '"not implemented"' if value is None else f"{value:g}"
            allowed = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
            raise BadSettingError(f"{name} is {found}, and must be {allowed}.")
        return value

    def __setitem__(self, name: str, value: float | None) -> None:
        """Store the nearest value that fits. None and NaN are "not implemented"."""
        point = self.layout.points[name]
        kind = NUMBER_TYPES[point.type]
        if value is None or value != value:
            raw = kind.not_implemented
        else:
            raw = min(max(value / self.resolution(name), kind.low), kind.high)
            raw = raw if point.type.startswith("float") else min(round(raw), kind.high)
        kind.packing.pack_into(self.data, 2 * point.offset, raw)

    def update(self, values: Mapping[str, float | None], prefix: str = "") -> None:
        for name, value in values.items():
            self[prefix + name] = value

    def resolution(self, name: str) -> float:
        """What one count of the point stands for."""
        point = self.layout.points[name]
        if (exponent := self._exponent(point)) is None:
            raise MissingPointError(f"model {self.layout.id} has no valid {point.scale_factor}")
        return 10.0**exponent

    def text(self, name: str) -> str:
        return bytes(self.registers(name)).partition(b"\0")[0].decode(errors="ignore")

    def set_text(self, name: str, text: str) -> None:
        """Store a string. It is cut to fit, but never within a character."""
        registers = self.registers(name)
        cut = text.encode(errors="replace")[: len(registers)].decode(errors="ignore").encode()
        registers[:] = cut.ljust(len(registers), b"\0")

    def registers(self, first: str, last: str | None = None) -> memoryview:
        """The bytes from one point to another, both included."""
        start, end = self.layout.points[first], self.layout.points[last or first]
        return self.data[2 * start.offset : 2 * (end.offset + end.size)]

    def _exponent(self, point: Point) -> int | None:
        if point.scale_factor is None:
            return 0
        offset = 2 * self.layout.points[point.scale_factor].offset
        (exponent,) = NUMBER_TYPES["sunssf"].packing.unpack_from(self.data, offset)
        return exponent if abs(exponent) <= _MAX_SCALE_FACTOR else None
