"""A service's vital signs. They are read when someone asks, so a step pays next to nothing."""

from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from voltroom.protocols.mqtt.link import Link

BOUNDS_S = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0)


class Durations:
    """A histogram's counts: one for each of `BOUNDS_S`, and one for all that is longer."""

    def __init__(self) -> None:
        self.counts, self.sum_s = [0] * (len(BOUNDS_S) + 1), 0.0

    def add(self, duration_s: float) -> None:
        self.counts[bisect_left(BOUNDS_S, duration_s)] += 1
        self.sum_s += duration_s


# Each is exported as voltroom_<name>. One that ends in _total is a counter.
METRICS = {
    "healthy": "1 if the service has no fault.",
    "broker_connected": "1 while the broker is connected.",
    "broker_connections_total": "Connections made to the broker.",
    "backlog_messages": "Messages that the broker has yet to acknowledge.",
    "dropped_messages_total": "Messages dropped because the backlog was full.",
    "flood_messages_total": "Messages dropped because their topic was flooded.",
    "steps_total": "Steps of the run.",
    "late_steps_total": "Steps that were late.",
    "timeouts_total": "Lockstep steps that got no answer.",
    "refusals_total": "Setpoints and actions that were refused.",
    "step_lag_seconds": "From when a step was due until it was done.",
    "answer_latency_seconds": "From a state until the simulator had its answer.",
    "answers_total": "States answered.",
    "feeders": "Feeders that a controller is in charge of, or that a console follows.",
    "standby_feeders": "Feeders that a controller stands by for.",
    "recorded_messages_total": "Messages written to the journal.",
    "unwritten_messages": "Messages that wait to be written to the journal.",
    "gap_steps_total": "Steps reported as missing.",
    "journal_bytes": "The journal's size.",
    "influx_up": "1 while InfluxDB takes writes.",
    "browsers": "Browsers that follow the console.",
}


@dataclass(frozen=True)
class Vitals:
    service: str
    metrics: Mapping[str, float | Durations]
    faults: list[str] = field(default_factory=list)  # what keeps it from doing its job


def vitals_of(
    service: str, link: "Link", metrics: Mapping[str, float | Durations], *faults: str | None
) -> Vitals:
    """With what all services have in common: a broker."""
    is_connected = link.connected.is_set()
    found = [each for each in (None if is_connected else "no broker", *faults) if each]
    common = {
        "healthy": not found,
        "broker_connected": is_connected,
        "broker_connections_total": link.connections,
        "backlog_messages": link.backlog,
        "dropped_messages_total": link.outbox.dropped,
    }
    return Vitals(service, {**common, **metrics}, found)
