"""Whose command each device obeys: the valid one of highest priority, or else its own settings."""

import math
from typing import Any

import numpy as np

from voltroom_simulator.base.arrays import IntArray
from voltroom_simulator.model.commands import Commands, Rows
from voltroom_simulator.model.control_sources import OWN_SETTINGS, ControlSource

NO_COMMAND = -math.inf
"""The expiry of a command that was never given, or that has been withdrawn."""


class _Held:
    """A command for each device, with its expiry in seconds of the run."""

    def __init__(self, like: Rows) -> None:
        self.rows = np.zeros(len(like), like.dtype)
        self.bytes = _as_bytes(self.rows)
        self.written = np.full(len(like), None, object)
        self.expires_s = np.full(len(like), NO_COMMAND)
        self.latest: Commands | None = None  # while all of it is still held


class CommandArbiter:
    """Holds each control source's commands for one kind of device.

    `in_force` has the record that each device obeys, and is updated in place.
    """

    def __init__(self, own: Commands) -> None:
        self._held: dict[ControlSource, _Held] = {}
        self._obeyed = _Held(own.rows)
        self.in_force = self._obeyed.rows
        self._priority = np.zeros(len(own.rows), np.int64)
        self._names = np.full(len(own.rows), OWN_SETTINGS.name, object)
        self._commander: tuple[str, ...] | None = None
        self._next_expiry_s = math.inf  # or earlier: a renewed command does not move it
        self.give(OWN_SETTINGS, own, math.inf)

    @property
    def commander(self) -> tuple[str, ...]:
        """The name of the source that each device obeys."""
        if self._commander is None:
            self._commander = tuple(self._names.tolist())
        return self._commander

    def written(self, k: int, source: ControlSource | None = None) -> Any:
        """A source's command, or the one in force, as it was written. None if it came as arrays."""
        return (self._held[source] if source else self._obeyed).written[k]

    def renew(self, source: ControlSource, commands: Commands, expires_s: float) -> bool:
        """If these are the very commands that the source gave last, only move their expiry."""
        held = self._held.get(source)
        if held is None or held.latest is not commands:
            return False
        held.expires_s[commands.places] = expires_s
        self._next_expiry_s = min(self._next_expiry_s, expires_s)
        return True

    def give(self, source: ControlSource, commands: Commands, expires_s: float) -> None:
        """Hold the commands until `expires_s`. With `NO_COMMAND`, withdraw the source's."""
        if source not in self._held:
            self._held[source] = _Held(self.in_force)
        held, places = self._held[source], commands.places
        held.expires_s[places] = expires_s
        if expires_s == NO_COMMAND:
            held.latest = None
            self._arbitrate(places)
            return
        held.bytes[places], held.latest = _as_bytes(commands.rows), commands
        held.written[places] = commands.written and np.fromiter(commands.written, object)
        self._next_expiry_s = min(self._next_expiry_s, expires_s)
        self._obey(source, places[self._priority[places] <= source.priority])

    def expire(self, elapsed_s: float) -> IntArray | None:
        """Drop the commands that have run out. Returns the devices that lost one, if any."""
        if self._next_expiry_s >= elapsed_s:
            return None
        has_lost, self._next_expiry_s = np.zeros(len(self.in_force), np.bool_), math.inf
        for held in self._held.values():
            is_valid = held.expires_s >= elapsed_s
            if (has_run_out := ~is_valid & (held.expires_s > NO_COMMAND)).any():
                held.expires_s[has_run_out], held.latest = NO_COMMAND, None
                has_lost |= has_run_out
            self._next_expiry_s = held.expires_s.min(initial=self._next_expiry_s, where=is_valid)
        if not len(places := np.flatnonzero(has_lost)):
            return None
        self._arbitrate(places)
        return places

    def _arbitrate(self, places: IntArray) -> None:
        for source in sorted(self._held, key=lambda each: each.priority):
            self._obey(source, places[self._held[source].expires_s[places] > NO_COMMAND])

    def _obey(self, source: ControlSource, places: IntArray) -> None:
        held, obeyed = self._held[source], self._obeyed
        obeyed.bytes[places], obeyed.written[places] = held.bytes[places], held.written[places]
        self._priority[places], self._names[places] = source.priority, source.name
        self._commander = None


def _as_bytes(rows: Rows) -> Rows:
    """A view that numpy copies whole. It copies records field by field, ten times slower."""
    return rows.view(f"V{rows.itemsize}")
