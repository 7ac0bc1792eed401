"""Whose command each device obeys: the valid one of highest priority, or else its own settings."""

import math
from typing import Any

import numpy as np

from voltroom_simulator.base.arrays import IntArray
from voltroom_simulator.model.commands import Commands, Rows
from voltroom_simulator.model.control_sources import OWN_SETTINGS, ControlSource

_NO_COMMAND = math.nan
"""The expiry of a command that was never given, or that has been withdrawn."""


class _Held:
    """One source's command for each device, with its expiry in seconds of the run."""

    def __init__(self, like: Rows) -> None:
        self.rows = np.zeros(len(like), f"V{like.itemsize}")  # numpy copies raw bytes far sooner
        self.written = np.full(len(like), None, object)
        self.expires_s = np.full(len(like), _NO_COMMAND)
        self.latest: Commands | None = None  # while all of it is still held


class CommandArbiter:
    """Holds each control source's commands for one kind of device.

    `in_force` has the record that each device obeys, and is updated in place.
    """

    def __init__(self, own: Commands) -> None:
        self.in_force = np.zeros(len(own.rows), own.rows.dtype)
        self._held = {OWN_SETTINGS: _Held(own.rows)}  # in rising priority
        self._raw = self.in_force.view(self._held[OWN_SETTINGS].rows.dtype)
        self.priority = np.zeros(len(own.rows), np.int64)  # of the source that each obeys
        self._names = [OWN_SETTINGS.name] * len(own.rows)
        self._commander: tuple[str, ...] | None = None
        self._next_expiry_s = math.inf  # or earlier: a renewed command does not move it
        self.give(OWN_SETTINGS, own, math.inf)

    @property
    def commander(self) -> tuple[str, ...]:
        """The name of the source that each device obeys."""
        self._commander = self._commander or tuple(self._names)
        return self._commander

    def written(self, k: int, source: ControlSource | None = None) -> Any:
        """A source's command, or the one in force, as it was written. None if it came as arrays."""
        if source:
            return self._held[source].written[k]
        holding = (
            each for each in reversed(self._held.values()) if not math.isnan(each.expires_s[k])
        )
        return next(holding).written[k]

    def renew(self, source: ControlSource, commands: Commands, expires_s: float) -> bool:
        """If these are the very commands that the source gave last, only move their expiry."""
        held = self._held.get(source)
        if held is None or held.latest is not commands:
            return False
        held.expires_s[commands.places] = expires_s
        if expires_s < self._next_expiry_s:
            self._next_expiry_s = expires_s
        return True

    def give(self, source: ControlSource, commands: Commands, expires_s: float) -> None:
        """Hold the commands until `expires_s`."""
        if source not in self._held:
            self._held[source] = _Held(self.in_force)
            self._held = dict(sorted(self._held.items(), key=lambda each: each[0].priority))
        held, places = self._held[source], commands.places
        before, held.latest = held.latest, commands
        rows = commands.rows.view(held.rows.dtype)
        held.rows[places], held.expires_s[places] = rows, expires_s
        is_for_the_same = before is not None and before.places is places
        if commands.written or not is_for_the_same or (before and before.written):
            held.written[places] = commands.written and np.fromiter(commands.written, object)
        self._next_expiry_s = min(self._next_expiry_s, expires_s)
        if source.priority < next(reversed(self._held)).priority:
            obeys = self.priority[places] <= source.priority
            places, rows = places[obeys], rows[obeys]
        self._raw[places] = rows
        if not is_for_the_same:  # or else these obey the source already
            self._name_commander(source, places)

    def withdraw(self, source: ControlSource, places: IntArray) -> None:
        if held := self._held.get(source):
            held.expires_s[places], held.latest = _NO_COMMAND, None
            self._arbitrate(places)

    def expire(self, elapsed_s: float) -> IntArray | None:
        """Drop the commands that have run out. Returns the devices that lost one, if any."""
        if self._next_expiry_s >= elapsed_s:
            return None
        lost, self._next_expiry_s = set(), math.inf
        for held in self._held.values():
            if len(places := (held.expires_s < elapsed_s).nonzero()[0]):
                held.expires_s[places], held.latest = _NO_COMMAND, None
                lost.update(places.tolist())
            self._next_expiry_s = float(np.fmin.reduce(held.expires_s, initial=self._next_expiry_s))
        if not lost:
            return None
        self._arbitrate(places := np.array(sorted(lost)))
        return places

    def save(self) -> list[Any]:
        """Each command that is held, for a kind whose commands are plain numbers."""
        return [
            (source[:], k, held.rows.view(self.in_force.dtype)[k].item(), held.expires_s[k])
            for source, held in self._held.items()
            if source != OWN_SETTINGS
            for k in np.flatnonzero(~np.isnan(held.expires_s)).tolist()
        ]

    def restore(self, saved: Any) -> None:
        """Take back what `save` gave. JSON has null for a NaN, and for no expiry."""
        for source, k, values, expires_s in saved:
            row = np.array(values, np.float64).view(self.in_force.dtype)
            self.give(
                ControlSource(*source), Commands((), np.array([k]), row), expires_s or math.inf
            )

    def _arbitrate(self, places: IntArray) -> None:
        for source, held in self._held.items():
            holding = places[~np.isnan(held.expires_s[places])]
            self._raw[holding] = held.rows[holding]
            self._name_commander(source, holding)

    def _name_commander(self, source: ControlSource, places: IntArray) -> None:
        self.priority[places], self._commander = source.priority, None
        for k in places.tolist():
            self._names[k] = source.name
