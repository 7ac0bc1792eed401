"""An InfluxDB server of any version, and what its answers mean."""

import random
import re
import time
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import Any, NamedTuple
from urllib.parse import urlencode

import orjson
import urllib3

from voltroom.recorder.influx.settings import InfluxSettings, reason_in
from voltroom_simulator.base.errors import InputError

WRITE_TIMEOUT_S = 30.0
CHECK_TIMEOUT_S = 2.0
"""Judgements: a write may wait for a busy server, but the first check holds up a run's start."""

MAX_RETRY_AFTER_S = 3600.0
"""The longest `Retry-After` that is obeyed, so that a wrong one cannot stop shipping for good."""

FIRST_BACKOFF_S = 0.25
LONGEST_BACKOFF_S = 10.0
"""The range of pauses between retries. Judgements of quick recovery against needless requests."""

_FIRST_WITH_V2_API = (1, 8)
_BAD_DATA = (400, 413, 422)


class UnavailableError(Exception):
    """The server is away or busy. The same write may succeed later."""

    def __init__(self, message: str, retry_after_s: float | None = None) -> None:
        super().__init__(message)
        self.is_busy = retry_after_s is not None  # as against not there at all
        self.retry_after_s = retry_after_s or 0.0


class RefusedError(InputError):
    """The settings are wrong. No write will succeed until someone corrects them."""


class RejectedError(Exception):
    """The server will never take these lines."""


class Backoff:
    """Exponential backoff with jitter, for retrying a server."""

    def __init__(self) -> None:
        self._ceiling_s = FIRST_BACKOFF_S

    def next_s(self, retry_after_s: float = 0.0) -> float:
        """The next pause: twice the last, and never less than the server asked for."""
        # The jitter keeps several recorders from returning at the same moment.
        wait_s = self._ceiling_s * random.uniform(0.75, 1.0)
        self._ceiling_s = min(2 * self._ceiling_s, LONGEST_BACKOFF_S)
        return max(wait_s, retry_after_s)


class _Response(NamedTuple):
    status: int
    text: str = ""
    retry_after: str | None = None
    version: str = ""


class Server:
    """Writes line protocol to InfluxDB, and creates the bucket if it is missing."""

    def __init__(self, settings: InfluxSettings) -> None:
        self.settings, self._name = settings, f"InfluxDB at {settings.url}"
        self._http = urllib3.PoolManager(retries=False)
        self._is_checked = self._is_version_1 = False
        self._client: Any = None  # influxdb-client's, unless the server has only /write

    def check(self, timeout_s: float = CHECK_TIMEOUT_S) -> None:
        """Learn the version, and try the sign-in and the bucket with a write of nothing."""
        ping = self._request("GET", "/ping", timeout_s)
        number = re.match(r"v?(\d+)\.(\d+)", ping.version)
        version = (int(number[1]), int(number[2])) if number else None
        self._is_version_1 = version is not None and version[0] == 1
        if version and version < _FIRST_WITH_V2_API:
            self._client = None
        elif self._client is None:
            self._client = self._v2_client()
        with suppress(RejectedError):  # some versions object to an empty write
            self._write(b"", timeout_s)
        self._is_checked = True

    def write(self, lines: bytes) -> None:
        """Write lines. Raises `UnavailableError`, `RefusedError` or `RejectedError`."""
        if not self._is_checked:
            self.check(WRITE_TIMEOUT_S)
        try:
            self._write(lines, WRITE_TIMEOUT_S)
        except (UnavailableError, RefusedError):
            self._is_checked = False  # it may come back as another version
            raise

    def _write(self, lines: bytes, timeout_s: float) -> None:
        response = self._post(lines, timeout_s)
        if response.status == 404 and re.search("database|bucket", response.text):
            self._create_bucket(timeout_s)
            response = self._post(lines, timeout_s)
        if response.status == 413 and (cut := _middle_line_end(lines)):
            self._write(lines[:cut], timeout_s)
            self._write(lines[cut:], timeout_s)
        elif not 200 <= response.status < 300:
            raise self._failure(response)

    def _post(self, lines: bytes, timeout_s: float) -> _Response:
        if self._client is None:
            path = "/write?" + urlencode({"db": self.settings.bucket, "precision": "ns"})
            return self._request("POST", path, timeout_s, lines)
        from influxdb_client import WriteService

        return self._through_client(
            lambda: WriteService(self._client.api_client).post_write(
                self.settings.org,
                self.settings.bucket,
                lines,
                precision="ns",
                content_type="text/plain; charset=utf-8",
                _request_timeout=int(timeout_s * 1000),
            )
        )

    def _create_bucket(self, timeout_s: float) -> None:
        bucket = self.settings.bucket
        if self._is_version_1:
            quoted = bucket.replace("\\", "\\\\").replace('"', '\\"')
            path = "/query?" + urlencode({"q": f'CREATE DATABASE "{quoted}"'})
            response = self._request("POST", path, timeout_s)
        else:
            create = self._client.buckets_api().create_bucket
            response = self._through_client(lambda: create(bucket_name=bucket))
        if _is_transient(response.status):
            raise self._failure(response)
        if response.status >= 300 and "already exists" not in response.text:
            raise RefusedError(
                f'{self._name} has no bucket or database "{bucket}", and would not create it '
                f"({self._describe(response)}). Create it, or set VOLTROOM_INFLUX_BUCKET."
            )

    def _failure(self, response: _Response) -> Exception:
        where, detail = self._name, self._describe(response)
        if _is_transient(response.status):
            return UnavailableError(f"{where} answers {detail}", _seconds(response.retry_after))
        if response.status in (401, 403):
            names = "_USER and VOLTROOM_INFLUX_PASSWORD" if self._is_version_1 else "_TOKEN"
            return RefusedError(
                f'{where} refused the sign-in to "{self.settings.bucket}" ({detail}). '
                f"Check VOLTROOM_INFLUX{names}."
            )
        if response.status in (400, 404) and re.match("organi[sz]ation", response.text):
            return RefusedError(f"{where} answers {detail}. Check VOLTROOM_INFLUX_ORG.")
        if response.status in _BAD_DATA:
            return RejectedError(detail)
        return RefusedError(f"{where} takes no writes ({detail}). Check --influx.")

    def _describe(self, response: _Response) -> str:
        text = response.text
        for secret in (self.settings.token, self.settings.password):
            text = text.replace(secret, "…") if secret else text
        return " ".join([str(response.status), *text[:300].split()])

    def _v2_client(self) -> Any:
        from influxdb_client import InfluxDBClient

        settings = self.settings
        # Version 1.8 takes its user and password in a token's place.
        token = settings.token or (settings.user and f"{settings.user}:{settings.password or ''}")
        return InfluxDBClient(settings.url, token, org=settings.org, timeout=10_000)

    def _through_client(self, call: Any) -> _Response:
        from influxdb_client.client.exceptions import InfluxDBError

        try:
            call()
        except InfluxDBError as error:
            status = getattr(error, "status", 404)  # it has none if the organisation is unknown
            if not status:
                raise self._unreachable(error.reason) from None
            body = getattr(error, "body", None) or error.message or ""
            return _Response(status, _message_in(body), error.retry_after)
        except (urllib3.exceptions.HTTPError, OSError) as error:
            raise self._unreachable(error) from None
        return _Response(204)

    def _request(self, method: str, path: str, timeout_s: float, body: bytes = b"") -> _Response:
        settings, headers = self.settings, {}
        if settings.user:
            pair = f"{settings.user}:{settings.password or ''}"
            headers = urllib3.make_headers(basic_auth=pair, basic_auth_encoding="utf-8")
        elif settings.token:
            headers = {"Authorization": f"Token {settings.token}"}
        try:
            reply = self._http.request(
                method, settings.url + path, body=body or None, headers=headers, timeout=timeout_s
            )
        except (urllib3.exceptions.HTTPError, OSError) as error:
            raise self._unreachable(error) from None
        text, version = _message_in(reply.data), reply.headers.get("X-Influxdb-Version", "")
        return _Response(reply.status, text, reply.headers.get("Retry-After"), version)

    def _unreachable(self, error: object) -> Exception:
        if "CERTIFICATE_VERIFY_FAILED" in str(error):
            return RefusedError(
                f"the certificate of {self._name} is not trusted. "
                "Name its authority's file in SSL_CERT_FILE."
            )
        return UnavailableError(f"{self._name} does not answer ({reason_in(error)})")


def _message_in(body: bytes | str) -> str:
    with suppress(ValueError, AttributeError):
        detail = orjson.loads(body)
        return str(detail.get("message") or detail.get("error") or "")
    return body if isinstance(body, str) else body.decode(errors="replace")


def _is_transient(status: int) -> bool:
    return status in (408, 429) or (status >= 500 and status != 501)


def _middle_line_end(lines: bytes) -> int:
    """Where to cut the lines in two, or 0 if there is only one."""
    middle = len(lines) // 2
    return lines.find(b"\n", middle, -1) + 1 or lines.rfind(b"\n", 0, middle) + 1


def _seconds(retry_after: str | None) -> float:
    """The wait that a Retry-After header asks for, as a number of seconds or as a date."""
    text = (retry_after or "").strip()
    try:
        is_number = text.replace(".", "", 1).isdecimal()
        wait_s = float(text) if is_number else parsedate_to_datetime(text).timestamp() - time.time()
    except ValueError:
        return 0.0
    return min(max(wait_s, 0.0), MAX_RETRY_AFTER_S)
