"""A SunSpec device as a client sees it: its connection, models, measurements and ratings."""

import asyncio
import logging
import math
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from struct import pack, unpack
from typing import Any, NamedTuple

from pymodbus.client import AsyncModbusSerialClient, AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

from voltroom.protocols.modbus.address import SerialLine, TcpAddress
from voltroom.protocols.modbus.server.requests import MAX_READ_COUNT, MAX_WRITE_COUNT
from voltroom.protocols.modbus.sunspec import BASE_ADDRESS, END_MODEL, MARKER, feeder_map
from voltroom.protocols.modbus.sunspec.block import (
    BadSettingError,
    Block,
    Layout,
    MissingPointError,
    Point,
    published_layout,
)
from voltroom.protocols.modbus.sunspec.functions import OPERATING_STATES, Nameplate

_Client = AsyncModbusTcpClient | AsyncModbusSerialClient
_GATEWAY_CODES = (10, 11)  # the gateway answers, and says that the device does not
_MAX_EVEN_COUNT = MAX_READ_COUNT - 1  # so that no request ends within a 32-bit value of an array


class DeviceError(Exception):
    """The device did not do what was asked."""


class NoResponseError(DeviceError):
    """The device, or the gateway's unit, did not answer in time."""


class RefusedError(DeviceError):
    """The device answered with a Modbus exception, or with the wrong number of registers."""


class Connection:
    """Reads and writes holding registers, one request at a time. Several units may share it."""

    def __init__(self, address: TcpAddress | SerialLine, timeout_s: float) -> None:
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # our errors say the same, once
        self.address, self._timeout_s = address, timeout_s
        self._client: _Client | None = None
        self._lock = asyncio.Lock()

    def close(self) -> None:
        if self._client:
            self._client.close()
        self._client = None

    async def read(self, unit: int, address: int, count: int) -> bytes:
        """Read any number of registers, in as many requests as it takes."""
        data, chunk = b"", count if count <= MAX_READ_COUNT else _MAX_EVEN_COUNT
        for start in range(address, address + count, chunk or 1):
            data += await self._read(unit, start, min(chunk, address + count - start))
        return data

    async def write(self, unit: int, address: int, data: bytes) -> None:
        values = list(unpack(f">{len(data) // 2}H", data))
        what = f"a write at {address}"
        await self._request(lambda c: c.write_registers(address, values, device_id=unit), what)

    async def _read(self, unit: int, address: int, count: int) -> bytes:
        if address + count > 65_536:
            raise RefusedError(f"there is no register {address + count - 1}")
        response = await self._request(
            lambda client: client.read_holding_registers(address, count=count, device_id=unit),
            f"a read at {address}",
        )
        if len(response.registers) != count:
            raise RefusedError(f"it gave {len(response.registers)} registers for {count}")
        return pack(f">{count}H", *response.registers)

    async def _request(
        self, send: Callable[[_Client], Awaitable[ModbusPDU]], what: str
    ) -> ModbusPDU:
        async with self._lock:
            try:
                response = await send(await self._connected())
            except (ModbusException, OSError):
                self.close()
                if (task := asyncio.current_task()) and task.cancelling():
                    raise asyncio.CancelledError from None  # pymodbus turns it into its own error
                raise NoResponseError(f"{self.address} does not answer") from None
        if not response.isError():
            return response
        if response.exception_code in _GATEWAY_CODES:
            raise NoResponseError(f"{self.address} has no such unit")
        raise RefusedError(f"it answered {what} with exception {response.exception_code}")

    async def _connected(self) -> _Client:
        if self._client and self._client.connected:
            return self._client
        self.close()
        at = self.address
        options: dict[str, Any] = {"timeout": self._timeout_s, "retries": 0, "reconnect_delay": 0}
        if isinstance(at, TcpAddress):
            self._client = AsyncModbusTcpClient(at.host, port=at.port, **options)
        else:
            options |= {"baudrate": at.baud, "parity": at.parity, "stopbits": at.stop_bits}
            self._client = AsyncModbusSerialClient(at.device, **options)
        if not await self._client.connect():
            raise ConnectionError
        return self._client


_BASE_ADDRESSES = (BASE_ADDRESS, 0, 50_000)
"""The three places where SunSpec allows the marker."""

_METERING_MODELS = (701, 103, 102, 101, 113, 112, 111)
"""The models that have an inverter's measurements, in order of preference."""

_MAX_MODELS = 200
_MAX_CURVE_POINTS = 64
"""Guards against a device that answers with nonsense. Both are generous judgements."""

_CURVES_USED = 2  # the one in force, and one to edit


DEVICE_FAULTS = DeviceError, MissingPointError, BadSettingError
"""All that can go wrong in reading or commanding a device."""


class Device:
    """One unit's chain of models, read and written by point name.

    Only the models' addresses are kept between reads, so a changed scale factor is seen.
    """

    def __init__(self, connection: Connection, unit: int) -> None:
        self.connection, self.unit = connection, unit
        self.models: dict[int, tuple[int, int]] = {}  # each one's address and size
        self._layouts: dict[int, Layout] = {}

    def forget(self) -> None:
        """Discard the scan, since what answers next may be another device or firmware."""
        self.models, self._layouts = {}, {}

    async def scan(self) -> None:
        """Find the address of each model, unless that is known."""
        if self.models:
            return
        address, found = await self._first_model(), dict[int, tuple[int, int]]()
        with suppress(RefusedError):  # some devices have no end marker, or only half of it
            for _ in range(_MAX_MODELS):
                model_id, length = unpack(">HH", await self.connection.read(self.unit, address, 2))
                if model_id in (END_MODEL, 0):
                    break
                found.setdefault(model_id, (address, length + 2))
                address += length + 2
        self.models = found

    def first_of(self, *model_ids: int) -> int | None:
        """The first of these models that the device has, or None."""
        return next((model_id for model_id in model_ids if model_id in self.models), None)

    async def read(self, model_id: int, through: str | None = None) -> Block:
        """Read a model, or its start up to a point. The rest reads as "not implemented"."""
        if model_id not in self.models:
            raise DeviceError(f"it has no model {model_id}")
        (address, size), layout = self.models[model_id], await self._layout(model_id)
        last = layout.points[through] if through else None
        count = min(size, last.offset + last.size if last else layout.size)
        data = await self.connection.read(self.unit, address, count)
        if data[:2] != layout.blank[:2]:
            self.forget()
            raise DeviceError(f"its model {model_id} has moved")
        block = Block(layout, address)
        block.data[: len(data)] = data
        return block

    async def update(self, block: Block, values: Mapping[str, float]) -> None:
        """Write the values that differ from the block's. Unimplemented points are skipped."""
        points = block.layout.points
        before = Block(block.layout, block.address, memoryview(bytes(block.data)))
        implemented = [points[name] for name in values if block.get(name) is not None]
        block.update({point.name: values[point.name] for point in implemented})
        for run in _contiguous_runs(implemented):
            if changed := [p for p in run if block.registers(p.name) != before.registers(p.name)]:
                await self._send(block, changed[0], changed[-1])

    async def write(self, block: Block, values: Mapping[str, float]) -> None:
        """Write the values whatever the block holds. Neighbours go in one request."""
        block.update(values)
        for run in _contiguous_runs([block.layout.points[name] for name in values]):
            await self._send(block, run[0], run[-1])

    async def _send(self, block: Block, first: Point, last: Point) -> None:
        data = bytes(block.registers(first.name, last.name))
        try:
            await self.connection.write(self.unit, block.address + first.offset, data)
        except RefusedError as error:
            raise RefusedError(f"{error} ({block.layout.id}.{first.name})") from None

    async def _first_model(self) -> int:
        for base in _BASE_ADDRESSES:
            with suppress(RefusedError):
                if await self.connection.read(self.unit, base, 2) == MARKER:
                    return base + 2
        raise DeviceError("it has no SunSpec marker at 40000, 0 or 50000")

    async def _layout(self, model_id: int) -> Layout:
        if model_id == feeder_map.LAYOUT.id:
            return feeder_map.LAYOUT
        if model_id not in self._layouts:
            layout = published_layout(model_id)
            if "NCrv" in layout.points:
                data = await self.connection.read(self.unit, self.models[model_id][0], layout.size)
                header = Block(layout, 0, memoryview(data))
                if header["NPt"] > _MAX_CURVE_POINTS:
                    raise DeviceError(f"its model {model_id} claims {header['NPt']:g} points")
                curves = min(int(header["NCrv"]), _CURVES_USED)
                layout = published_layout(model_id, curves, int(header["NPt"]))
            self._layouts[model_id] = layout
        return self._layouts[model_id]


def _contiguous_runs(points: list[Point]) -> list[list[Point]]:
    """Group points into runs of neighbours that each fit in one write."""
    runs: list[list[Point]] = []
    for point in sorted(points, key=lambda each: each.offset):
        last = runs[-1][-1] if runs else None
        adjoins = last is not None and last.offset + last.size == point.offset
        if adjoins and point.offset + point.size - runs[-1][0].offset <= MAX_WRITE_COUNT:
            runs[-1].append(point)
        else:
            runs.append([point])
    return runs


class Measured(NamedTuple):
    """An inverter's measurements. One that is "not implemented" is None, and never 0."""

    p_kw: float | None
    q_kvar: float | None
    available_kw: float | None
    line_v: float | None
    status: str  # as a state has it


async def measure(device: Device) -> Measured:
    """Read an inverter's powers, voltage and status from whichever models it has."""
    await device.scan()
    if (model_id := device.first_of(*_METERING_MODELS)) is None:
        raise DeviceError("it has no inverter model: none of 701, 101 to 103 and 111 to 113")
    # One request, so that the values and their scale factors belong together.
    block = await device.read(model_id, "Var_SF" if model_id == 701 else None)
    status = await device.read(122, "WAval_SF") if 122 in device.models else None
    phase_v = _first(block, "LNV", "PhVphA")
    return Measured(
        _kilo(block.get("W")),
        _kilo(_first(block, "Var", "VAr")),
        _kilo(status.get("WAval")) if status else None,
        _first(block, "LLV", "PPVphAB") or (phase_v and math.sqrt(3) * phase_v),
        _status(block),
    )


def _status(block: Block) -> str:
    name = "InvSt" if block.layout.id == 701 else "St"
    symbols = block.layout.points[name].symbols
    statuses = {symbols.get(symbol, -1): status for status, symbol in OPERATING_STATES.items()}
    return "on" if (value := block.get(name)) is None else statuses.get(int(value), "on")


async def read_nameplate(device: Device, fallback: Nameplate) -> Nameplate:
    """Read the ratings that a device's percentages refer to.

    A setting is preferred to a nameplate rating, and that to `fallback`.
    """
    await device.scan()
    blocks = [await device.read(each) for each in (702, 121, 120) if each in device.models]

    def first(*names: str) -> float | None:
        return next(filter(None, (_first(block, *names) for block in blocks)), None)

    phase_v = first("VRef")
    return Nameplate(
        _kilo(first("WMax", "WMaxRtg", "WRtg")) or fallback.rated_kw,
        _kilo(first("VAMax", "VAMaxRtg", "VARtg")) or fallback.rated_kva,
        _kilo(first("VarMaxInj", "VarMaxInjRtg", "VArMaxQ1", "VArRtgQ1")) or fallback.q_max_kvar,
        first("VNom", "VNomRtg") or (phase_v and math.sqrt(3) * phase_v) or fallback.nominal_v,
    )


def _first(block: Block, *names: str) -> float | None:
    return next((value for name in names if (value := block.get(name)) is not None), None)


def _kilo(value: float | None) -> float | None:
    return None if value is None else value / 1000
