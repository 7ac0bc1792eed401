"""The schema: which points each journalled message becomes."""

from collections import Counter
from collections.abc import Mapping
from datetime import datetime
from functools import cache, partial
from typing import Any

import orjson

from voltroom import messages
from voltroom.influx.line_protocol import fields, series, table
from voltroom.recorder.journal import Entry
from voltroom_simulator.errors import InputError

Json = dict[str, Any]

# A shorter curve repeats its last point, so that it replaces the whole of the one before.
CURVE_ROWS = 4

# Tags, and fields that this module writes. A message's own key never overwrites one.
_RESERVED = frozenset(
    {"version", "time", "feeder", "run", "bus", "plant", "kind", "severity", "step", "sim_time_s"}
    | {"message", "details", "fault", "binding", "alarms", "latency_s", ""}
)
_NUMBERS = (int, float, bool)


def stamp_ns(time_s: float, serial: int) -> int:
    """The wall clock's millisecond, then a serial number that keeps two points apart."""
    return int(time_s * 1000) * 1_000_000 + serial % 1_000_000


class RunPoints:
    """Turns one run's messages into lines. The same message always gives the same lines."""

    def __init__(self, feeder: str, model: Json) -> None:
        self._model = model
        self._series = cache(partial(series, feeder=feeder, run=model["run"]))
        self._buses = [self._series("bus", bus=bus) for bus in model["bus"]["id"]]
        self._expected = [b"expected" + start.removeprefix(b"bus") for start in self._buses]
        self._plants = [self._series("pv", plant=plant) for plant in model["pv"]["id"]]
        self._plant_ids = set(model["pv"]["id"])
        self._devices = [
            self._series("position", kind=kind, device=device) for kind, device in _devices(model)
        ]
        self._curve_rows = cache(self._start_curve_rows)
        start = model.get("start")
        self._start_s = datetime.fromisoformat(start).timestamp() if start else 0.0

    def lines(self, message_id: int, entry: Entry) -> bytes:
        if entry.kind == "state":
            return self._state(entry)
        sim_time_s = self._start_s + entry.step * self._model["step_s"]
        ending = _ending(entry.step, sim_time_s, stamp_ns(entry.time_s, message_id))
        if entry.kind == "setpoints":
            return self._setpoints(entry, ending)
        if entry.kind == "events":
            return self._event(entry.payload) + ending
        said = orjson.loads(entry.payload)
        if entry.kind == "status":
            start = self._series("service", service=said["service"])
            return start + fields({"up": said["status"] == "up"}) + ending
        if entry.kind == "model":
            about = {"controller": said["controller"]["name"], "speed": str(said["speed"])}
            return self._series("model") + fields(_numbers(said) | about) + ending
        return self._series("recorder") + fields(_numbers(said)) + ending

    def _state(self, entry: Entry) -> bytes:
        state = orjson.loads(entry.payload)
        sim_time_s = datetime.fromisoformat(state["time"]).timestamp()
        ending = _ending(entry.step, sim_time_s, stamp_ns(entry.time_s, entry.step))
        buses = _columns(state.get("bus", {}), len(self._buses))
        plants = _columns(state.get("pv", {}), len(self._plants))
        whole = _numbers(state) | _totals(buses, plants)
        whole["band_low_pu"], whole["band_high_pu"] = self._model["band_pu"]
        whole["alarms"] = len(state.get("alarms", ()))
        positions = _columns({"position": state.get("positions")}, len(self._devices))
        return b"".join(
            [
                self._series("feeder") + fields(whole) + ending,
                table(self._buses, buses, ending),
                table(self._plants, plants, ending),
                table(self._devices, positions, ending),
            ]
        )

    def _setpoints(self, entry: Entry, ending: bytes) -> bytes:
        start = self._series("controller")
        try:
            messages.decode_setpoints(entry.payload)
            sent = orjson.loads(entry.payload)
            if unknown := sent.get("pv", {}).keys() - self._plant_ids:
                raise InputError(f'there is no plant "{min(unknown)}".')
        except ValueError as error:
            return start + fields({"fault": str(error)}) + ending
        why = sent.get("why") or {}
        whole = _numbers(why) | _numbers(sent) | {"latency_s": entry.latency_s}
        if isinstance(limits := why.get("binding"), list):
            whole["binding"] = ", ".join(map(_in_words, limits))
        lines = [start, fields(whole), ending]
        expected = _columns({"v_pu": why.get("expected_v_pu")}, len(self._buses))
        if expected and str not in set(map(type, expected["v_pu"])):
            lines.append(table(self._expected, expected, ending))
        reasons = why["plants"] if isinstance(why.get("plants"), dict) else {}
        for plant, command in sent.get("pv", {}).items():
            if isinstance(reason := reasons.get(plant), str):
                command["why"] = reason
            lines += self._series("setpoint", plant=plant), fields(command), ending
            for kind, curve in command.items():
                if type(curve) is dict:
                    lines.append(self._curve(plant, kind, curve, ending))
        return b"".join(lines)

    def _curve(self, plant: str, kind: str, curve: Json, ending: bytes) -> bytes:
        axes = {
            key: axis + axis[-1:] * (CURVE_ROWS - len(axis))
            for key, axis in curve.items()
            if type(axis) is list
        }
        count = max(map(len, axes.values()), default=0)
        return table(self._curve_rows(plant, kind, count), axes, fields(curve) + ending)

    def _start_curve_rows(self, plant: str, kind: str, count: int) -> list[bytes]:
        points = (f"{point:02}" for point in range(1, count + 1))
        return [self._series("curve", plant=plant, kind=kind, point=point) for point in points]

    def _event(self, payload: bytes) -> bytes:
        try:
            event = orjson.loads(payload)
        except orjson.JSONDecodeError:
            event = None
        if not isinstance(event, dict):
            event = {"message": payload.decode(errors="replace")}
        kind, severity = (str(event.get(key) or "unknown")[:200] for key in ("kind", "severity"))
        shown = {"version", "run", "step", "time", "kind", "severity", "message"}
        # As one text, since anyone may send an event, and a field keeps its first type for ever.
        details = orjson.dumps({key: event[key] for key in event if key not in shown}).decode()
        said = {"message": str(event.get("message", "")), "details": details}
        return self._series("event", kind=kind, severity=severity) + fields(said)


def _ending(step: int, sim_time_s: float, time_ns: int) -> bytes:
    return b"step=%d,sim_time_s=%r %d\n" % (step, sim_time_s, time_ns)


def _numbers(message: Mapping[str, Any]) -> Json:
    return {
        key: value
        for key, value in message.items()
        if type(value) in _NUMBERS and key not in _RESERVED
    }


def _columns(arrays: Mapping[str, Any], count: int) -> dict[str, list[Any]]:
    return {
        key: column
        for key, column in arrays.items()
        if type(column) is list and len(column) == count and key not in _RESERVED
    }


def _totals(buses: Mapping[str, list[Any]], plants: Mapping[str, list[Any]]) -> Json:
    """Figures for the whole feeder, so that an overview need not read every bus."""
    totals = {}
    for key, reduce, column in (
        ("v_min_pu", min, buses.get("v_pu")),
        ("v_max_pu", max, buses.get("v_pu")),
        ("load_kw", sum, buses.get("load_kw")),
        ("pv_kw", sum, plants.get("p_kw")),
        ("pv_kvar", sum, plants.get("q_kvar")),
        ("available_kw", sum, plants.get("available_kw")),
    ):
        if column and None not in column:
            totals[key] = reduce(column)
    return totals


def _devices(model: Json) -> list[tuple[str, str]]:
    """The kind and name of each of a state's `positions`. A repeated name gets a number."""
    found = [
        ("tap", f"{each['from_bus']}-{each['to_bus']}") for each in model.get("regulators", ())
    ]
    found += [("capacitor", each["bus"]) for each in model.get("switched_capacitors", ())]
    seen: Counter[tuple[str, str]] = Counter()
    named = []
    for kind, place in found:
        seen[kind, place] += 1
        named.append((kind, place if seen[kind, place] == 1 else f"{place} #{seen[kind, place]}"))
    return named


def _in_words(limit: Any) -> str:
    return " ".join(map(str, limit.values())) if isinstance(limit, dict) else str(limit)
