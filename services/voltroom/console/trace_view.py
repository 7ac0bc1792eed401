"""A run's Modbus trace for the page: its newest requests, and what each device's writes do."""

from collections import deque
from collections.abc import Iterable
from heapq import merge
from itertools import islice

from voltroom.messages.trace import TracedDevice, TracedRequest, TraceMessage, TraceTotals
from voltroom.messages.wire import Json, decode

_KEPT_REQUESTS, _KEPT_REGISTERS = 1000, 50_000
"""Bounds on memory: of reads and of other requests each, and of all devices' registers together.

Judgements. The journal has them all.
"""

_SHOWN_ROWS = 200
"""The rows in each table of the page. A judgement: a filter finds the others."""


class TraceView:
    """Answered reads are kept apart, so that polling does not push the writes out."""

    def __init__(self, run: str) -> None:
        self._run, self._totals, self._count = run, TraceTotals(), 0
        self._reads: deque[tuple[int, TracedRequest]] = deque(maxlen=_KEPT_REQUESTS)
        self._others: deque[tuple[int, TracedRequest]] = deque(maxlen=_KEPT_REQUESTS)
        self._devices: dict[tuple[str, str], TracedDevice] = {}  # the last that changed is last
        self._register_count = 0

    def apply(self, payload: bytes) -> None:
        """Take a message of the modbus topic. Raises `InputError` if it is not one."""
        if (message := decode(TraceMessage, payload)).run != self._run:
            return
        self._totals = message.totals
        for request in message.requests:
            self._count += 1
            is_ack = request.kind == "feeder" and request.status == "applied"
            kept = self._reads if is_ack or request.status == "answered" else self._others
            kept.append((self._count, request))
        for device in message.devices:
            self._forget(key := (device.kind, device.device))
            self._devices[key] = device
            self._register_count += 1 + len(device.registers)
        while self._register_count > _KEPT_REGISTERS:
            self._forget(next(iter(self._devices)))

    def page(self, find: str, with_reads: bool) -> Json:
        """The rows that hold every word of `find`. Requests are newest first."""
        words = find.lower().split()

        def found(rows: Iterable[Json]) -> list[Json]:
            matching = (row for row in rows if all(word in _text_of(row) for word in words))
            return list(islice(matching, _SHOWN_ROWS))

        devices = [device for _, device in sorted(self._devices.items())]
        sources = [self._others, *[self._reads] * with_reads]
        requests = merge(*map(reversed, sources), key=lambda each: each[0], reverse=True)
        return {
            "run": self._run,
            "totals": self._totals.model_dump(),
            "functions": found(
                {"device": each.device} | row.model_dump()
                for each in devices
                for row in each.functions
            ),
            "registers": found(
                {"device": each.device} | row.model_dump()
                for each in devices
                for row in each.registers
            ),
            "requests": found(request.model_dump() for _, request in requests),
        }

    def _forget(self, key: tuple[str, str]) -> None:
        if device := self._devices.pop(key, None):
            self._register_count -= 1 + len(device.registers)


def _text_of(row: Json) -> str:
    keys = "device", "function", "point", "address", "client", "status", "why"
    texts = *(str(row.get(key) or "") for key in keys), *row.get("points", ())
    return f"{' '.join(texts)} {row['status'].replace('_', ' ')}".lower()
