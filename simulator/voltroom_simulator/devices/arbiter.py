"""Whose command each plant obeys: the first valid one in a fixed order, else its own."""

import math
from collections.abc import Sequence

from voltroom_simulator.model.setpoints import PlantCommand, Source

# Not the newest: a controller that answers every step on MQTT would undo a Modbus write at once.
_PRECEDENCE: tuple[Source, ...] = ("operator", "modbus", "mqtt")


class CommandArbiter:
    def __init__(self, own: Sequence[PlantCommand]) -> None:
        self.own = list(own)
        # For each plant, each source's command and its expiry.
        self.given: list[dict[Source, tuple[PlantCommand, float]]] = [{} for _ in own]
        self._earliest_expiry_s = math.inf  # or earlier: a renewed command does not move it

    def give(self, k: int, source: Source, command: PlantCommand | None, expires_s: float) -> None:
        if command is None:
            self.given[k].pop(source, None)
        else:
            self.given[k][source] = command, expires_s
            self._earliest_expiry_s = min(self._earliest_expiry_s, expires_s)

    def renew(self, k: int, source: Source, command: PlantCommand | None, expires_s: float) -> bool:
        """If the source has given this very command already, just move its expiry."""
        held = self.given[k].get(source)
        if held is None or held[0] is not command or expires_s < held[1]:
            return False
        self.given[k][source] = command, expires_s
        return True

    def ruling(self, k: int) -> tuple[str, PlantCommand]:
        for source in _PRECEDENCE:
            if source in self.given[k]:
                return source, self.given[k][source][0]
        return "own", self.own[k]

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
