"""One Modbus request in, its response out. TCP and RTU differ only in the frame around these."""

import logging
from collections.abc import Callable
from enum import IntEnum
from struct import Struct
from typing import Protocol

log = logging.getLogger(__name__)

READ_REGISTERS, WRITE_REGISTER, WRITE_REGISTERS = 3, 6, 16
MOST_READ, MOST_WRITTEN = 125, 123

_ADDRESS_AND_COUNT = Struct(">xHH")


class ExceptionCode(IntEnum):
    ILLEGAL_FUNCTION = 1
    ILLEGAL_ADDRESS = 2
    ILLEGAL_VALUE = 3
    DEVICE_FAILURE = 4
    NO_SUCH_UNIT = 11  # "gateway target device failed to respond"


class RefusalError(Exception):
    def __init__(self, code: ExceptionCode, reason: str) -> None:
        super().__init__(reason)
        self.code = code


class Unit(Protocol):
    """Neither method may wait, so that no step can come between a request's registers."""

    def read(self, address: int, count: int) -> bytes: ...

    def write(self, address: int, data: bytes) -> None:
        """Take all of it, or raise `RefusalError` and change nothing."""


class Responder:
    """Answers for the units of one port."""

    def __init__(
        self,
        find_unit: Callable[[int], Unit | None],
        on_refused_write: Callable[[int, RefusalError], None],
    ) -> None:
        self.find_unit = find_unit
        self._on_refused_write = on_refused_write

    def respond(self, unit_id: int, request: bytes, read_only_peer: str | None = None) -> bytes:
        """`read_only_peer` is the client's address, if it may not write."""
        function = request[0]
        try:
            if (unit := self.find_unit(unit_id)) is None:
                raise RefusalError(ExceptionCode.NO_SUCH_UNIT, "there is no such unit.")
            if function == READ_REGISTERS:
                return _read(unit, request)
            if function not in (WRITE_REGISTER, WRITE_REGISTERS):
                reason = f"function {function} is not served. Use 3, 6 or 16."
                raise RefusalError(ExceptionCode.ILLEGAL_FUNCTION, reason)
            if read_only_peer:
                reason = f"{read_only_peer} may only read. Name it in --modbus-writers."
                raise RefusalError(ExceptionCode.ILLEGAL_FUNCTION, reason)
            return _write(unit, request)
        except RefusalError as refusal:
            if function in (5, WRITE_REGISTER, 15, WRITE_REGISTERS, 22, 23):
                self._on_refused_write(unit_id, refusal)
            return bytes((function | 0x80, refusal.code))
        except Exception:  # a fault of ours must not take the line down for every other unit
            log.exception("Modbus unit %d failed on the request %s.", unit_id, request.hex())
            return bytes((function | 0x80, ExceptionCode.DEVICE_FAILURE))


def _read(unit: Unit, request: bytes) -> bytes:
    address, count = _ADDRESS_AND_COUNT.unpack(request) if len(request) == 5 else (0, 0)
    if not 1 <= count <= MOST_READ:
        raise RefusalError(ExceptionCode.ILLEGAL_VALUE, f"read 1 to {MOST_READ} registers.")
    return bytes((READ_REGISTERS, 2 * count)) + unit.read(address, count)


def _write(unit: Unit, request: bytes) -> bytes:
    address, count = _ADDRESS_AND_COUNT.unpack_from(request) if len(request) >= 5 else (0, 0)
    if request[0] == WRITE_REGISTER:
        data, well_formed = request[3:], len(request) == 5
    else:
        data = request[6:]
        well_formed = 1 <= count <= MOST_WRITTEN and len(data) == 2 * count == request[5]
    if not well_formed:
        raise RefusalError(ExceptionCode.ILLEGAL_VALUE, "its count and its data do not agree.")
    unit.write(address, data)
    return request[:5]
