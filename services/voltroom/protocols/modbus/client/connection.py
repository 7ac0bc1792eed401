"""A Modbus connection to a device or a gateway, and the ways in which a request can fail."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from struct import pack, unpack
from typing import Any

from pymodbus.client import AsyncModbusSerialClient, AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

from voltroom.protocols.modbus.address import SerialLine, TcpAddress
from voltroom.protocols.modbus.server.requests import MAX_READ_COUNT
from voltroom.protocols.modbus.sunspec.block import BadSettingError, MissingPointError

_Client = AsyncModbusTcpClient | AsyncModbusSerialClient
_BUSY_CODES = (5, 6)
_GATEWAY_CODES = (10, 11)  # the gateway answers, and says that the device does not
_MAX_EVEN_COUNT = MAX_READ_COUNT - 1  # so that no request ends within a 32-bit value of an array


class DeviceError(Exception):
    """The device did not do what was asked."""


class NoResponseError(DeviceError):
    """The device, or the gateway's unit, did not answer in time or is busy."""


class RefusedError(DeviceError):
    """The device answered with a Modbus exception, or with the wrong number of registers."""

    def __init__(self, message: str, code: int | None = None) -> None:
        super().__init__(message)
        self.code = code


DEVICE_FAULTS = DeviceError, MissingPointError, BadSettingError
"""All that can go wrong in reading or commanding a device."""


class Connection:
    """Reads and writes holding registers, one request at a time. Several units may share it."""

    def __init__(
        self, address: TcpAddress | SerialLine, timeout_s: float, write_timeout_s: float = 0.0
    ) -> None:
        """A write may be given longer than a read, since a device may first store it in flash."""
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # our errors say the same, once
        self.address, self._timeout_s = address, timeout_s
        self._write_timeout_s = max(write_timeout_s, timeout_s)
        self.times_closed = 0  # another device may answer after each
        self._client: _Client | None = None
        self._lock = asyncio.Lock()

    def close(self) -> None:
        if self._client:
            self._client.close()
            self.times_closed += 1
        self._client = None

    async def read(self, unit: int, address: int, count: int) -> bytes:
        """Read any number of registers, in as many requests as it takes."""
        data, chunk = b"", count if count <= MAX_READ_COUNT else _MAX_EVEN_COUNT
        for start in range(address, address + count, chunk or 1):
            data += await self._read(unit, start, min(chunk, address + count - start))
        return data

    async def write(self, unit: int, address: int, data: bytes, single: bool = False) -> None:
        """Write registers by function 16, or a `single` one by function 6."""
        values = list(unpack(f">{len(data) // 2}H", data))

        def send(client: _Client) -> Awaitable[ModbusPDU]:
            if single:
                return client.write_register(address, values[0], device_id=unit)
            return client.write_registers(address, values, device_id=unit)

        await self._request(send, f"a write at {address}", self._write_timeout_s)

    async def _read(self, unit: int, address: int, count: int) -> bytes:
        if address + count > 65_536:
            raise RefusedError(f"there is no register {address + count - 1}")
        response = await self._request(
            lambda client: client.read_holding_registers(address, count=count, device_id=unit),
            f"a read at {address}",
            self._timeout_s,
        )
        if len(response.registers) != count:
            raise RefusedError(f"it gave {len(response.registers)} registers for {count}")
        return pack(f">{count}H", *response.registers)

    async def _request(
        self, send: Callable[[_Client], Awaitable[ModbusPDU]], what: str, timeout_s: float
    ) -> ModbusPDU:
        async with self._lock:
            try:
                async with asyncio.timeout(timeout_s):
                    response = await send(await self._connected())
            except asyncio.CancelledError:
                self.close()  # or its answer would be taken for that of the next request
                raise
            except (ModbusException, OSError):
                self.close()
                _raise_if_cancelled()
                raise NoResponseError(f"{self.address} does not answer") from None
        _raise_if_cancelled()
        if not response.isError():
            return response
        if (code := response.exception_code) in _GATEWAY_CODES:
            raise NoResponseError(f"{self.address} has no such unit")
        if code in _BUSY_CODES:
            raise NoResponseError(f"{self.address} is busy")
        raise RefusedError(f"it answered {what} with exception {code}", code)

    async def _connected(self) -> _Client:
        if self._client and self._client.connected:
            return self._client
        self.close()
        at, timeout_s = self.address, self._write_timeout_s
        options: dict[str, Any] = {"timeout": timeout_s, "retries": 0, "reconnect_delay": 0}
        if isinstance(at, TcpAddress):
            self._client = AsyncModbusTcpClient(at.host, port=at.port, **options)
        else:
            options |= {"baudrate": at.baud, "parity": at.parity, "stopbits": at.stop_bits}
            self._client = AsyncModbusSerialClient(at.device, **options)
        if not await self._client.connect():
            raise ConnectionError
        return self._client


def _raise_if_cancelled() -> None:
    """pymodbus turns a cancellation into its own error, or loses one that comes with an answer."""
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError from None
