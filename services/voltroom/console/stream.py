"""The stream of frames to one browser. Each has the changes since the last, so none is queued."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import suppress

from voltroom.console.feeders import Feeders, FeederStatus
from voltroom.console.run_view import RunView
from voltroom.console.snapshot import as_json
from voltroom.messages.wire import Json

MIN_INTERVAL_S = 0.04
"""At most 25 frames a second, which is enough to look smooth."""

_MIN_PAUSE_S = 0.005
"""The pause after a frame with no state. A judgement: a burst of events then makes few frames."""
HEARTBEAT_S = 1.0
"""A frame is sent this often even without a change, so that the page can show a stale feeder."""

_MAX_BYTES_PER_S = 2_000_000
_MAX_FRAMES_PER_S = 250
"""The bytes to one browser, and the frames to all of them together.

Judgements that keep browsers from taking the time of a simulator in the same process.
"""


async def frames(
    feeders: Feeders, wanted: str | None, session: Json, closing: asyncio.Event
) -> AsyncIterator[bytes]:
    """Yield server-sent events. No frame is made until the browser has taken the last."""
    subscriber, first, name = Subscriber(), {"session": session}, wanted
    feeders.streams += 1
    try:
        while True:
            is_last = closing.is_set()
            if not wanted and not feeders.is_playing(name):
                name = feeders.default()
            feeder, change = feeders.by_name.get(name or ""), feeders.next_change(name)
            common = {"feeder": name, "feeders": feeders.names(), "broker": feeders.is_connected}
            changes = subscriber.changes(feeder or FeederStatus(""))
            frame = b"data: " + as_json(first | common | changes) + b"\n\n"
            first, sent_s = {}, time.monotonic()
            yield frame
            if is_last:
                return
            transfer_s = 0.0 if "model" in changes else len(frame) / _MAX_BYTES_PER_S
            interval_s = max(MIN_INTERVAL_S, transfer_s, feeders.streams / _MAX_FRAMES_PER_S)
            # A frame with no state must not hold back the state that follows it.
            pause_s = interval_s if "state" in changes else _MIN_PAUSE_S
            await asyncio.sleep(sent_s + pause_s - time.monotonic())
            with suppress(TimeoutError):
                async with asyncio.timeout(HEARTBEAT_S):
                    await change.wait()
    finally:
        feeders.streams -= 1


class Subscriber:
    """What one browser has been sent so far."""

    def __init__(self) -> None:
        self._run: RunView | None = None
        self._sent: dict[str, object] = {}
        self._rows: dict[str, tuple[int, int]] = {}  # of each trend: its revision, and how many
        self._events = 0

    def changes(self, feeder: FeederStatus) -> Json:
        """The parts of a frame that this browser lacks. At the first call, that is everything."""
        clock, run = feeder.clock, feeder.run
        changes: Json = {
            "status": feeder.status,
            "silent_s": round(feeder.silent_s, 1),
            "services": feeder.services,
            "clock": clock and {"speed": clock.speed, "paused": clock.paused},
        }
        if run is None:
            return changes
        if run is not self._run:
            self._run, self._sent, self._rows, self._events = run, {}, {}, 0
            changes["fresh"] = True
        for name, part in (("model", run.model), ("state", run.state and run.state.encoded)):
            if part is not self._sent.get(name):
                changes[name] = self._sent[name] = part
        if (alarms := as_json(run.annunciator.alarms)) != self._sent.get("alarms"):
            changes["alarms"], self._sent["alarms"] = run.annunciator.alarms, alarms
        for name, trend in (("trend", run.trend), ("uncontrolled_trend", run.uncontrolled_trend)):
            revision, rows = self._rows.get(name, (-1, 0))
            if (revision, rows) != (trend.revision, len(trend)):
                changes[name] = trend.since(rows if revision == trend.revision else 0)
                self._rows[name] = trend.revision, len(trend)
        if events := run.events_since(self._events):
            changes["events"], self._events = events, run.events_total
        return changes
