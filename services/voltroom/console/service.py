"""The console as a service: a subscriber on one side, a web server on the other."""

import asyncio
import ipaddress
import logging
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

import uvicorn

from voltroom.console.app import make_app
from voltroom.console.board import Board
from voltroom.mqtt.address import BrokerAddress
from voltroom.mqtt.link import Link, Message
from voltroom.ports import listen
from voltroom_simulator.errors import InputError

log = logging.getLogger(__name__)


class ConsoleService:
    def __init__(
        self, broker: BrokerAddress, feeder: str | None, host: str, port: int | None
    ) -> None:
        kinds = ["model", "state", "events", "status/+"]
        self.link = Link(broker, "console", feeder, kinds, self._on_message)
        self._boards: dict[str, Board] = defaultdict(Board)
        self.listener = listen(host, port, 8050, "--http-port")
        address, port = self.listener.getsockname()[:2]
        in_a_url = f"[{address}]" if ":" in address else address
        self.url = f"http://{in_a_url}:{port}/"
        # On loopback, refuse other host names, which a hostile page could point at this machine.
        is_local = ipaddress.ip_address(address).is_loopback
        self._allowed_hosts = ["localhost", in_a_url] if is_local else ["*"]

    async def serve(self, stop: asyncio.Event) -> None:
        app = make_app(self._boards, self.link.connected.is_set, stop, self._allowed_hosts)
        config = uvicorn.Config(
            app, log_config=None, lifespan="off", ws="none", timeout_graceful_shutdown=2
        )
        config.load()  # now, since its imports would hold up the first steps
        server = _EmbeddedServer(config)
        async with self.link.open(on_failure=stop):
            serving = asyncio.create_task(server.serve([self.listener]))
            serving.add_done_callback(lambda _: stop.set())
            await stop.wait()
            server.should_exit = True
            await serving

    def _on_message(self, message: Message) -> None:
        try:
            self._boards[message.feeder].take(message)
        except InputError as error:
            log.warning("Not shown, from %s/%s: %s", message.feeder, message.kind, error)
        else:
            if message.kind == "model":
                self.link.announce_to(message.feeder)


class _EmbeddedServer(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # the process decides in which order its services stop
