"""What a client's bytes pass before the embedded broker sees them: sign-in, role and size.

amqtt's own check of a password comes after it has closed any session with the same client id,
and it reads a packet of any size.
"""

import asyncio
import io

from amqtt.adapters import BufferReader, ReaderAdapter
from amqtt.errors import AMQTTError, MQTTError, NoDataError
from amqtt.mqtt.connect import ConnectPacket

from voltroom.process.access import Accounts

MAX_PACKET_BYTES = 32_000_000
_MAX_CONNECT_BYTES = 65_536
_SIGN_IN_WITHIN_S = 30.0
_CONNECT, _PUBLISH, _PUBACK = 1, 3, 4
_NOT_AUTHORISED = b"\x20\x02\x00\x05"


class Gate(ReaderAdapter):  # type: ignore[misc]
    """Hands on whole packets. At one that is not allowed, the stream ends."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer
        self._packet, self._header = io.BytesIO(), b""
        self._may_publish = self._is_shut = False

    async def admit(self, accounts: Accounts) -> bool:
        try:
            async with asyncio.timeout(_SIGN_IN_WITHIN_S):
                packet = await self._next_packet(_MAX_CONNECT_BYTES)
            if packet[0] >> 4 != _CONNECT:
                return False
            connect = await ConnectPacket.from_stream(BufferReader(packet))
        except (OSError, EOFError, ValueError, AMQTTError, MQTTError, NoDataError):
            return False
        role = accounts.role_of(connect.username, connect.password)
        self._may_publish = role == "operator"
        if role is None or (connect.will_flag and not self._may_publish):  # a will is published
            self._writer.write(_NOT_AUTHORISED)
            return False
        self._packet = io.BytesIO(packet)
        return True

    async def read(self, n: int = -1) -> bytes:
        if (data := self._packet.read(n)) or n == 0:
            return data
        packet = await self._next_packet(MAX_PACKET_BYTES)
        while packet[0] >> 4 == _PUBACK:  # nothing waits for one: see `broker._publish`
            packet = await self._next_packet(MAX_PACKET_BYTES)
        if packet[0] >> 4 == _PUBLISH and not self._may_publish:
            raise self._shut()
        self._packet = io.BytesIO(packet)
        return self._packet.read(n)

    def feed_eof(self) -> None:
        self._reader.feed_eof()

    async def _next_packet(self, limit: int) -> bytes:
        if self._is_shut:
            raise self._shut()
        # Kept between calls, as amqtt cancels a read at each keep-alive interval and reads on.
        self._header = self._header or await self._reader.readexactly(2)
        while self._header[-1] & 0x80 and len(self._header) < 5:
            self._header += await self._reader.readexactly(1)
        header = self._header
        size = sum((byte & 0x7F) << 7 * place for place, byte in enumerate(header[1:]))
        if size > limit or header[-1] & 0x80:
            raise self._shut()
        body, self._header = await self._reader.readexactly(size), b""
        return header + body

    def _shut(self) -> ConnectionResetError:
        self._is_shut = True
        self._writer.close()
        return ConnectionResetError()
