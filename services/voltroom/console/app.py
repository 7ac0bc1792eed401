"""The console's HTTP routes."""

import asyncio
from collections.abc import AsyncIterator, Callable, Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import orjson
from fastapi import FastAPI
from fastapi.responses import FileResponse, StreamingResponse
from fastapi.staticfiles import StaticFiles
from starlette.middleware.trustedhost import TrustedHostMiddleware

from voltroom.console.board import MAX_TREND_POINTS, Board, RunView

FRAME_S = 0.05
_HEARTBEAT_FRAMES = 20
_STATIC = Path(__file__).parent / "static"
_OWN_FILES_ONLY = {"Content-Security-Policy": "default-src 'self'; frame-ancestors 'self'"}


def make_app(
    boards: Mapping[str, Board],
    broker_is_up: Callable[[], bool],
    closing: asyncio.Event,
    allowed_hosts: list[str],
) -> FastAPI:
    app = FastAPI(docs_url=None, redoc_url=None, openapi_url=None)  # those pages need a CDN
    app.add_middleware(TrustedHostMiddleware, allowed_hosts=allowed_hosts)

    def feeders() -> list[str]:
        return sorted(name for name, board in boards.items() if board.run)

    @app.get("/")
    async def page() -> FileResponse:
        return FileResponse(_STATIC / "index.html", headers=_OWN_FILES_ONLY)

    @app.get("/api/feeders")
    async def list_feeders() -> dict[str, list[str]]:
        return {"feeders": feeders()}

    @app.get("/api/stream")
    async def stream(feeder: str | None = None) -> StreamingResponse:
        return StreamingResponse(frames(feeder), media_type="text/event-stream")

    async def frames(wanted: str | None) -> AsyncIterator[bytes]:
        """Each frame has what is new since the last, so a slow browser just gets fewer."""
        follower, quiet_frames, is_last = _Follower(), _HEARTBEAT_FRAMES, False
        yield b"retry: 1000\n\n"
        while not is_last:
            is_last = closing.is_set()
            live = (name for name in feeders() if boards[name].services.get("simulator") == "up")
            name = wanted or next(live, None) or next(iter(feeders()), "")
            board = boards.get(name) or Board()
            news = follower.news(board.run)
            quiet_frames = 0 if news else quiet_frames + 1
            if news or is_last or quiet_frames > _HEARTBEAT_FRAMES:
                quiet_frames = 0
                links = {"feeders": feeders(), "broker": broker_is_up(), "services": board.services}
                # A payload passed through as it came may hold line breaks, which end an event.
                line = orjson.dumps(news | links).translate(None, b"\r\n")
                yield b"data: " + line + b"\n\n"
            await asyncio.sleep(FRAME_S)

    app.mount("/static", StaticFiles(directory=_STATIC))
    app.mount("/uplot", StaticFiles(directory=_uplot_files()))
    return app


class _Follower:
    """How far one browser has got."""

    def __init__(self) -> None:
        self._run: RunView | None = None
        self._points = self._events = 0

    def news(self, run: RunView | None) -> dict[str, Any]:
        if run is None:
            return {}
        news: dict[str, Any] = {}
        if run is not self._run:
            self._run, self._points, self._events = run, 0, 0
            news |= {"model": run.model, "trend_limit": MAX_TREND_POINTS}
        if points := run.trend.since(self._points):
            news |= {"state": run.state, "trend": points}
        if events := run.events.since(self._events):
            news["events"] = events
        self._points, self._events = run.trend.total, run.events.total
        return news


def _uplot_files() -> Path:
    package = find_spec("uplot")
    assert package and package.origin, "uplot-python is a dependency"
    return Path(package.origin).parent / "static"
