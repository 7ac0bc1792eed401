"""The console as a service: the web server and its routes, in front of the broker's feeders."""

import asyncio
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import uvicorn
from fastapi import FastAPI, Request, Response
from fastapi import Path as InPath
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, StreamingResponse
from fastapi.staticfiles import StaticFiles
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from voltroom.console import stream
from voltroom.console.feeders import Feeders, FeederStatus
from voltroom.console.guard import OPEN_PATH, Guard, host_names, refusal
from voltroom.console.recordings import Recordings
from voltroom.console.snapshot import as_json
from voltroom.messages.actions import MAX_UPLOAD_BYTES
from voltroom.messages.wire import Json, json_object
from voltroom.process.access import Accounts
from voltroom.process.health import Health
from voltroom.process.ports import listen, url_of
from voltroom.protocols.mqtt.address import BrokerAddress
from voltroom.recorder.journal import recorded_runs
from voltroom_controllers import registry
from voltroom_simulator.base.errors import InputError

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


MAX_ACTION_BYTES = 65_536
MAX_STREAMS = 200
"""Bounds on the size of an action and the number of browsers. Judgements, far above normal use."""

_STATIC = Path(__file__).parent / "static"


def make_app(feeders: Feeders, recordings: Recordings, closing: asyncio.Event) -> FastAPI:
    """The routes of the page and its API. Setting `closing` ends every stream."""
    app = FastAPI(docs_url=None, redoc_url=None, openapi_url=None)  # those pages need a CDN
    for kind in (InputError, RequestValidationError, HTTPException, ClientDisconnect):
        app.add_exception_handler(kind, _refuse)

    @app.get("/")
    async def page() -> FileResponse:
        return FileResponse(_STATIC / "index.html")

    @app.get(OPEN_PATH)
    async def health() -> Response:
        return _json({"broker": feeders.is_connected})

    @app.get("/api/stream")
    async def follow(request: Request, feeder: str | None = None) -> Response:
        if feeders.streams >= MAX_STREAMS:
            raise HTTPException(503, f"{MAX_STREAMS} browsers are connected already.")
        session = {
            "role": request.scope["role"],
            "controllers": registry.NAMES,
            "max_upload_bytes": MAX_UPLOAD_BYTES,
        }
        frames = stream.frames(feeders, feeder, session, closing)
        unbuffered = {"X-Accel-Buffering": "no"}  # behind nginx
        return StreamingResponse(frames, headers=unbuffered, media_type="text/event-stream")

    @app.get("/api/feeders")
    async def overview() -> Response:
        known = (feeders.by_name[name] for name in feeders.names())
        listed = [feeder.overview() for feeder in sorted(known, key=FeederStatus.rank)]
        return _json({"feeders": listed, "broker": feeders.is_connected})

    @app.get("/api/feeders/{name}")
    async def one_feeder(name: str) -> Response:
        return _json(stream.Subscriber().changes(feeders.find(name)[0]))

    @app.post("/api/feeders/{name}/actions")
    async def act(name: str, request: Request) -> Response:
        return _json(await feeders.act(name, json_object(await _body(request, MAX_ACTION_BYTES))))

    @app.post("/api/feeders/{name}/irradiance")
    async def upload(name: str, request: Request) -> Response:
        action = {**request.query_params, "do": "irradiance"}
        return _json(await feeders.act(name, action, await _body(request, MAX_UPLOAD_BYTES)))

    @app.get("/api/runs")
    def runs() -> Response:
        return _json({"runs": recorded_runs(recordings.data_dir)})

    @app.get("/api/runs/{run}")
    def one_run(run: str) -> Response:
        return _json(recordings.overview(run))

    @app.get("/api/runs/{run}/steps/{step}")
    def one_step(
        run: str, step: Annotated[int, InPath(ge=0, lt=2**62)], model_step: int | None = None
    ) -> Response:
        return _json(recordings.step(run, step, model_step))

    app.mount("/static", StaticFiles(directory=_STATIC))
    app.mount("/uplot", StaticFiles(directory=_uplot_files()))
    return app


def _json(fields: Json) -> Response:
    return Response(as_json(fields), media_type="application/json")


async def _body(request: Request, limit: int) -> bytes:
    """Read a request's body, and refuse it as soon as it is over the limit."""
    too_large = HTTPException(413, f"The limit for this request is {limit:,} bytes.")
    if int(request.headers.get("content-length", 0)) > limit:
        raise too_large
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > limit:
            raise too_large
    return bytes(body)


async def _refuse(_: Request, error: Exception) -> Response:
    """Turn an error into the API's JSON refusal."""
    if isinstance(error, HTTPException):
        is_phrase = error.detail == HTTPStatus(error.status_code).phrase  # such as "Not Found"
        return refusal(error.status_code, f"{error.detail}." if is_phrase else error.detail)
    if isinstance(error, RequestValidationError):
        fault = error.errors()[0]
        return refusal(400, f"Refused: {fault['loc'][-1]}: {fault['msg']}.")
    return refusal(400, f"Refused: {error}")


def _uplot_files() -> Path:
    package = find_spec("uplot")
    assert package and package.origin, "uplot-python is a dependency"
    return Path(package.origin).parent / "static"
