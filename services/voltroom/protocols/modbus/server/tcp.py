"""Modbus TCP framing.

pymodbus's server is not used: its hook is not given the client's address, on which the right to
write depends, and it needs every unit's registers before it starts.
"""

import asyncio
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from ipaddress import IPv6Address, ip_address, ip_network
from struct import Struct
from typing import cast

from voltroom.process.ports import url_host
from voltroom.protocols.modbus.server.requests import Peer, Responder
from voltroom_simulator.base.errors import InputError

_HEADER = Struct(">HHHB")  # transaction, protocol, bytes that follow, unit
_MAX_LENGTH = 260
"""A little more than the standard's 254, so that too long a write gets an exception response."""

_REQUESTS_PER_TURN = 32
"""Requests answered before the event loop gets a turn. A judgement of throughput against lag."""


class Writers:
    """The clients that may write: loopback, and the addresses or networks in a list.

    Modbus has no authentication, so a client's address is all there is to go by.
    """

    def __init__(self, listed: str | None) -> None:
        self.networks = []
        for entry in (listed or "").replace(",", " ").split():
            try:
                self.networks.append(ip_network(entry, strict=False))
            except ValueError:
                raise InputError(
                    f'--modbus-writers: "{entry}" is not an address or a network. '
                    "Write them as 192.168.1.20,10.0.0.0/24."
                ) from None

    def include(self, peer: str) -> bool:
        address = ip_address(peer.partition("%")[0])
        if isinstance(address, IPv6Address) and address.ipv4_mapped:
            address = address.ipv4_mapped
        return address.is_loopback or any(address in network for network in self.networks)


@asynccontextmanager
async def serving_tcp(
    listener: socket.socket, responder: Responder, writers: Writers
) -> AsyncIterator[None]:
    """Accept clients during the block, and drop them at its end."""
    # A server only answers, so it would never learn that a controller has lost its power.
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)  # connections inherit it
    clients: set[asyncio.Transport] = set()
    server = await asyncio.get_running_loop().create_server(
        lambda: _Client(responder, writers, clients), sock=listener, backlog=256
    )
    try:
        yield
    finally:
        server.close()
        for client in list(clients):
            client.abort()
        await asyncio.sleep(0)  # the sockets close on the loop's next turn


class _Client(asyncio.Protocol):
    """One client's connection. It stops reading while the client does not read the responses."""

    def __init__(
        self, responder: Responder, writers: Writers, clients: set[asyncio.Transport]
    ) -> None:
        self._responder, self._writers, self._clients = responder, writers, clients
        self._received = bytearray()
        self._can_write, self._is_delayed = True, False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._clients.add(self._transport)
        peer = transport.get_extra_info("peername")  # None if it has already gone
        own = transport.get_extra_info("sockname")
        self._peer = Peer("a client", "a client", "", may_write=False)
        if peer and own:
            name, server = (f"{url_host(each[0])}:{each[1]}" for each in (peer, own))
            self._peer = Peer(peer[0], name, server, self._writers.include(peer[0]))

    def connection_lost(self, _: Exception | None) -> None:
        self._clients.discard(self._transport)

    def data_received(self, data: bytes) -> None:
        self._received += data
        self._serve_requests()

    def pause_writing(self) -> None:
        self._can_write = False

    def resume_writing(self) -> None:
        self._can_write = True
        self._serve_requests()

    def _serve_requests(self) -> None:
        """Answer a few requests, then yield: a client that floods must not make a step late."""
        received, transport = self._received, self._transport
        for _ in range(_REQUESTS_PER_TURN):
            if transport.is_closing():
                return
            if self._is_delayed or not self._can_write:
                transport.pause_reading()
                return
            if len(received) < _HEADER.size:
                transport.resume_reading()
                return
            transaction, protocol, length, unit_id = _HEADER.unpack_from(received)
            if protocol or not 2 <= length <= _MAX_LENGTH:  # not Modbus, or the framing is lost
                transport.close()
                return
            if len(received) < 6 + length:
                transport.resume_reading()
                return
            request = bytes(received[_HEADER.size : 6 + length])
            del received[: 6 + length]
            response = self._responder.respond(unit_id, request, self._peer)
            frame = _HEADER.pack(transaction, 0, len(response) + 1, unit_id) + response
            if delay_s := self._responder.delays_s.get(unit_id):
                self._is_delayed = True
                asyncio.get_running_loop().call_later(delay_s, self._send_delayed, frame)
            else:
                transport.write(frame)
        transport.pause_reading()
        asyncio.get_running_loop().call_soon(self._serve_requests)

    def _send_delayed(self, frame: bytes) -> None:
        """Send a slow unit's response. The client's later requests have waited for it."""
        self._is_delayed = False
        if not self._transport.is_closing():
            self._transport.write(frame)
            self._serve_requests()
