"""The checks that every request passes first: its Host, its Origin and its password."""

import base64
import os
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from voltroom.process.access import Accounts, Role, is_loopback

OPEN_PATH = "/healthz"
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


def host_names(address: str) -> set[str] | None:
    """The names that the console answers to, or None for any.

    On loopback, any other is one that a hostile page has pointed at this machine. Off loopback
    there is a password, and a browser does not give it to another name.
    """
    given = os.getenv("VOLTROOM_HTTP_NAMES", "").lower().replace(",", " ").split()
    if given or is_loopback(address):
        return {"localhost", "127.0.0.1", "::1", address, *given}
    return None


def refusal(status: int, reason: str, headers: dict[str, str] | None = None) -> Response:
    """An error response in the API's form."""
    return JSONResponse({"error": reason}, status, headers)


class Guard:
    """ASGI middleware that refuses a request, or passes it on with its `role` in the scope."""

    def __init__(self, app: ASGIApp, accounts: Accounts, names: set[str] | None) -> None:
        self._app, self._accounts, self._names = app, accounts, names

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        await (self._refusal(scope) or self._app)(scope, receive, send_with_headers)

    def _refusal(self, scope: Scope) -> Response | None:
        headers, only_reads = Headers(scope=scope), scope["method"] in ("GET", "HEAD")
        host = headers.get("host", "").lower()
        if self._names is not None and _name_in(host) not in self._names:
            return refusal(400, "The console has another name. See VOLTROOM_HTTP_NAMES.")
        origin = headers.get("origin")
        from_elsewhere = headers.get("sec-fetch-site", "none") not in ("none", "same-origin")
        if (origin and origin.lower().partition("://")[2] != host) or (
            from_elsewhere and not only_reads
        ):
            return refusal(403, "The request comes from another site's page.")
        if scope["path"] == OPEN_PATH:
            return None
        role = scope["role"] = self._role(headers.get("authorization", ""))
        if role is None:
            challenge = {"WWW-Authenticate": 'Basic realm="Voltroom", charset="UTF-8"'}
            return refusal(401, 'Sign in as "viewer" or "operator".', challenge)
        if role != "operator" and not only_reads:
            return refusal(403, 'A viewer cannot act. Sign in as "operator".')
        return None

    def _role(self, authorization: str) -> Role | None:
        scheme, _, encoded = authorization.partition(" ")
        try:
            given = base64.b64decode(encoded).decode() if scheme.lower() == "basic" else ""
        except ValueError:
            given = ""
        user, _, password = given.partition(":")
        return self._accounts.role_of(user, password)


def _name_in(host: str) -> str | None:
    try:
        return urlsplit(f"//{host}").hostname
    except ValueError:
        return None
