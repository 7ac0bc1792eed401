"""`/healthz` and `/metrics`. They are answered by the services' own loop, so a hung one is silent.

A web framework would add its imports to the start of every service, for two fixed answers.
"""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from http import HTTPStatus

from voltroom.messages.wire import encode
from voltroom.process.lifetime import Serve
from voltroom.process.ports import listen, url_of
from voltroom.process.vitals import Vitals

DEFAULT_PORTS = {"run": 9450, "simulate": 9451, "control": 9452, "record": 9453, "console": 9454}
_MOST_REQUEST_BYTES = 16_384
_MOST_CLIENTS = 50
_REQUEST_WITHIN_S = 5.0
_JSON, _PROMETHEUS = "application/json", "text/plain; version=0.0.4; charset=utf-8"


class Monitor:
    """Takes its port when made."""

    def __init__(
        self, command: str, host: str, port: int | None, services: Sequence[Callable[[], Vitals]]
    ) -> None:
        self._listener = listen(host, port, DEFAULT_PORTS[command], "--metrics-port")
        self._services, self._clients = services, 0
        self.address = f"{url_of(self._listener)}healthz  and /metrics"

    def beside(self, serve: Serve) -> Serve:
        async def serve_both(stop: asyncio.Event) -> None:
            server = await asyncio.start_server(
                self._converse, sock=self._listener, limit=_MOST_REQUEST_BYTES
            )
            with closing(server):
                await serve(stop)

        return serve_both

    async def _converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        hang_ups = OSError, EOFError, asyncio.LimitOverrunError, asyncio.CancelledError
        self._clients += 1
        try:
            with closing(writer), suppress(*hang_ups):
                if self._clients > _MOST_CLIENTS:
                    return
                async with asyncio.timeout(_REQUEST_WITHIN_S):
                    method, _, rest = (await reader.readuntil(b"\r\n\r\n")).partition(b" ")
                status, kind, body = await self._answer(method, rest.partition(b" ")[0])
                head = (
                    f"HTTP/1.1 {status.value} {status.phrase}\r\nContent-Type: {kind}\r\n"
                    f"Content-Length: {len(body)}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n"
                )
                writer.write(head.encode() + (b"" if method == b"HEAD" else body))
        finally:
            self._clients -= 1

    async def _answer(self, method: bytes, target: bytes) -> tuple[HTTPStatus, str, bytes]:
        path = target.partition(b"?")[0]
        if method not in (b"GET", b"HEAD"):
            return HTTPStatus.METHOD_NOT_ALLOWED, _JSON, encode({"error": "Use GET."})
        if path not in (b"/healthz", b"/metrics"):
            return HTTPStatus.NOT_FOUND, _JSON, encode({"error": "Ask for /healthz or /metrics."})
        services = [read() for read in self._services]
        if path == b"/metrics":
            return HTTPStatus.OK, _PROMETHEUS, await asyncio.to_thread(_metrics, services)
        faults = {each.service: each.faults for each in services}
        is_healthy = not any(faults.values())
        status = HTTPStatus.OK if is_healthy else HTTPStatus.SERVICE_UNAVAILABLE
        return status, _JSON, encode({"healthy": is_healthy, "faults": faults})


def _metrics(services: Sequence[Vitals]) -> bytes:
    from voltroom.process.exposition import exposition  # only once somebody asks

    return exposition(services)
