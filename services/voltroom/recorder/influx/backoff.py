"""How long to wait before trying a server again."""

import random

FIRST_S = 0.25
LONGEST_S = 10.0


class Backoff:
    def __init__(self) -> None:
        self._ceiling_s = FIRST_S

    def next_s(self, retry_after_s: float = 0.0) -> float:
        """Twice as long each time, and never less than the server asked for."""
        # The jitter keeps several recorders from returning at the same moment.
        wait_s = self._ceiling_s * random.uniform(0.75, 1.0)
        self._ceiling_s = min(2 * self._ceiling_s, LONGEST_S)
        return max(wait_s, retry_after_s)

    def reset(self) -> None:
        self._ceiling_s = FIRST_S
