"""Modbus RTU on a serial line."""

import asyncio
import logging
import os
import threading
from collections.abc import Collection, Sequence
from contextlib import suppress

import serial  # type: ignore[import-untyped]
from pymodbus.framer import FramerRTU

from voltroom.protocols.modbus.address import SerialLine
from voltroom.protocols.modbus.server.requests import (
    WRITE_REGISTER,
    WRITE_REGISTERS,
    Peer,
    Responder,
)
from voltroom_simulator.base.errors import InputError

log = logging.getLogger(__name__)

BROADCAST = 0
SILENCE_S = 0.05
"""The pause that ends a frame.

It is far more than the standard's 3.5 characters, since a USB adapter delivers a frame in bursts. A
judgement: only a frame of unknown length has to wait for it.
"""

REOPEN_S = 1.0
"""How often a lost line is tried again. A judgement."""

_MAX_FRAME_BYTES = 264
"""A write of function 16 has 9 bytes around its data, whose byte count can say 255."""


def take_request(received: bytearray, silent: bool) -> bytes | None:
    """Remove and return the first frame with a right CRC, and whatever noise lies before it."""
    for start in range(len(received) - 3):
        function, rest = received[start + 1], len(received) - start
        if function in (15, WRITE_REGISTERS):
            size = 9 + received[start + 6] if rest > 6 else _MAX_FRAME_BYTES
        elif 1 <= function <= WRITE_REGISTER:
            size = 8
        else:  # of unknown length, so only silence ends it. Over 127 is another unit's answer.
            size = rest if silent and function < 128 else _MAX_FRAME_BYTES + rest
        frame = bytes(received[start : start + size])
        if size <= rest and _with_crc(frame[:-2]) == frame:
            del received[: start + size]
            return frame[:-2]
        if size > rest and start == 0 and not silent and function in (15, WRITE_REGISTERS):
            return None  # its data may look like a frame
    del received[: len(received) if silent else -_MAX_FRAME_BYTES]
    return None


def _with_crc(frame: bytes) -> bytes:
    return frame + FramerRTU.compute_CRC(frame).to_bytes(2, "big")


class RtuServer:
    """Serves the first port's units on a serial line, which it opens when it is made.

    A thread reads the line, and the event loop answers.
    """

    def __init__(
        self,
        line: SerialLine,
        responder: Responder,
        unit_ids: Collection[int],
        inverter_ids: Sequence[int],
    ) -> None:
        """It answers only at `unit_ids`, since the line may have other devices."""
        self.line, self._responder = line, responder
        self._unit_ids, self._inverter_ids = unit_ids, inverter_ids
        self._peer = Peer(line.device, "the serial line", line.device, may_write=True)
        try:
            self.port = serial.Serial(
                line.device,
                line.baud,
                parity=line.parity,
                stopbits=line.stop_bits,
                timeout=max(SILENCE_S, 44 / line.baud),
                write_timeout=1 + _MAX_FRAME_BYTES * 11 / line.baud,
                exclusive=True,
            )
        except (OSError, ValueError) as error:
            number = getattr(error, "errno", None)
            reason = os.strerror(number) if number else "it is not a serial port"
            raise InputError(f"--modbus-serial: cannot open {line.device}: {reason}.") from None

    async def serve(self, stop: asyncio.Event) -> None:
        stopping = threading.Event()
        loop = asyncio.get_running_loop()
        listening = asyncio.create_task(asyncio.to_thread(self._listen, loop, stopping))
        try:
            await stop.wait()
        finally:
            stopping.set()
            await listening

    def _listen(self, loop: asyncio.AbstractEventLoop, stopping: threading.Event) -> None:
        received = bytearray()
        while not stopping.is_set():
            try:
                data = self.port.read(max(self.port.in_waiting, 1))
                received += data
                while request := take_request(received, silent=not data):
                    responding = asyncio.run_coroutine_threadsafe(self._respond(request), loop)
                    if response := responding.result():
                        self.port.write(response)
            except OSError as error:
                log.warning("Lost %s: %s. It will be opened again.", self.line.device, error)
                self.port.close()
                while not self.port.is_open and not stopping.wait(REOPEN_S):
                    with suppress(OSError):
                        self.port.open()

    async def _respond(self, frame: bytes) -> bytes | None:
        unit_id, request = frame[0], frame[1:]
        if unit_id == BROADCAST and request[0] in (WRITE_REGISTER, WRITE_REGISTERS):
            for inverter_id in self._inverter_ids:
                self._responder.respond(inverter_id, request, self._peer)
        if unit_id not in self._unit_ids:
            return None
        response = self._responder.respond(unit_id, request, self._peer)
        await asyncio.sleep(self._responder.delays_s.get(unit_id, 0))
        return _with_crc(bytes((unit_id,)) + response)
