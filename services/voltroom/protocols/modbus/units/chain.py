"""A SunSpec device's registers: the marker, its models one after another, and the end marker."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache

from voltroom.protocols.modbus.server.requests import ExceptionCode, RefusalError
from voltroom.protocols.modbus.sunspec.block import Block
from voltroom.protocols.modbus.sunspec.layout import (
    BASE_ADDRESS,
    MARKER,
    NUMBER_TYPES,
    Layout,
    Point,
)

_END = b"\xff\xff\0\0"


def bad_value(reason: str) -> RefusalError:
    return RefusalError(ExceptionCode.ILLEGAL_VALUE, reason)


def bad_address(reason: str) -> RefusalError:
    return RefusalError(ExceptionCode.ILLEGAL_ADDRESS, reason)


class Chain:
    def __init__(self, layouts: Sequence[Layout]) -> None:
        self.image = bytearray(MARKER + b"".join(each.blank for each in layouts) + _END)
        self.blocks: dict[int, Block] = {}
        start = len(MARKER)
        for layout in layouts:
            data = memoryview(self.image)[start : start + 2 * layout.size]
            self.blocks[layout.id] = Block(layout, BASE_ADDRESS + start // 2, data)
            start += 2 * layout.size
        self._at_start = b""
        self._is_fixed: Callable[[int, str], bool] = lambda *_: True

    def __getitem__(self, model_id: int) -> Block:
        return self.blocks[model_id]

    def seal(self, is_fixed: Callable[[int, str], bool]) -> None:
        """From now on a client may write the RW points that have a value, except fixed ones."""
        self._at_start, self._is_fixed = bytes(self.image), is_fixed

    def at_start(self, model_id: int) -> Block:
        """The model as it was when sealed."""
        block = self.blocks[model_id]
        start = 2 * (block.address - BASE_ADDRESS)
        return Block(block.layout, block.address, memoryview(self._at_start)[start:])

    def is_writable(self, model_id: int, point: Point) -> bool:
        if not point.writable or self._is_fixed(model_id, point.name):
            return False
        return point.type == "string" or self.at_start(model_id).get(point.name) is not None

    def read(self, address: int, count: int) -> bytes:
        start = 2 * (address - BASE_ADDRESS)
        if start < 0 or start + 2 * count > len(self.image):
            raise bad_address(f"the registers are {BASE_ADDRESS} to {self._last_address}.")
        return bytes(self.image[start : start + 2 * count])

    def write(self, address: int, data: bytes) -> tuple[Block, list[str]]:
        """Put a client's registers in place, and name the points. If refused, none is stored."""
        block = self._block_at(address)
        start = 2 * (address - block.address)
        written, refused = [], None
        for point in _whole_points(block, address, len(data) // 2):
            at = 2 * point.offset - start
            if self.is_writable(block.layout.id, point):
                written.append(point)
            elif point.writable and data[at : at + 2 * point.size] == block.registers(point.name):
                refused = point  # one that we lack may be written back as it was, among others
            else:
                raise _read_only(block, point)
        if refused and not written:
            raise _read_only(block, refused)
        for point in written:
            _check_symbol(block, point, data, 2 * point.offset - start)
        block.data[start : start + len(data)] = data
        return block, [point.name for point in written]

    @property
    def _last_address(self) -> int:
        return BASE_ADDRESS + len(self.image) // 2 - 1

    def _block_at(self, address: int) -> Block:
        for block in self.blocks.values():
            if block.overlaps(address):
                return block
        raise bad_address(f"register {address} cannot be written.")


def _whole_points(block: Block, address: int, count: int) -> Iterator[Point]:
    offset = address - block.address
    end, by_offset = offset + count, _points_by_offset(block.layout)
    while offset < end:
        if offset >= block.layout.size:
            raise bad_address(f"the write runs past the end of model {block.layout.id}.")
        point = by_offset[offset]
        if point.offset != offset or offset + point.size > end:
            raise bad_address(
                f"{block.layout.id}.{point.name} has {point.size} registers, from "
                f"{block.address + point.offset}. Write them in one request."
            )
        yield point
        offset += point.size


@cache
def _points_by_offset(layout: Layout) -> list[Point]:
    return [point for point in layout.points.values() for _ in range(point.size)]


def _read_only(block: Block, point: Point) -> RefusalError:
    where = f"{block.layout.id}.{point.name}, at {block.address + point.offset},"
    missing = point.type != "string" and block.get(point.name) is None
    return bad_address(f"{where} is {'not implemented' if missing else 'read-only'}.")


def _check_symbol(block: Block, point: Point, data: bytes, at: int) -> None:
    if point.type != "enum16":
        return
    (value,) = NUMBER_TYPES[point.type].packing.unpack_from(data, at)
    if value not in point.symbols.values():
        choices = ", ".join(f"{number} ({name})" for name, number in point.symbols.items())
        raise bad_value(f"{block.layout.id}.{point.name} is one of {choices}, not {value}.")
