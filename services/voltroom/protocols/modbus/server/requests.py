"""Answers Modbus requests. TCP and RTU differ only in the frame around a request."""

import logging
from collections.abc import Callable, Mapping
from enum import IntEnum
from functools import partial
from struct import Struct
from typing import NamedTuple, Protocol

log = logging.getLogger(__name__)

READ_REGISTERS, WRITE_REGISTER, WRITE_REGISTERS = 3, 6, 16
WRITING_FUNCTIONS = (5, WRITE_REGISTER, 15, WRITE_REGISTERS, 22, 23)
MAX_READ_COUNT, MAX_WRITE_COUNT = 125, 123
"""The registers that fit in one request of functions 3 and 16, whose limit is 253 bytes."""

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


class Decoded(NamedTuple):
    """A point of a request or a response. Its value is None if it is "not implemented"."""

    address: int
    name: str  # with its model, such as "123.WMaxLimPct"
    value: float | str | None
    units: str = ""


class Outcome(NamedTuple):
    """What came of a write: a word for programs, and the reason in sentences."""

    status: str
    why: str = ""


APPLIED = Outcome("applied")


class Unit(Protocol):
    """The registers behind one unit id.

    No method may wait, so that no step can come between a request's registers.
    """

    kind: str  # "pv", "meter" or "feeder"
    id: str

    def read(self, address: int, count: int) -> bytes: ...

    def write(self, address: int, data: bytes, function: int) -> Outcome:
        """Apply the whole write, or raise `RefusalError` and change nothing."""

    def decode(self, address: int, data: bytes) -> list[Decoded]:
        """The points in the data of a request or a response."""


class Peer(NamedTuple):
    """A client: its address or serial line, and where it reached the server."""

    host: str
    name: str  # with its port, which tells two programs on one machine apart
    server: str
    may_write: bool


Observer = Callable[[Peer, int, Unit | None, bytes, bytes, Outcome | None], None]
"""It is given the client, the unit's id, the unit, the request, the response and the outcome.

A read that was answered has no outcome.
"""


class Responder:
    """Answers for the units of one port."""

    def __init__(
        self,
        units: Mapping[int, Callable[[], Unit]],
        delays_s: Mapping[int, float],
        observe: Observer,
    ) -> None:
        """`delays_s` has, by id, how long each slow unit's responses are held back."""
        self.units, self.delays_s, self._observe = units, delays_s, observe

    def respond(self, unit_id: int, request: bytes, peer: Peer) -> bytes:
        function, unit, outcome = request[0], None, None
        try:
            if unit_id not in self.units:
                raise RefusalError(ExceptionCode.NO_SUCH_UNIT, "there is no such unit.")
            unit = self.units[unit_id]()
            if function == READ_REGISTERS:
                response = _read(unit, request)
            elif function not in (WRITE_REGISTER, WRITE_REGISTERS):
                raise bad_function(f"function {function} is not served. Use 3, 6 or 16.")
            elif not peer.may_write:
                raise bad_function(f"{peer.host} may only read. Name it in --modbus-writers.")
            elif (written := written_by(request)) is None:
                raise bad_value("its count and its data do not agree.")
            else:
                outcome, response = unit.write(*written, function), request[:5]
        except RefusalError as refusal:
            outcome = Outcome("refused", str(refusal))
            response = bytes((function | 0x80, refusal.code))
        except Exception:  # a fault of ours must not take the line down for every other unit
            log.exception("Modbus unit %d failed on the request %s.", unit_id, request.hex())
            outcome = Outcome("refused", "Voltroom failed on it. Its log has the cause.")
            response = bytes((function | 0x80, ExceptionCode.DEVICE_FAILURE))
        self._observe(peer, unit_id, unit, request, response, outcome)
        return response


def address_and_count(request: bytes) -> tuple[int, int]:
    """The first register of a request and their number, or zeros if it is too short."""
    address, count = _ADDRESS_AND_COUNT.unpack_from(request) if len(request) >= 5 else (0, 0)
    return address, 1 if request[0] in (5, WRITE_REGISTER) else count


def written_by(request: bytes) -> tuple[int, bytes] | None:
    """The address and the data of a write, or None if it is not a well-formed write."""
    address, count = address_and_count(request)
    if request[0] == WRITE_REGISTER:
        return (address, request[3:]) if len(request) == 5 else None
    data = request[6:]
    is_whole = 1 <= count <= MAX_WRITE_COUNT and len(data) == 2 * count == request[5]
    return (address, data) if request[0] == WRITE_REGISTERS and is_whole else None


def _read(unit: Unit, request: bytes) -> bytes:
    address, count = _ADDRESS_AND_COUNT.unpack(request) if len(request) == 5 else (0, 0)
    if not 1 <= count <= MAX_READ_COUNT:
        raise bad_value(f"read 1 to {MAX_READ_COUNT} registers.")
    return bytes((READ_REGISTERS, 2 * count)) + unit.read(address, count)
