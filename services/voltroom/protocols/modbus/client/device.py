"""A SunSpec device as a client sees it: its chain of models, read and written by point name."""

import asyncio
import time
from contextlib import suppress
from functools import lru_cache
from struct import unpack

from voltroom.protocols.modbus.client.connection import (
    Connection,
    DeviceError,
    NoResponseError,
    RefusedError,
)
from voltroom.protocols.modbus.client.habits import GENERIC, PROFILES, Identity, habits_of
from voltroom.protocols.modbus.server.requests import MAX_READ_COUNT
from voltroom.protocols.modbus.sunspec import BASE_ADDRESS, END_MODEL, MARKER, feeder_map
from voltroom.protocols.modbus.sunspec.block import Block, Layout, Point, published_layout

_BASE_ADDRESSES = (BASE_ADDRESS, 0, 50_000)
"""The three places where SunSpec allows the marker."""

_MAX_MODELS, _MAX_CURVES, _MAX_CURVE_POINTS = 200, 10, 64
"""Guards against a device that answers with nonsense. All are generous judgements."""

_RETRY_REFUSED_S = 60.0
"""How long a refused read is not asked for again. A judgement: it costs a few requests a minute."""

_ALWAYS_ANSWERED = 16  # registers in a read: the least `max_read` that can be set

_UNKNOWN_REQUEST_CODES = (1, 2)  # how a device refuses a function code that it does not take


class Device:
    """One unit's models. Only their addresses are kept, so a changed scale factor is seen.

    A read that is refused is split in two until its parts are accepted. That serves a gateway that
    refuses or ignores long reads, and a device that refuses to show some points.
    """

    def __init__(
        self,
        connection: Connection,
        unit: int,
        profile: str | None = None,
        max_read: int = MAX_READ_COUNT,
    ) -> None:
        """`profile` names its habits, in place of the manufacturer in model 1."""
        self.connection, self.unit = connection, unit
        self._profile, self._max_read = profile, max_read
        self._longest_answered = _ALWAYS_ANSWERED
        self.identity: Identity | None = None
        self.habits = GENERIC
        self.writes = 0
        self.is_asleep = False  # every measurement is "not implemented", as on some at night
        self.metering_model: int | None = None  # the one that last gave its power
        self.models: dict[int, tuple[int, int]] = {}  # each one's address and size
        self._layouts: dict[int, Layout] = {}
        self._refused: set[tuple[int, int]] = set()  # by address and count
        self._retry_refused_at_s = 0.0
        self._single_writes: dict[int, bool] = {}  # by address, once the other kind was refused
        self._scanning = asyncio.Lock()

    def forget(self) -> None:
        """Discard the scan, since what answers next may be another device or firmware."""
        self.models, self._layouts, self._refused, self.metering_model = {}, {}, set(), None

    async def scan(self) -> None:
        """Find the address of each model, unless that is known."""
        async with self._scanning:
            if not self.models:
                self.models = await self._find_models(await self._first_model())

    async def identify(self) -> Identity:
        """Read model 1, and choose the habits. A blank one, as at night, changes nothing."""
        await self.scan()
        identity = Identity()
        if 1 in self.models:
            common = await self.read(1, "SN")
            identity = Identity(*(_printable(common.text(name)) for name in ("Mn", "Md", "SN")))
        if self.identity and any(identity) and identity != self.identity:
            self.forget()
            await self.scan()
        if any(identity) or self.identity is None:
            self.identity = identity
        self.habits = PROFILES[self._profile] if self._profile else habits_of(self.identity)
        return self.identity

    async def read(self, model_id: int, through: str | None = None) -> Block:
        """Read a model, or its start up to a point. The rest reads as "not implemented"."""
        await self.scan()
        if (now_s := time.monotonic()) > self._retry_refused_at_s:
            self._refused, self._retry_refused_at_s = set(), now_s + _RETRY_REFUSED_S
        if model_id not in self.models:
            raise DeviceError(f"it has no model {model_id}")
        address, size = self.models[model_id]
        return await self._read_block(await self._layout(model_id), address, size, through)

    async def read_points(self, model_id: int, first: str, last: str) -> Block | None:
        """Read a few points that can be done without. None if they are missing or refused."""
        if model_id not in self.models:
            return None
        block = Block(published_layout(model_id), self.models[model_id][0])
        points = block.layout.points
        return block if await self._try_read(block, points[first], points[last]) else None

    def refuses_to_show(self, block: Block, name: str) -> bool:
        """Whether a read of this point alone was refused, as it is for some write-only points."""
        point = block.layout.points[name]
        return (block.address + point.offset, point.size) in self._refused

    async def write(self, block: Block, points: list[Point]) -> None:
        """Send neighbouring points of the block, by whichever function code the device takes."""
        self.writes += 1
        address = block.address + points[0].offset
        can_be_single = all(point.size == 1 for point in points)
        single = can_be_single and self._single_writes.get(address, self.habits.single_writes)
        try:
            await self._write(block, points, single)
        except RefusedError as error:
            # Several points that were refused for a value must not be written in part.
            if not can_be_single or (len(points) > 1 and error.code not in _UNKNOWN_REQUEST_CODES):
                raise
            try:
                await self._write(block, points, not single)
            except RefusedError:
                raise error from None
            self._single_writes[address] = not single

    async def _write(self, block: Block, points: list[Point], single: bool) -> None:
        for first, last in (
            [(each, each) for each in points] if single else [(points[0], points[-1])]
        ):
            data = bytes(block.registers(first.name, last.name))
            try:
                await self.connection.write(self.unit, block.address + first.offset, data, single)
            except RefusedError as error:
                named = f"{error} ({block.layout.id}.{first.name})"
                raise RefusedError(named, error.code) from None

    async def _read_block(
        self, layout: Layout, address: int, size: int, through: str | None = None
    ) -> Block:
        block, count = Block(layout, address), min(size, layout.size)
        if through:
            count = min(count, layout.points[through].offset + layout.points[through].size)
        points = _points_within(layout, count)
        if not await self._try_read(block, points[0], points[-1]):
            is_alive = await self._try_read(block, points[0], points[1])
            if not (is_alive and await self._read_halves(block, points[2:])):
                # It refuses everything for now, which says nothing about single points.
                self._refused -= {span for span in self._refused if address <= span[0] < block.end}
                raise RefusedError(f"it refuses to be read at {address} (model {layout.id})")
        if block.data[:2] != layout.blank[:2]:
            self.forget()
            raise DeviceError(f"its model {layout.id} has moved")
        return block

    async def _read_halves(self, block: Block, points: list[Point]) -> bool:
        """Read what the device will show of the points. Returns whether it showed any."""
        # A value and the scale factor that follows it stay in one request where they can.
        middle = min(
            range(1, len(points)),
            key=lambda n: 2 * (points[n].type == "sunssf") + abs(n - len(points) / 2),
            default=0,
        )
        shown = False
        for half in filter(None, (points[:middle], points[middle:])):
            if await self._try_read(block, half[0], half[-1]):
                shown = True
            elif len(half) > 1:
                shown |= await self._read_halves(block, half)
        return shown

    async def _try_read(self, block: Block, first: Point, last: Point) -> bool:
        """Read from one point to another into the block, unless the device refuses that."""
        span = block.address + first.offset, last.offset + last.size - first.offset
        if span in self._refused or (span[1] > self._max_read and first is not last):
            return False
        try:
            block.registers(first.name, last.name)[:] = await self.connection.read(self.unit, *span)
        except RefusedError:
            self._refused.add(span)
            return False
        except NoResponseError:
            if span[1] <= self._longest_answered:
                raise
            await self.connection.read(self.unit, block.address, 2)  # raises if it has gone
            self._max_read = max(span[1] // 2, self._longest_answered)
            return False
        self._longest_answered = max(self._longest_answered, span[1])
        return True

    async def _first_model(self) -> int:
        for base in _BASE_ADDRESSES:
            with suppress(RefusedError):
                if await self.connection.read(self.unit, base, 2) == MARKER:
                    return base + 2
        raise DeviceError("it has no SunSpec marker at 40000, 0 or 50000")

    async def _find_models(self, address: int) -> dict[int, tuple[int, int]]:
        found, last_id = dict[int, tuple[int, int]](), 0
        for _ in range(_MAX_MODELS):
            try:
                model_id, length = unpack(">HH", await self.connection.read(self.unit, address, 2))
            except RefusedError:
                if last_id != 121:
                    break  # some devices have no end marker, or only half of it
                # Some refuse all of model 122, which follows 121 and has a fixed length.
                address, last_id = address + published_layout(122).size, 122
                continue
            if model_id in (END_MODEL, 0):
                break
            found.setdefault(model_id, (address, length + 2))
            address, last_id = address + length + 2, model_id
        return found

    async def _layout(self, model_id: int) -> Layout:
        if model_id == feeder_map.LAYOUT.id:
            return feeder_map.LAYOUT
        if model_id not in self._layouts:
            layout, (address, size) = published_layout(model_id), self.models[model_id]
            if "NCrv" in layout.points:
                header = await self._read_block(layout, address, size)
                if (points := int(header["NPt"])) > _MAX_CURVE_POINTS:
                    raise DeviceError(f"its model {model_id} claims {points} points")
                curve_size = published_layout(model_id, 1, points).size - layout.size
                curves = min(int(header["NCrv"]), (size - layout.size) // curve_size, _MAX_CURVES)
                layout = published_layout(model_id, max(curves, 0), points)
            self._layouts[model_id] = layout
        return self._layouts[model_id]


@lru_cache(256)
def _points_within(layout: Layout, count: int) -> list[Point]:
    return [point for point in layout.points.values() if point.offset + point.size <= count]


def _printable(text: str) -> str:
    return "".join(filter(str.isprintable, text)).strip()
