"""The console as a service: a subscriber on one side, a web server on the other."""

import asyncio
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import uvicorn

from voltroom.console.app import make_app
from voltroom.console.feeders import Feeders
from voltroom.console.guard import Guard, host_names
from voltroom.console.recordings import Recordings
from voltroom.process.access import Accounts
from voltroom.process.health import Health
from voltroom.process.ports import listen, url_of
from voltroom.protocols.mqtt.address import BrokerAddress

_SEND_BUFFER_BYTES = 128_000
"""Left to grow, the kernel's buffer would hold minutes of old frames for a slow browser.

The size is a judgement between that lag and the throughput of a distant browser.
"""


class ConsoleService:
    """Follows the broker's feeders and serves the page. It takes its port when it is made."""

    def __init__(
        self,
        broker: BrokerAddress,
        feeder: str | None,
        host: str,
        port: int | None,
        data_dir: Path,
        only_that_feeder: bool,
    ) -> None:
        self._recordings = Recordings(data_dir)
        self._accounts = Accounts.from_environment()
        self._accounts.check_may_listen(host, "The console")
        self._feeders = Feeders(broker, feeder, only_that_feeder)
        self.link = self._feeders.link
        self.listener = listen(host, port, 8050, "--http-port")
        self.listener.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER_BYTES)
        self._names = host_names(self.listener.getsockname()[0])
        self.url = url_of(self.listener)

    def health(self) -> Health:
        metrics = {"feeders": len(self._feeders.names()), "browsers": self._feeders.streams}
        return self.link.health(metrics)

    async def serve(self, stop: asyncio.Event) -> None:
        app = make_app(self._feeders, self._recordings, stop)
        guarded = Guard(app, self._accounts, self._names)
        config = uvicorn.Config(
            guarded, log_config=None, lifespan="off", ws="none", timeout_graceful_shutdown=2
        )
        config.load()  # now, since its imports would hold up the first steps
        server = _EmbeddedServer(config)
        async with self.link.open(on_failure=stop):
            serving = asyncio.create_task(server.serve([self.listener]))
            serving.add_done_callback(lambda _: stop.set())
            await stop.wait()
            self._feeders.wake_all()
            await asyncio.sleep(0.1)  # for each browser's last frame
            server.shut_down()
            await serving


class _EmbeddedServer(uvicorn.Server):
    def shut_down(self) -> None:
        """Stop, and drop each browser that has stopped reading, as it would hold up the exit."""
        self.should_exit = True
        for connection in list(self.server_state.connections):
            if connection.transport.get_write_buffer_size():
                connection.transport.abort()

    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # the process decides in which order its services stop
