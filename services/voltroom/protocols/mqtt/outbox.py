"""Messages that the broker has not yet acknowledged, up to a limit."""

from collections import deque
from itertools import islice

MAX_BYTES = 128_000_000
_LEAST_BYTES = 4096  # what the JSON encoder sets aside for even a short message

Letter = tuple[str, bytes, bool]  # topic, payload, and whether it is retained


class Outbox:
    """Once full it drops until it is half empty, so that an outage makes one gap and not many."""

    def __init__(self) -> None:
        self.dropped = 0
        self._letters: deque[Letter] = deque()
        self._bytes = self._dropped_told = 0
        self._is_full = False

    def __len__(self) -> int:
        return len(self._letters)

    def add(self, letter: Letter) -> None:
        """A retained message is never dropped: there are few, and the rest depend on them."""
        if self._is_full and not letter[2]:
            self.dropped += 1
            return
        self._letters.append(letter)
        self._bytes += max(len(letter[1]), _LEAST_BYTES)
        self._is_full = self._is_full or self._bytes > MAX_BYTES

    def first(self, count: int) -> list[Letter]:
        return list(islice(self._letters, count))

    def remove_first(self) -> None:
        self._bytes -= max(len(self._letters.popleft()[1]), _LEAST_BYTES)
        self._is_full = self._is_full and self._bytes > MAX_BYTES / 2

    def take_dropped(self) -> int:
        """How many were dropped, told once there is room again to say so."""
        if self._is_full:
            return 0
        untold, self._dropped_told = self.dropped - self._dropped_told, self.dropped
        return untold
