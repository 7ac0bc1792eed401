"""Where each point of a SunSpec model lies, worked out from the published definitions."""

import json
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
            name,
            offset,
            size,
            point["type"],
            point.get("sf"),
            point.get("access") == "RW",
            point.get("units", ""),
            {symbol["name"]: symbol["value"] for symbol in point.get("symbols", ())},
            point.get("desc", ""),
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
