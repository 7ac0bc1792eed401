"""The console's HTTP routes."""

import asyncio
from http import HTTPStatus
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any

from fastapi import FastAPI, Request, Response
from fastapi import Path as InPath
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, StreamingResponse
from fastapi.staticfiles import StaticFiles
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from voltroom.console import stream
from voltroom.console.feeders import Feeders, FeederStatus
from voltroom.console.guard import OPEN_PATH, refusal
from voltroom.console.recordings import Recordings
from voltroom.console.snapshot import as_json
from voltroom.messages.actions import MAX_UPLOAD_BYTES
from voltroom.messages.wire import json_object
from voltroom.recorder.journal import recorded_runs
from voltroom_controllers import registry
from voltroom_simulator.base.errors import InputError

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


def _json(fields: dict[str, Any]) -> Response:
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
