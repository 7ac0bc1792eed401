"""What the Modbus side needs from whoever steps the simulation."""

from collections.abc import Callable
from typing import Protocol

from voltroom_simulator.model.events import Event


class Pacer(Protocol):
    run_id: str
    on_state: list[Callable[[], None]]  # called straight after each step

    @property
    def lockstep(self) -> bool: ...

    def acknowledge(self, step: int) -> None: ...

    def publish_event(self, event: Event) -> None: ...
