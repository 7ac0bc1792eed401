"""Keeping a flood of setpoints from pushing the states out of the journal."""

from voltroom.protocols.mqtt.link import Message
from voltroom.protocols.mqtt.rate_limiter import RateLimiter
from voltroom.recorder.indexer import Run
from voltroom_simulator.model.events import Event


class RecordingGates:
    """The simulator's own limit, for each feeder that plays."""

    def __init__(self) -> None:
        self._gates: dict[str, RateLimiter] = {}
        self._published_s: dict[str, float] = {}

    @property
    def dropped(self) -> int:
        return sum(gate.dropped for gate in self._gates.values())

    def admit(self, message: Message) -> bool:
        gate = self._gates.get(message.feeder) if message.kind == "setpoints" else None
        return gate is None or gate.admits(message.payload)

    def next_step(self, run: Run) -> list[Event]:
        if run.feeder not in self._gates:
            self._gates[run.feeder] = RateLimiter(
                "setpoints", "not recorded", "setpoints_unrecorded"
            )
        gate, published_s = self._gates[run.feeder], run.published_s or 0.0
        waited_s = published_s - self._published_s.get(run.feeder, published_s)
        self._published_s[run.feeder] = published_s
        gate.next_step(run.step, run.plants, max(waited_s, 0.0))
        return gate.take_events()
