"""What the page shows of one feeder, kept so that a browser can join at any time."""

from collections import deque
from itertools import islice
from typing import Any, Generic, TypeVar

import numpy as np
import orjson

from voltroom import messages
from voltroom.mqtt.link import Message
from voltroom_simulator.errors import InputError
from voltroom_simulator.state import State

MAX_TREND_POINTS = 20_000
MAX_EVENTS = 200

_Item = TypeVar("_Item")


class Recent(Generic[_Item]):
    """The last items of a growing list, which each reader follows with its own count."""

    def __init__(self, limit: int) -> None:
        self._items: deque[_Item] = deque(maxlen=limit)
        self.total = 0

    def append(self, item: _Item) -> None:
        self._items.append(item)
        self.total += 1

    def since(self, seen: int) -> list[_Item]:
        return list(islice(reversed(self._items), self.total - seen))[::-1]


class RunView:
    def __init__(self, announced: messages.AnnouncedModel, payload: bytes) -> None:
        self.announced = announced
        self.model = orjson.Fragment(payload)
        self.state: orjson.Fragment | None = None
        self.step = -1
        self.trend: Recent[dict[str, float]] = Recent(MAX_TREND_POINTS)
        self.events: Recent[dict[str, Any]] = Recent(MAX_EVENTS)


class Board:
    def __init__(self) -> None:
        self.run: RunView | None = None
        self.services: dict[str, str] = {}

    def take(self, message: Message) -> None:
        """Raises `InputError` for a message that cannot be shown."""
        kind, payload = message.kind, message.payload
        if kind == "model":
            announced = messages.decode_model(payload)
            if self.run is None or self.run.announced.run != announced.run:
                _json_object(payload)
                self.run = RunView(announced, payload)
        elif kind.startswith("status/"):
            self.services[kind.removeprefix("status/")] = str(_json_object(payload).get("status"))
        elif self.run and kind == "events":
            self.run.events.append(_json_object(payload))
        elif self.run and kind == "state":
            run_id, state = messages.decode_state(payload, self.run.announced.model)
            if run_id == self.run.announced.run and state.step > self.run.step:
                self.run.state, self.run.step = orjson.Fragment(payload), state.step
                self.run.trend.append(_trend_point(state))


def _json_object(payload: bytes) -> dict[str, Any]:
    try:
        parsed = orjson.loads(payload)
    except orjson.JSONDecodeError:
        parsed = None
    if not isinstance(parsed, dict):
        raise InputError("it is not a JSON object.")
    return parsed


def _trend_point(state: State) -> dict[str, float]:
    return {
        "time_s": state.time.timestamp(),
        "v_min_pu": float(state.v_pu.min()),
        "v_max_pu": float(state.v_pu.max()),
        "pv_kw": float(state.p_kw.sum()),
        "available_kw": float(state.available_kw.sum()),
        "q_kvar": float(state.q_kvar.sum()),
        "load_kw": float(state.load_kw.sum()),
        "loss_kw": state.loss_kw,
        "irradiance_w_m2": float(state.irradiance_w_m2.mean()) if len(state.p_kw) else np.nan,
    }
