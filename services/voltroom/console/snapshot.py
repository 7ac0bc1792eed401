"""A state message, checked and cut down to what the page draws."""

import math
from contextlib import suppress
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np
import orjson

from voltroom.messages.insight import figures_of
from voltroom.messages.state import StateMessage
from voltroom.messages.wire import Json
from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.model.model import Model

_PASSED_ON = (
    "step", "solved", "positions", "totals", "in_force", "extras", "late_steps", "timeouts",
    "published_s",
)  # fmt: skip
_MALFORMED = (KeyError, TypeError, ValueError, AttributeError, OverflowError)


def as_json(fields: Any) -> bytes:
    return orjson.dumps(fields, option=orjson.OPT_SERIALIZE_NUMPY)


def trimmed(encoded: bytes) -> bytes:
    """A copy to keep, since orjson's own result holds on to 4 kB however short it is."""
    return bytes(memoryview(encoded))


class Snapshot:
    """One state as the page draws it, with the true values, which link faults do not alter.

    A de-energised bus is at NaN.
    """

    def __init__(self, received: StateMessage, model: Model, setpoints: bytes) -> None:
        """`setpoints` is the last answer before this state: it has the controller's reasons."""
        self._setpoints, self._message = setpoints, (message := received.true)
        self._state = state = received.state(model, truth=True)
        self.step, self.alarms = state.step, list(state.alarms)
        self.v_pu = _voltages(state.v_pu, len(state.v_pu))
        try:
            self.figures = figures_of(self.v_pu, state.p_kw, state.q_kvar, state.loss_kw) | {
                **_time_and_step(message),
                **_stability_figures(message.get("extras") or {}),
                "available_kw": float(state.available_kw.sum()),
                "load_kw": float(state.load_kw.sum()),
                "irradiance_w_m2": float(
                    state.irradiance_w_m2.sum() / (len(state.p_kw) or math.nan)
                ),
            }
            self.uncontrolled_figures: dict[str, float] | None = None
            if other := message.get("uncontrolled"):
                figures = {name: _number(value) for name, value in other["figures"].items()}
                self.uncontrolled_figures = figures | _time_and_step(other)
        except _MALFORMED as error:
            raise InputError(f"it is not a state of this model: {error!r}.") from None

    @cached_property
    def encoded(self) -> orjson.Fragment:
        """The state as JSON. It is made when a browser first asks, and shared by all of them."""
        message = self._message
        tables = self._state.by_element()
        fields = {name: message.get(name) for name in _PASSED_ON} | {
            "figures": self.figures,
            "bus": {"v_pu": self.v_pu.round(6), "load_kw": self._state.load_kw.round(2)},
            "pv": _rounded(tables["pv"], 5),
            "reasons": _reasons(self._setpoints),
        }
        if flows := tables.get("branch"):
            fields["branch"] = _rounded(flows, 2)
        with suppress(*_MALFORMED):  # the page does without it
            if other := message.get("uncontrolled"):
                fields["uncontrolled"] = other | {"v_pu": _voltages(other["v_pu"], len(self.v_pu))}
        return orjson.Fragment(as_json(fields))


def _time_and_step(message: Json) -> dict[str, float]:
    time_s = datetime.fromisoformat(message["time"]).timestamp()
    return {"time_s": time_s, "step": int(message["step"])}


def _stability_figures(extras: Json) -> dict[str, float]:
    stability, speeds = extras.get("stability", {}), extras.get("machines", {}).get("speed_pu", ())
    return {
        **{name: _number(stability.get(name)) for name in ("pqvsi", "vsi", "load_margin_pct")},
        "thd_pct": _number(extras.get("harmonics", {}).get("thd_pct")),
        "speed_pu": max((_number(each) for each in speeds if each is not None), default=math.nan),
    }


def _number(value: Any) -> float:
    return math.nan if value is None else float(value)


def _rounded(table: Json, decimals: int) -> Json:
    given = ((name, each) for name, each in table.items() if each is not None)
    return {
        name: each.round(decimals) if type(each) is np.ndarray else each for name, each in given
    }


def _voltages(values: Any, count: int) -> FloatArray:
    v_pu = np.array(values, np.float64).reshape(count)
    v_pu[v_pu == 0] = np.nan
    return v_pu


def _reasons(setpoints: bytes) -> Any:
    try:
        return orjson.loads(setpoints)["why"]["plants"]
    except _MALFORMED:
        return None
