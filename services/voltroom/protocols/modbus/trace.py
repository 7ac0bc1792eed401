"""The trace: each Modbus request with its answer, decoded, and the writes to each register.

A request costs only an entry in a list. The list is decoded and published twice a second, on the
`modbus` topic, from which the journal and the console take it.
"""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import orjson

from voltroom.messages.wire import Json
from voltroom.protocols.modbus.server.requests import (
    WRITING_FUNCTIONS,
    Decoded,
    Outcome,
    Peer,
    Unit,
    address_and_count,
    written_by,
)
from voltroom.protocols.modbus.units.inverter import InverterUnit
from voltroom_simulator.simulation import Simulation

PUBLISH_EVERY_S = 0.5
"""A judgement between the console's lag and the number of messages."""

_MOST_IN_A_MESSAGE = 100
"""Of requests, and of devices. Decoding that many holds a step up for about 10 ms."""

BYTES_PER_S, BURST_BYTES = 30_000, 5_000_000
"""What each of the reads, the writes and the devices' counts may add to the trace: so much for each
second of the wall clock, and so much saved up. Judgements: the rate is about 40 reads of a whole
model, and the burst holds a test of some thousand steps in lockstep."""


class _Allowance:
    """A token bucket of bytes. It may be overdrawn by one message."""

    def __init__(self) -> None:
        self.left, self._filled_s = float(BURST_BYTES), time.monotonic()

    def refill(self) -> bool:
        """Add what the time since the last call allows. Returns whether anything is left."""
        before_s, self._filled_s = self._filled_s, time.monotonic()
        self.left = min(self.left + BYTES_PER_S * (self._filled_s - before_s), BURST_BYTES)
        return self.left > 0

    def spend_on(self, fields: Json) -> orjson.Fragment:
        self.left -= len(encoded := orjson.dumps(fields))
        return orjson.Fragment(encoded)


class _Exchange(NamedTuple):
    step: int
    peer: Peer
    unit_id: int
    unit: Unit | None
    request: bytes
    response: bytes
    outcome: Outcome | None


@dataclass(slots=True)
class _Entry:
    """An exchange, or else an outcome that came with no request, such as a timer's."""

    at_s: float
    what: _Exchange | tuple[int, Unit, Outcome]
    allowance: _Allowance
    times: int = 1


@dataclass(slots=True)
class _Register:
    """The writes to one point, and the last of them."""

    last: Decoded
    client: str = ""
    step: int = 0
    status: str = ""
    writes: int = 0
    refused: int = 0


class Trace:
    """Collects the requests of all ports. Like reads that follow each other are listed once."""

    def __init__(self, simulation: Simulation, publish: Callable[[Json], None]) -> None:
        self._simulation, self._publish = simulation, publish
        self._reads, self._writes, self._counts = _Allowance(), _Allowance(), _Allowance()
        self._entries: list[_Entry] = []
        self._repeatable: dict[_Exchange, _Entry] = {}
        self._totals = dict.fromkeys(("reads", "writes", "refused", "not_listed"), 0)
        self._registers: dict[Unit, dict[str, _Register]] = {}
        self._functions: dict[Unit, dict[str, Outcome]] = {}  # as last published
        self._changed: dict[Unit, None] = {}  # in the order in which they are due
        self._timer: asyncio.TimerHandle | None = None
        self._published_totals = dict(self._totals)

    def add(
        self,
        peer: Peer,
        unit_id: int,
        unit: Unit | None,
        request: bytes,
        response: bytes,
        outcome: Outcome | None,
    ) -> None:
        """Take a request and its response."""
        step, is_write = self._simulation.state.step, request[0] in WRITING_FUNCTIONS
        exchange = _Exchange(step, peer, unit_id, unit, request, response, outcome)
        self._totals["writes" if is_write else "reads"] += 1
        self._totals["refused"] += (is_refused := response[0] > 0x7F)
        if not is_write:
            if entry := self._repeatable.get(exchange):
                entry.times += 1
            elif entry := self._append(exchange, self._reads):
                self._repeatable[exchange] = entry
        else:
            self._repeatable.clear()
            self._count(exchange)
            # Lockstep's acknowledgements must not use up the room for commands.
            is_routine = not is_refused and unit is not None and unit.kind == "feeder"
            self._append(exchange, self._reads if is_routine else self._writes)
        self._publish_soon()

    def add_outcome(self, unit: Unit, outcome: Outcome) -> None:
        """Take something that an inverter did by itself."""
        self._append((self._simulation.state.step, unit, outcome), self._writes)
        self._publish_soon()

    def follow_step(self) -> None:
        """A step can change what a function does, such as when an operator takes over."""
        if self._functions:
            self._publish_soon()

    def finish(self) -> None:
        """Publish all that is left, with every count."""
        self._publish_due()
        while self._changed:
            self._counts.left = BURST_BYTES
            self._publish_entries()
        self.cancel()

    def cancel(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = None

    def _append(
        self, what: _Exchange | tuple[int, Unit, Outcome], allowance: _Allowance
    ) -> _Entry | None:
        if allowance.left <= 0 and not allowance.refill():
            self._totals["not_listed"] += 1
            return None
        self._entries.append(entry := _Entry(time.time(), what, allowance))
        return entry

    def _count(self, exchange: _Exchange) -> None:
        step, peer, _, unit, request, _, outcome = exchange
        if unit is None or outcome is None or (written := written_by(request)) is None:
            return
        registers, self._changed[unit] = self._registers.setdefault(unit, {}), None
        for point in unit.decode(*written):
            each = registers.get(point.name) or registers.setdefault(point.name, _Register(point))
            each.last, each.client, each.step, each.status = point, peer.name, step, outcome.status
            each.writes += 1
            each.refused += outcome.status == "refused"

    def _publish_soon(self) -> None:
        if len(self._entries) >= _MOST_IN_A_MESSAGE:
            self._publish_entries()
        if self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(PUBLISH_EVERY_S, self._publish_due)

    def _publish_due(self) -> None:
        self.cancel()
        for allowance in (self._reads, self._writes, self._counts):
            allowance.refill()
        for unit, published in self._functions.items():
            if unit not in self._changed and _functions_of(unit) != published:
                self._changed[unit] = None
        self._publish_entries()
        if self._changed:
            self._publish_soon()

    def _publish_entries(self) -> None:
        entries, self._entries, self._repeatable = self._entries, [], {}
        requests = [entry.allowance.spend_on(_described(entry)) for entry in entries]
        devices: list[orjson.Fragment] = []
        while self._changed and self._counts.left > 0 and len(devices) < _MOST_IN_A_MESSAGE:
            del self._changed[unit := next(iter(self._changed))]
            devices.append(self._counts.spend_on(self._device(unit)))
        if requests or devices or self._totals != self._published_totals:
            self._published_totals = totals = dict(self._totals)
            self._publish({"totals": totals, "requests": requests, "devices": devices})

    def _device(self, unit: Unit) -> Json:
        if functions := _functions_of(unit):
            self._functions[unit] = functions
        registers = [
            {
                "address": each.last.address,
                "point": each.last.name,
                "writes": each.writes,
                "refused": each.refused,
                "flash_writes": _flash_writes(unit).get(each.last.name),
                "value": each.last.value,
                "units": each.last.units,
                "status": each.status,
                "step": each.step,
                "client": each.client,
            }
            for each in sorted(self._registers[unit].values(), key=lambda each: each.last.address)
        ]
        listed = [{"function": name, **each._asdict()} for name, each in functions.items()]
        return {"kind": unit.kind, "device": unit.id, "functions": listed, "registers": registers}


def _functions_of(unit: Unit) -> dict[str, Outcome]:
    return unit.explanation.of_functions() if isinstance(unit, InverterUnit) else {}


def _flash_writes(unit: Unit) -> dict[str, int]:
    return unit.flash_writes if isinstance(unit, InverterUnit) else {}


def _described(entry: _Entry) -> Json:
    fields: dict[str, Any] = {"at_s": round(entry.at_s, 3), "step": entry.what[0]}
    if not isinstance(entry.what, _Exchange):
        _, inverter, result = entry.what
        return fields | {"kind": inverter.kind, "device": inverter.id, **result._asdict()}
    _, peer, unit_id, unit, request, response, outcome = entry.what
    address, count = address_and_count(request)
    fields |= {"client": peer.name, "server": peer.server, "unit": unit_id}
    fields |= {"kind": unit.kind, "device": unit.id} if unit else {}
    fields |= {"function": request[0], "address": address, "count": count, "times": entry.times}
    if response[0] > 0x7F:
        fields["exception"] = response[1]
    if unit and outcome is None:  # a read lists only the points that have a value
        points = unit.decode(address, response[2:])
        fields["points"] = {each.name: each.value for each in points if each.value is not None}
    elif written := written_by(request):
        fields["points"] = {each.name: each.value for each in unit.decode(*written)} if unit else {}
        fields["data"] = written[1].hex(" ", 2)
    return fields | (outcome or Outcome("answered"))._asdict()
