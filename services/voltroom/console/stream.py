"""The frames that one browser gets. Each has what is new since its last, so none is ever queued."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import suppress
from typing import Any

from voltroom.console.feeder_status import FeederStatus
from voltroom.console.feeders import Feeders
from voltroom.console.run_view import RunView
from voltroom.console.snapshot import as_json

LEAST_GAP_S = 0.04
HEARTBEAT_S = 1.0
_MOST_BYTES_PER_S = 2_000_000  # to one browser
_MOST_FRAMES_PER_S = 250  # to all of them together


async def frames(
    feeders: Feeders, wanted: str | None, session: dict[str, Any], closing: asyncio.Event
) -> AsyncIterator[bytes]:
    """Server-sent events. While a slow browser has not taken one, no other is made for it."""
    follower, first, name = _Follower(), {"session": session}, wanted
    feeders.streams += 1
    try:
        while True:
            is_last = closing.is_set()
            if not wanted and not feeders.is_playing(name):
                name = feeders.default()
            board, change = feeders.boards.get(name or ""), feeders.next_change(name)
            standing = {"feeder": name, "feeders": feeders.names(), "broker": feeders.is_connected}
            news = follower.news(board or FeederStatus(""))
            frame = b"data: " + as_json(first | standing | news) + b"\n\n"
            first, sent_s = {}, time.monotonic()
            yield frame
            if is_last:
                return
            size_s = 0.0 if "model" in news else len(frame) / _MOST_BYTES_PER_S
            gap_s = max(LEAST_GAP_S, size_s, feeders.streams / _MOST_FRAMES_PER_S)
            # A frame with no state must not hold back the state that follows it.
            await asyncio.sleep((gap_s if "state" in news else 0.005) + sent_s - time.monotonic())
            with suppress(TimeoutError):
                async with asyncio.timeout(HEARTBEAT_S):
                    await change.wait()
    finally:
        feeders.streams -= 1


def whole(board: FeederStatus) -> dict[str, Any]:
    return _Follower().news(board)


class _Follower:
    """How far one browser has got."""

    def __init__(self) -> None:
        self._run: RunView | None = None
        self._sent: dict[str, object] = {}
        self._rows: dict[str, tuple[int, int]] = {}  # of each trend: its edition, and how many
        self._events = 0

    def news(self, board: FeederStatus) -> dict[str, Any]:
        clock, run = board.clock, board.run
        news: dict[str, Any] = {
            "status": board.status,
            "silent_s": round(board.silent_s, 1),
            "services": board.services,
            "clock": clock and {"speed": clock.speed, "paused": clock.paused},
        }
        if run is None:
            return news
        if run is not self._run:
            self._run, self._sent, self._rows, self._events = run, {}, {}, 0
            news["fresh"] = True
        for name, part in (("model", run.model), ("state", run.state and run.state.encoded)):
            if part is not self._sent.get(name):
                news[name] = self._sent[name] = part
        if (alarms := as_json(run.annunciator.alarms)) != self._sent.get("alarms"):
            news["alarms"], self._sent["alarms"] = run.annunciator.alarms, alarms
        for name, trend in (("trend", run.trend), ("uncontrolled_trend", run.uncontrolled_trend)):
            edition, rows = self._rows.get(name, (-1, 0))
            if (edition, rows) != (trend.edition, len(trend)):
                news[name] = trend.since(rows if edition == trend.edition else 0)
                self._rows[name] = trend.edition, len(trend)
        if events := run.events_since(self._events):
            news["events"], self._events = events, run.events_total
        return news
