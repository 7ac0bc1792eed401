"""Answers Modbus requests. TCP and RTU differ only in the frame around a request."""

import logging
from collections.abc import Callable
from enum import IntEnum
from functools import partial
from struct import Struct
from typing import Protocol

log = logging.getLogger(__name__)

READ_REGISTERS, WRITE_REGISTER, WRITE_REGISTERS = 3, 6, 16
MAX_READ_COUNT, MAX_WRITE_COUNT = 125, 123
"""The registers that fit in one request of functions 3 and 16, whose limit is 253 bytes."""

_WRITES = (5, WRITE_REGISTER, 15, WRITE_REGISTERS, 22, 23)
_ADDRESS_AND_COUNT = Struct(">xHH")


class ExceptionCode(IntEnum):
    """The Modbus exception codes that this server answers with."""

    ILLEGAL_FUNCTION = 1
    ILLEGAL_ADDRESS = 2
    ILLEGAL_VALUE = 3
    DEVICE_FAILURE = 4
    NO_SUCH_UNIT = 11  # "gateway target device failed to respond"


class RefusalError(Exception):
    """A request that gets an exception response. Its text is the reason, for the user."""

    def __init__(self, code: ExceptionCode, reason: str) -> None:
        super().__init__(reason)
        self.code = code


bad_function = partial(RefusalError, ExceptionCode.ILLEGAL_FUNCTION)
bad_address = partial(RefusalError, ExceptionCode.ILLEGAL_ADDRESS)
bad_value = partial(RefusalError, ExceptionCode.ILLEGAL_VALUE)


class Unit(Protocol):
    """The registers behind one unit id.

    Neither method may wait, so that no step can come between a request's registers.
    """

    def read(self, address: int, count: int) -> bytes: ...

    def write(self, address: int, data: bytes) -> None:
        """Apply the whole write, or raise `RefusalError` and change nothing."""


class Responder:
    """Answers for the units of one port."""

    def __init__(
        self,
        find_unit: Callable[[int], Unit | None],
        on_refused_write: Callable[[int, RefusalError], None],
        on_request: Callable[[bool], None] = lambda _: None,  # told whether it is a write
    ) -> None:
        self.find_unit = find_unit
        self._on_refused_write, self._on_request = on_refused_write, on_request

    def respond(self, unit_id: int, request: bytes, read_only_peer: str | None = None) -> bytes:
        """The response to a request. `read_only_peer` is a client's address if it may not write."""
        function = request[0]
        self._on_request(function in _WRITES)
        try:
            if (unit := self.find_unit(unit_id)) is None:
                raise RefusalError(ExceptionCode.NO_SUCH_UNIT, "there is no such unit.")
            if function == READ_REGISTERS:
                return _read(unit, request)
            if function not in (WRITE_REGISTER, WRITE_REGISTERS):
                raise bad_function(f"function {function} is not served. Use 3, 6 or 16.")
            if read_only_peer:
                raise bad_function(f"{read_only_peer} may only read. Name it in --modbus-writers.")
            return _write(unit, request)
        except RefusalError as refusal:
            if function in _WRITES:
                self._on_refused_write(unit_id, refusal)
            return bytes((function | 0x80, refusal.code))
        except Exception:  # a fault of ours must not take the line down for every other unit
            log.exception("Modbus unit %d failed on the request %s.", unit_id, request.hex())
            return bytes((function | 0x80, ExceptionCode.DEVICE_FAILURE))


def _read(unit: Unit, request: bytes) -> bytes:
    address, count = _ADDRESS_AND_COUNT.unpack(request) if len(request) == 5 else (0, 0)
    if not 1 <= count <= MAX_READ_COUNT:
        raise bad_value(f"read 1 to {MAX_READ_COUNT} registers.")
    return bytes((READ_REGISTERS, 2 * count)) + unit.read(address, count)


def _write(unit: Unit, request: bytes) -> bytes:
    address, count = _ADDRESS_AND_COUNT.unpack_from(request) if len(request) >= 5 else (0, 0)
    if request[0] == WRITE_REGISTER:
        data, well_formed = request[3:], len(request) == 5
    else:
        data = request[6:]
        well_formed = 1 <= count <= MAX_WRITE_COUNT and len(data) == 2 * count == request[5]
    if not well_formed:
        raise bad_value("its count and its data do not agree.")
    unit.write(address, data)
    return request[:5]
