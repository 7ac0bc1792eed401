"""The one way in which a device's registers are written: saved first, and within a budget.

A register is written only if its value must change. Each one that is not a setpoint may be written
`budget` times in a run, and that includes the writes that restore it.
"""

import asyncio
import math
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress

from voltroom.protocols.modbus.client.connection import DeviceError, RefusedError
from voltroom.protocols.modbus.client.controls import SETPOINTS, Controls
from voltroom.protocols.modbus.client.saved import SavedRegisters
from voltroom.protocols.modbus.server.requests import MAX_WRITE_COUNT
from voltroom.protocols.modbus.sunspec import curves
from voltroom.protocols.modbus.sunspec import functions as f
from voltroom.protocols.modbus.sunspec.block import Block, Point

Values = Mapping[str, float | None]
"""By a point's name, in the point's own units. None is "not implemented"."""

ListWrite = Callable[[str, float | None, float | None], None]
"""Takes the place of a write in a dry run. It gets the point, its value, and its new value."""

MOST_WRITES_TO_RESTORE = 2
"""In the 700 series, the first curve returns through the spare one, which is then restored too."""

_SETPOINT_SWITCHES = {
    name
    for function in (f.POWER_LIMIT, f.POWER_FACTOR, f.FIXED_VAR)
    for name in (function.enable, function.legacy_enable)
}

SHOWS_WITHIN_S = 1.0
"""How long a device may go on showing a register's old value. SMA gives 0.15 s to process a
setpoint, and about 1 s to act on it."""

IN_PROGRESS, _COMPLETED = 0, 1
_ADOPTION_POLL_S, _ADOPTS_WITHIN_S = 0.05, 10.0
"""How long a device may take to adopt a curve. A judgement: a new limit does not wait."""


class BudgetError(DeviceError):
    """A write would take a register past its budget."""


def key_of(block: Block, name: str) -> str:
    return f"{block.layout.id}.{name}"


class Registers:
    """Writes one device's registers, and keeps what is needed to restore them."""

    def __init__(
        self,
        controls: Controls,
        saved: SavedRegisters,
        budget: float,
        dry_run: ListWrite | None = None,
    ) -> None:
        self.controls, self.saved, self.budget, self._dry_run = controls, saved, budget, dry_run
        self.writes = Counter[str]()  # of the points that have a budget
        self.unanswered = Counter[str]()  # writes that were counted, and may not have been made
        self.unapplied: set[str] = set()  # written since their function's switch was
        self._written: dict[str, float | None] = {}
        self._shown_by_s: dict[str, float] = {}  # when each write can be expected to read back
        self._newly_assumed: set[str] = set()  # in this run, and not by one that was killed
        self._is_stored = True
        self.requests_answered = 0

    def value(self, block: Block, name: str, as_read: bool = False) -> float | None:
        """What a point holds. That is what was last written, if it cannot be read back yet.

        With `as_read`, a device that is slow to show a new value is not allowed for.
        """
        key, read = key_of(block, name), block.get(name)
        if key not in self._written:
            return read
        is_early = not as_read and time.monotonic() < self._shown_by_s.get(key, 0.0)
        is_hidden = self._dry_run or (read is None and key in self.saved.assumed)
        return self._written[key] if is_early or is_hidden else read

    def original(self, block: Block, name: str) -> float | None:
        """What a point held before it was first written."""
        return self.saved.points.get(key_of(block, name), block.get(name))

    def changes(
        self, block: Block, values: Values, as_read: bool = False
    ) -> dict[str, float | None]:
        """Those of the values that would change their registers."""
        scratch = _copy(block)

        def rounded(name: str, value: float | None) -> float | None:
            scratch[name] = value
            return scratch.get(name)

        return {
            name: value
            for name, value in values.items()
            if (now := self.value(block, name, as_read)) != value and now != rounded(name, value)
        }

    def check_budget(self, block: Block, values: Values, share: float = 1.0) -> None:
        """Raise `BudgetError` unless the values can be written, and then restored.

        With a `share`, none of the points may have used that share of its budget.
        """
        if self.budget == math.inf:
            return
        self._check_changes(block, changed := self.changes(block, values))
        if share < 1 and any(map(self._has_budget, changed)):
            key = max((key_of(block, name) for name in values), key=self.writes.__getitem__)
            if self.writes[key] >= share * self.budget:
                raise BudgetError(
                    f"{key} has had {self.writes[key]} of its budget of {self.budget:g} writes"
                )

    def writes_left(self, block: Block, name: str) -> float:
        """What remains of a point's budget, with the write that will restore it."""
        return (
            self.budget - self.writes[key_of(block, name)] if self._has_budget(name) else math.inf
        )

    def save(self, block: Block, names: Iterable[str], even_if_empty: bool = False) -> None:
        """Save those of the points that can be read, and are not saved yet."""
        values = {name: block.get(name) for name in names}
        self._save(block, {k: v for k, v in values.items() if v is not None or even_if_empty})

    async def put(
        self,
        block: Block,
        values: Values,
        again: Collection[str] = (),
        after_each: Callable[[], None] = lambda: None,
    ) -> None:
        """Write the values that differ, and those named in `again`.

        `after_each` is called after each request, and may raise to leave the rest unwritten.
        """
        changed = self.changes(block, values) | {name: values[name] for name in again}
        self._check_changes(block, changed)
        for run in self.requests(block, values, changed):
            self._save(block, {name: block.get(name) for name in run})
            await self.write(block, run)
            after_each()

    def requests(self, block: Block, values: Values, changed: Values) -> list[Values]:
        """Group the changed values into requests, each of neighbouring points.

        The curve in force goes in one request with its unchanged points, or else the device would
        follow a half-written one. So does all else, on a device with no flash to wear.
        """
        active = block.get("ActCrv") and curves.prefix(block, int(block["ActCrv"]))
        fills = {n for n in values if self.budget == math.inf or (active and n.startswith(active))}
        requests: list[Values] = []
        for run in _neighbours([block.layout.points[name] for name in {*changed, *fills}]):
            if places := [n for n, point in enumerate(run) if point.name in changed]:
                requests.append({p.name: values[p.name] for p in run[places[0] : places[-1] + 1]})
        return requests

    async def write(self, block: Block, values: Values) -> None:
        """Send one request, and count it. Its points must be saved, and within their budgets."""
        sent, keys = _copy(block), {name: key_of(block, name) for name in values}
        sent.update(values)
        self.writes.update(key for name, key in keys.items() if self._has_budget(name))
        self.unapplied.update(keys.values())
        if self._dry_run:
            for name, key in keys.items():
                self._dry_run(key, self.value(block, name), sent.get(name))
        else:
            await self._send(sent, keys)
            block.update({name: values[name] for name in values if block.get(name) is not None})
        self._written |= {key: sent.get(name) for name, key in keys.items()}

    async def _send(self, block: Block, keys: dict[str, str]) -> None:
        is_first = self._written.keys().isdisjoint(keys.values())
        for key in keys.values():  # if the answer is lost, the write may or may not have been made
            self._written[key], self._shown_by_s[key] = math.nan, 0.0
        try:
            await self.controls.device.write(block, [block.layout.points[name] for name in keys])
        except RefusedError:
            if len(keys) == 1:  # of several, function 6 may have written some
                ((name, key),) = keys.items()
                self.writes[key] -= self._has_budget(name)
                if is_first and key in self._newly_assumed:  # it only seemed to be write-only
                    with suppress(DeviceError):
                        self.forget([key])
            raise
        except BaseException:
            self.unanswered.update(keys.values())
            raise
        self.requests_answered += 1
        if self.budget < math.inf:
            self._shown_by_s |= dict.fromkeys(keys.values(), time.monotonic() + SHOWS_WITHIN_S)

    async def wait_for_adoption(
        self, block: Block, index: int, after_each: Callable[[], None] = lambda: None
    ) -> None:
        """Wait until a model of the 700 series has put the requested curve in force.

        `after_each` is called after each poll, and may raise to end the wait.
        """
        stored, first = curves.prefix(block, index), curves.prefix(block, 1)
        pairs = {
            name.replace(stored, first): name
            for name, point in block.layout.points.items()
            if point.writable and name.startswith(stored)
        }
        if self._dry_run:
            self._written |= {key_of(block, k): self.value(block, v) for k, v in pairs.items()}
            return
        # A real device's result may be that of the last request, or may never be filled in.
        is_real, started_s = self.budget < math.inf, time.monotonic()
        while (waited_s := time.monotonic() - started_s) < _ADOPTS_WITHIN_S:
            now = await self.controls.device.read(
                block.layout.id, None if is_real else "AdptCrvRslt"
            )
            if is_real and all(now.get(k) == self.value(now, v) for k, v in pairs.items()):
                return
            result = now.get("AdptCrvRslt")
            if result != IN_PROGRESS and (waited_s >= SHOWS_WITHIN_S or not is_real):
                if result in (_COMPLETED, None):
                    return
                break
            after_each()
            await asyncio.sleep(_ADOPTION_POLL_S)
        raise DeviceError(f"it did not adopt the curve of model {block.layout.id}")

    def forget(self, keys: Iterable[str]) -> None:
        """Drop saved points that hold their first values again."""
        for key in list(keys):
            del self.saved.points[key]
            self.saved.assumed.discard(key)
            self._written.pop(key, None)
        self._store()

    def _save(self, block: Block, values: Values) -> None:
        for name, value in values.items():
            if (key := key_of(block, name)) in self.saved.points:
                continue
            if value is None and block.layout.id in (123, 704):
                value = SETPOINTS.get(name, 0.0)
                self.saved.assumed.add(key)
                self._newly_assumed.add(key)
            self.saved.points[key], self._is_stored = value, False
        if not self._is_stored:
            self._store()

    def _store(self) -> None:
        self._is_stored = False
        self.saved.store()
        self._is_stored = True

    def _has_budget(self, name: str) -> bool:
        """A switch that the manufacturer wants written after every value is a setpoint too."""
        is_exempt = name in _SETPOINT_SWITCHES and self.controls.device.habits.enable_applies_values
        return not (name in SETPOINTS or is_exempt)

    def _check_changes(self, block: Block, changed: Values) -> None:
        """Refuse a write that would leave a point too few to restore it."""
        for name in filter(self._has_budget, changed):
            is_adopted = block.layout.id > 704 and name.startswith(("Crv[", "AdptCrvReq"))
            to_restore = changed[name] != self.original(block, name)
            needed = 1 + (MOST_WRITES_TO_RESTORE if is_adopted else to_restore)
            if self.writes[key_of(block, name)] + needed > self.budget:
                raise BudgetError(
                    f"{key_of(block, name)} has used its budget of {self.budget:g} writes, "
                    "which external.write_budget raises"
                )


def _copy(block: Block) -> Block:
    return Block(block.layout, block.address, memoryview(bytearray(block.data)))


def _neighbours(points: list[Point]) -> list[list[Point]]:
    """Group points into runs of neighbours that each fit in one write."""
    runs: list[list[Point]] = []
    for point in sorted(points, key=lambda each: each.offset):
        last = runs[-1][-1] if runs else None
        adjoins = last is not None and last.offset + last.size == point.offset
        if adjoins and point.offset + point.size - runs[-1][0].offset <= MAX_WRITE_COUNT:
            runs[-1].append(point)
        else:
            runs.append([point])
    return runs
