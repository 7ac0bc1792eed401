"""Whose command each plant obeys: the operator's, else the newest that is valid, else its own."""

import math
from collections.abc import Sequence

from voltroom_simulator.inverters.commands import PlantCommand, Source


class Authority:
    def __init__(self, own: Sequence[PlantCommand]) -> None:
        self.own = list(own)
        # For each plant, each source's command and its expiry, oldest first.
        self.given: list[dict[Source, tuple[PlantCommand, float]]] = [{} for _ in own]
        self._earliest_expiry_s = math.inf  # or earlier: a renewed command does not move it

    def give(self, k: int, source: Source, command: PlantCommand | None, expires_s: float) -> None:
        self.given[k].pop(source, None)
        if command is not None:
            self.given[k][source] = command, expires_s
            self._earliest_expiry_s = min(self._earliest_expiry_s, expires_s)

    def ruling(self, k: int) -> tuple[str, PlantCommand]:
        if not (given := self.given[k]):
            return "own", self.own[k]
        source: Source = "operator" if "operator" in given else next(reversed(given))
        return source, given[source][0]

    def expire(self, elapsed_s: float) -> list[int]:
        """Drop what has run out. The plants that lost a command."""
        if self._earliest_expiry_s >= elapsed_s:
            return []
        losers, self._earliest_expiry_s = [], math.inf
        for k, given in enumerate(self.given):
            for source, (_, expires_s) in list(given.items()):
                if expires_s < elapsed_s:
                    del given[source]
                    losers.append(k)
                else:
                    self._earliest_expiry_s = min(self._earliest_expiry_s, expires_s)
        return list(dict.fromkeys(losers))
