"""A SunSpec device's registers: the marker, its models one after another, and the end marker."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from voltroom.protocols.modbus.server.requests import (
    Decoded,
    RefusalError,
    bad_address,
    bad_value,
)
from voltroom.protocols.modbus.sunspec import BASE_ADDRESS, END_MODEL, MARKER
from voltroom.protocols.modbus.sunspec.block import NUMBER_TYPES, Block, Layout, Point

_END = END_MODEL.to_bytes(2) + bytes(2)  # a model of length 0
_OR_LENIENT = 'An inverter with profile = "lenient" takes this write.'

_Span = tuple[Point, str, int, int]  # with its model's name, and a part's offset and size


class Stored(NamedTuple):
    """What a write stored: its model, and the names of its points."""

    block: Block
    names: list[str]
    ignored: list[str]  # with their models, such as "123.ID"
    halves: list[str]  # the points of which only a part was written


class _Part(NamedTuple):
    """The registers of one point that a request covers."""

    block: Block
    point: Point
    name: str  # with its model
    address: int
    size: int

    def of(self, data: bytes, address: int) -> bytes:
        """Its bytes in the data of a request that starts at `address`."""
        start = 2 * (self.address - address)
        return data[start : start + 2 * self.size]


class Chain:
    """A device's register image, with a `Block` for each model, and the rules for writing to it."""

    def __init__(self, layouts: Sequence[Layout], unserved: Sequence[Layout] = ()) -> None:
        """The `unserved` models hold settings like any other, but a client cannot reach them."""
        served = MARKER + b"".join(each.blank for each in layouts) + _END
        self.image = bytearray(served + b"".join(each.blank for each in unserved))
        self.end = BASE_ADDRESS + len(served) // 2
        self.blocks: dict[int, Block] = {}
        for start, group in ((len(MARKER), layouts), (len(served), unserved)):
            for layout in group:
                data = memoryview(self.image)[start : start + 2 * layout.size]
                self.blocks[layout.id] = Block(layout, BASE_ADDRESS + start // 2, data)
                start += 2 * layout.size
        self.served = {layout.id: self.blocks[layout.id] for layout in layouts}
        self._at_start = b""
        self._is_fixed: Callable[[int, str], bool] = lambda *_: True
        self._shown: dict[int, bytes] = {}  # by address, what is shown in place of a point

    def __getitem__(self, model_id: int) -> Block:
        return self.blocks[model_id]

    def seal(self, is_fixed: Callable[[int, str], bool]) -> None:
        """Record the starting values, and open the chain to writes.

        A client may then write each RW point that has a value now, unless `is_fixed` says
        otherwise.
        """
        self._at_start, self._is_fixed = bytes(self.image), is_fixed

    def at_start(self, model_id: int) -> Block:
        """The model as it was when sealed."""
        block = self.blocks[model_id]
        start = 2 * (block.address - BASE_ADDRESS)
        return Block(block.layout, block.address, memoryview(self._at_start)[start:])

    def show_as(self, model_id: int, name: str, value: float | None) -> None:
        """Let a point read as this value, whatever it holds. None is "not implemented"."""
        block = self.blocks[model_id]
        shown = Block(block.layout, block.address)
        if value is not None:
            shown[name] = value
        self._shown[block.address + block.layout.points[name].offset] = bytes(shown.registers(name))

    def show_as_stored(self, model_id: int, name: str) -> None:
        block = self.blocks[model_id]
        self._shown.pop(block.address + block.layout.points[name].offset, None)

    def is_writable(self, model_id: int, point: Point) -> bool:
        if not point.writable or self._is_fixed(model_id, point.name):
            return False
        return point.type == "string" or self.at_start(model_id).get(point.name) is not None

    def read(self, address: int, count: int) -> bytes:
        if address < BASE_ADDRESS or address + count > self.end:
            raise bad_address(f"the registers are {BASE_ADDRESS} to {self.end - 1}.")
        shown = self.image
        if self._shown:
            shown = shown.copy()
            for at, data in self._shown.items():
                start = 2 * (at - BASE_ADDRESS)
                shown[start : start + len(data)] = data
        start = 2 * (address - BASE_ADDRESS)
        return bytes(shown[start : start + 2 * count])

    def write(self, address: int, data: bytes, is_lenient: bool | None = None) -> Stored:
        """Store a client's write. A refused one stores nothing.

        A lenient write skips what cannot be written, and may cover a part of a point. `is_lenient`
        is None for a device that cannot be made so.
        """
        parts = list(self._parts(address, len(data) // 2))
        if not parts:
            raise bad_address(f"register {address} cannot be written.")
        taken = [part for part in parts if self.is_writable(part.block.layout.id, part.point)]
        if not is_lenient:
            hint = f" {_OR_LENIENT}" if taken and is_lenient is False else ""
            self._refuse_unless_exact(parts, taken, address, data, hint)
        if not taken:
            raise self._read_only(parts[0])
        block = taken[0].block
        if taken[-1].block is not block:
            raise bad_address(f"the write runs past the end of model {block.layout.id}.")
        if is_lenient:
            taken = [
                each for each in taken if not _is_filler(each, each.of(data, address))
            ] or taken
        for part in taken:
            if part.point.type == "enum16":
                _check_symbol(part, int.from_bytes(part.of(data, address)))
        for part in taken:
            start = 2 * (part.address - BASE_ADDRESS)
            self.image[start : start + 2 * part.size] = part.of(data, address)
        addresses = {part.address for part in taken}
        ignored = [part.name for part in parts if is_lenient and part.address not in addresses]
        halves = [part.name for part in taken if part.size < part.point.size]
        return Stored(block, [part.point.name for part in taken], ignored, halves)

    def decode(self, address: int, data: bytes) -> list[Decoded]:
        """The points in some registers' data, scaled by the device's own scale factors."""
        decoded = []
        for block, spans in self._spans(address, len(data) // 2):
            for point, name, offset, size in spans:
                start = 2 * (block.address + offset - address)
                value: float | str | None
                if point.type == "string":
                    text = data[start : start + 2 * size].partition(b"\0")[0]
                    value = text.decode(errors="replace")
                elif size < point.size:
                    own = data[start : start + 2 * size]
                    value = f"0x{own.hex()}, in {size} of its {point.size} registers"
                else:
                    value = block.value_in(point, data, start)
                decoded.append(Decoded(block.address + point.offset, name, value, point.units))
        return decoded

    def _parts(self, address: int, count: int) -> Iterator[_Part]:
        for block, spans in self._spans(address, count):
            for point, name, offset, size in spans:
                yield _Part(block, point, name, block.address + offset, size)

    def _spans(self, address: int, count: int) -> Iterator[tuple[Block, list[_Span]]]:
        for block in self.served.values():
            if address < block.end and block.address < address + count:
                first, end = max(address, block.address), min(address + count, block.end)
                yield block, _spans_in(block.layout, first - block.address, end - block.address)

    def _refuse_unless_exact(
        self, parts: list[_Part], taken: list[_Part], address: int, data: bytes, hint: str
    ) -> None:
        """A write must cover whole points of one model, and leave none out."""
        block, addresses = parts[0].block, {part.address for part in taken}
        if address < block.address:
            raise bad_address(f"register {address} cannot be written.{hint}")
        for part in (part for part in parts if part.block is block):
            point = part.point
            if part.size < point.size:
                raise bad_address(
                    f"{part.name} has {point.size} registers, from "
                    f"{block.address + point.offset}. Write them in one request.{hint}"
                )
            if part.address in addresses:
                continue
            # An RW point that this device lacks is allowed among others, with its present value.
            if not point.writable or part.of(data, address) != self.read(part.address, part.size):
                raise self._read_only(part, hint)
        if address + len(data) // 2 > block.end:
            raise bad_address(f"the write runs past the end of model {block.layout.id}.")

    def _read_only(self, part: _Part, hint: str = "") -> RefusalError:
        address = part.block.address + part.point.offset
        is_missing = self.decode(address, self.read(address, part.point.size))[0].value is None
        what = "not implemented" if is_missing else "read-only"
        return bad_address(f"{part.name}, at {address}, is {what}.{hint}")


@lru_cache(512)  # clients repeat a few requests, and the trace decodes every one
def _spans_in(layout: Layout, first: int, end: int) -> list[_Span]:
    """The part of each point that lies between two offsets of a model."""
    spans = []
    for point in layout.points.values():
        if point.offset < end and first < point.offset + point.size:
            offset = max(point.offset, first)
            size = min(point.offset + point.size, end) - offset
            spans.append((point, f"{layout.id}.{point.name}", offset, size))
    return spans


def _is_filler(part: _Part, data: bytes) -> bool:
    """Whether a value only fills a block: "not implemented", or a power factor of 0."""
    if (kind := NUMBER_TYPES.get(part.point.type)) is None or part.size < part.point.size:
        return False
    (raw,) = kind.packing.unpack(data)
    is_power_factor = part.point.scale_factor in ("OutPFSet_SF", "PF_SF")
    return bool(raw == kind.not_implemented or (raw == 0 and is_power_factor))


def _check_symbol(part: _Part, value: int) -> None:
    if value not in (symbols := part.point.symbols).values():
        choices = ", ".join(f"{number} ({name})" for name, number in symbols.items())
        raise bad_value(f"{part.name} is one of {choices}, not {value}.")
