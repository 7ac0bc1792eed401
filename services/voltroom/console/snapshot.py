"""A state message, checked and cut down to what the page draws."""

import math
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np
import orjson

from voltroom.messages.insight import figures_of
from voltroom.messages.state import true_values
from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.base.errors import InputError

_PLANT_ARRAYS = ("p_kw", "q_kvar", "available_kw", "v_pu", "irradiance_w_m2")
_PASSED_ON = (
    "step", "solved", "positions", "totals", "in_force", "extras", "late_steps", "timeouts",
    "published_s",
)  # fmt: skip
_MALFORMED = (KeyError, TypeError, ValueError, AttributeError, OverflowError)


def json_object(payload: bytes) -> dict[str, Any]:
    try:
        parsed = orjson.loads(payload)
    except orjson.JSONDecodeError:
        parsed = None
    if not isinstance(parsed, dict):
        raise InputError("it is not a JSON object.")
    return parsed


def as_json(fields: Any) -> bytes:
    return orjson.dumps(fields, option=orjson.OPT_SERIALIZE_NUMPY)


def trimmed(encoded: bytes) -> bytes:
    """A copy to keep, since orjson's own result holds on to 4 kB however short it is."""
    return bytes(memoryview(encoded))


class Snapshot:
    """The true values, whatever bad links tell the controller. A dark bus has NaN for a voltage."""

    def __init__(self, message: dict[str, Any], buses: int, plants: int, setpoints: bytes) -> None:
        """`setpoints` is the last answer before this state: it has the controller's reasons."""
        self._setpoints = setpoints
        try:
            self._message = message = true_values(message)
            self.step = int(message["step"])
            self.alarms = [str(name) for name in message.get("alarms", ())]
            self.v_pu = _voltages(message["bus"]["v_pu"], buses)
            self._load_kw = _array(message["bus"]["load_kw"], buses)
            self._pv = pv = {name: _array(message["pv"][name], plants) for name in _PLANT_ARRAYS}
            loss_kw = _number(message["loss_kw"])
            self.figures = figures_of(self.v_pu, pv["p_kw"], pv["q_kvar"], loss_kw) | {
                **_when(message),
                **_watched(message.get("extras") or {}),
                "available_kw": float(pv["available_kw"].sum()),
                "load_kw": float(self._load_kw.sum()),
                "irradiance_w_m2": float(pv["irradiance_w_m2"].sum() / (plants or math.nan)),
            }
            self.uncontrolled_figures: dict[str, float] | None = None
            if other := message.get("uncontrolled"):
                figures = {name: _number(value) for name, value in other["figures"].items()}
                self.uncontrolled_figures = figures | _when(other)
        except _MALFORMED as error:
            raise InputError(f"it is not a state of this model: {error!r}.") from None

    @cached_property
    def encoded(self) -> orjson.Fragment:
        """Made only if a browser asks, and then once for all of them."""
        message = self._message
        told = {name: message["pv"].get(name) for name in ("status", "commander")}
        fields = {name: message.get(name) for name in _PASSED_ON} | {
            "figures": self.figures,
            "bus": {"v_pu": self.v_pu.round(6), "load_kw": self._load_kw.round(2)},
            "pv": {name: values.round(5) for name, values in self._pv.items()} | told,
            "reasons": _reasons(self._setpoints),
        }
        try:
            if branch := message.get("branch"):
                flows = {name: np.array(branch[name], np.float64) for name in ("p_kw", "q_kvar")}
                fields["branch"] = {name: values.round(2) for name, values in flows.items()}
            if other := message.get("uncontrolled"):
                fields["uncontrolled"] = other | {"v_pu": _voltages(other["v_pu"], len(self.v_pu))}
        except _MALFORMED:
            pass  # the page does without them
        return orjson.Fragment(as_json(fields))


def _when(message: dict[str, Any]) -> dict[str, float]:
    time_s = datetime.fromisoformat(message["time"]).timestamp()
    return {"time_s": time_s, "step": int(message["step"])}


def _watched(extras: dict[str, Any]) -> dict[str, float]:
    stability, speeds = extras.get("stability", {}), extras.get("machines", {}).get("speed_pu", ())
    return {
        **{name: _number(stability.get(name)) for name in ("pqvsi", "vsi", "load_margin_pct")},
        "thd_pct": _number(extras.get("harmonics", {}).get("thd_pct")),
        "speed_pu": max((_number(each) for each in speeds if each is not None), default=math.nan),
    }


def _number(value: Any) -> float:
    return math.nan if value is None else float(value)


def _array(values: Any, count: int) -> FloatArray:
    return np.array(values, np.float64).reshape(count)


def _voltages(values: Any, count: int) -> FloatArray:
    v_pu = _array(values, count)
    v_pu[v_pu == 0] = np.nan
    return v_pu


def _reasons(setpoints: bytes) -> Any:
    try:
        return orjson.loads(setpoints)["why"]["plants"]
    except _MALFORMED:
        return None
