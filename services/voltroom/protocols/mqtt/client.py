"""Making a client for a broker, and what the broker's refusals mean."""

import asyncio
import logging
import secrets
import socket
from typing import Any

import aiomqtt
from aiomqtt.exceptions import MqttConnectError
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from voltroom.protocols.mqtt.address import BrokerAddress
from voltroom_simulator.base.errors import InputError

SESSION_EXPIRY_S = 7 * 86_400
"""How long a broker keeps an absent recorder's messages. A judgement: it covers a week away."""

_RECEIVE_MAXIMUM = 1000
"""The messages that a broker may send ahead of a session's acknowledgements.

A judgement: the recorder acknowledges only after a commit, so this bounds a commit's size.
"""

_NOT_AUTHORISED = (4, 5, 134, 135)
_UNSUPPORTED_VERSION = (1, 132)
"""A broker's codes for refusing a connection: those of MQTT 3.1.1, then those of MQTT 5."""

_HUNG_UP = "It hung up without an answer"

# The client library's own lines would repeat ours at every retry.
_library_log = logging.getLogger("voltroom.protocols.mqtt.client")
_library_log.setLevel(logging.CRITICAL)


class Client(aiomqtt.Client):
    """aiomqtt with fewer turns of the event loop to a message, which lockstep waits for."""

    async def next_message(self) -> aiomqtt.Message:
        """Wait for a message. Unlike `messages` it makes no task, and so misses a disconnection."""
        return await self._queue.get()

    async def lost(self) -> None:
        """Wait until the connection is lost, and then raise `MqttError`."""
        await asyncio.shield(self._disconnected)
        raise aiomqtt.MqttError("Disconnected")

    def _on_disconnect(self, *args: Any, **kwargs: Any) -> None:
        """Fail at once if the peer hangs up while connecting. aiomqtt would wait 10 s more."""
        if self._connected.done():
            super()._on_disconnect(*args, **kwargs)
        else:
            self._connected.set_exception(aiomqtt.MqttError(_HUNG_UP))
            self._connected.exception()  # seen, in case nobody waits for it any more

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        """A socket nearly always has room, so write first and ask the loop only for the rest."""

        def write() -> None:
            try:
                client.loop_write()
            except Exception as error:
                if not self._disconnected.done():
                    self._disconnected.set_exception(error)

        def watch_for_writable() -> None:
            # The other end may have hung up since, and the loop cannot watch a closed socket.
            if client.socket() is sock and client.want_write():
                self._loop.add_writer(sock.fileno(), write)

        def begin() -> None:
            if client.socket() is sock:
                write()
            watch_for_writable()

        if asyncio._get_running_loop() is self._loop:
            self._loop.call_soon(begin)
        else:  # it connects in a thread
            self._loop.call_soon_threadsafe(watch_for_writable)


def new_client(broker: BrokerAddress, name: str, **options: Any) -> Client:
    """A client that is not yet connected. `name` is its MQTT client id."""
    return Client(
        broker.host,
        broker.port,
        username=broker.user,
        password=broker.password,
        tls_context=broker.tls,
        identifier=name,
        keepalive=15,
        logger=_library_log,
        # Without this, a small message waits 40 ms for the last one's acknowledgement.
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        **options,
    )


async def session_options(broker: BrokerAddress) -> dict[str, Any]:
    """The options for a persistent session, after probing whether the broker speaks MQTT 5.

    Only MQTT 5 can ask a broker to forget a session that nobody comes back for.
    """
    version_5 = aiomqtt.ProtocolVersion.V5

    async def probe(**options: Any) -> None:
        async with new_client(broker, f"voltroom-{secrets.token_hex(4)}", **options):
            pass

    for is_reachable in (False, True):
        try:
            # Asked with no properties first, since those make amqtt hang instead of refusing.
            await probe(protocol=version_5)
            break
        except aiomqtt.MqttError as error:
            is_silent = str(error) in ("Operation timed out", _HUNG_UP)
            if _code_of(error) in _UNSUPPORTED_VERSION or (is_silent and is_reachable):
                return {"clean_session": False}
            if not is_silent:
                raise
        await probe()  # silence may just mean that the broker is away
    properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
    properties.SessionExpiryInterval, properties.ReceiveMaximum = SESSION_EXPIRY_S, _RECEIVE_MAXIMUM
    return {"protocol": version_5, "clean_start": False, "properties": properties}


def raise_if_permanent(broker: BrokerAddress, error: aiomqtt.MqttError) -> None:
    """Raise `InputError` for a failure that retrying cannot cure: the sign-in or a certificate."""
    if _code_of(error) in _NOT_AUTHORISED:
        raise InputError(
            f"the broker at {broker} refused the sign-in. "
            "Check VOLTROOM_MQTT_USER and VOLTROOM_MQTT_PASSWORD."
        )
    if "CERTIFICATE_VERIFY_FAILED" in str(error):
        raise InputError(
            f"the certificate of {broker} is not trusted: {error}. "
            "Name its authority's file in VOLTROOM_MQTT_CA."
        )


def _code_of(error: aiomqtt.MqttError) -> object:
    """The broker's reason for refusing a connection. Other errors count their codes otherwise."""
    code = error.rc if isinstance(error, MqttConnectError) else None
    return getattr(code, "value", code)
