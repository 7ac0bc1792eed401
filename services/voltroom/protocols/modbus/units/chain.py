"""A SunSpec device's registers: the marker, its models one after another, and the end marker."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache

from voltroom.protocols.modbus.server.requests import RefusalError, bad_address, bad_value
from voltroom.protocols.modbus.sunspec import BASE_ADDRESS, END_MODEL, MARKER
from voltroom.protocols.modbus.sunspec.block import Block, Layout, Point

_END = END_MODEL.to_bytes(2) + bytes(2)  # a model of length 0


class Chain:
    """A device's register image, with a `Block` for each model, and the rules for writing to it."""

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

    def is_writable(self, model_id: int, point: Point) -> bool:
        if not point.writable or self._is_fixed(model_id, point.name):
            return False
        return point.type == "string" or self.at_start(model_id).get(point.name) is not None

    def read(self, address: int, count: int) -> bytes:
        start = 2 * (address - BASE_ADDRESS)
        if start < 0 or start + 2 * count > len(self.image):
            last = BASE_ADDRESS + len(self.image) // 2 - 1
            raise bad_address(f"the registers are {BASE_ADDRESS} to {last}.")
        return bytes(self.image[start : start + 2 * count])

    def write(self, address: int, data: bytes) -> tuple[Block, list[str]]:
        """Store a client's write, and return its model and points. A refused one stores nothing."""
        block = next((b for b in self.blocks.values() if b.address <= address < b.end), None)
        if block is None:
            raise bad_address(f"register {address} cannot be written.")
        start = 2 * (address - block.address)
        written, refused = [], None
        for point in _whole_points(block, address, len(data) // 2):
            at = 2 * point.offset - start
            if self.is_writable(block.layout.id, point):
                written.append(point)
            elif point.writable and data[at : at + 2 * point.size] == block.registers(point.name):
                refused = point  # allowed only among others, and only with its present value
            else:
                raise _read_only(block, point)
        if refused and not written:
            raise _read_only(block, refused)
        for point in written:
            if point.type == "enum16":
                at = 2 * point.offset - start
                _check_symbol(block, point, int.from_bytes(data[at : at + 2]))
        block.data[start : start + len(data)] = data
        return block, [point.name for point in written]


def _whole_points(block: Block, address: int, count: int) -> Iterator[Point]:
    """The points that a write covers. It is refused if it covers only part of one."""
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


def _check_symbol(block: Block, point: Point, value: int) -> None:
    if value not in point.symbols.values():
        choices = ", ".join(f"{number} ({name})" for name, number in point.symbols.items())
        raise bad_value(f"{block.layout.id}.{point.name} is one of {choices}, not {value}.")
