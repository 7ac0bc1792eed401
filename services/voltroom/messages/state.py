"""The state topic."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import AwareDatetime, BaseModel

from voltroom.messages.wire import Versioned, check_lengths, decode, encode
from voltroom_simulator.base.arrays import complex_of
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.model.model import Model
from voltroom_simulator.model.state import State

Values = list[float | None]  # null where the power flow has no solution


class _Buses(BaseModel):
    v_pu: Values
    angle_deg: Values
    load_kw: list[float]
    load_kvar: list[float]


class _Plants(BaseModel):
    p_kw: Values
    q_kvar: Values
    available_kw: list[float]
    v_pu: Values
    irradiance_w_m2: list[float]
    status: tuple[str, ...] | None = None
    commander: tuple[str, ...] | None = None
    age_s: list[float] | None = None


class _Branches(BaseModel):
    p_kw: list[float]
    q_kvar: list[float]


class _Measurements(BaseModel):
    bus: _Buses
    pv: _Plants
    temp_air_c: float
    loss_kw: float | None
    loss_kvar: float | None
    head_kw: float | None
    head_kvar: float | None
    positions: tuple[int, ...] = ()
    frequency_hz: float = 60.0


class StateMessage(Versioned, _Measurements):
    run: str
    step: int
    time: AwareDatetime
    solved: bool
    alarms: tuple[str, ...] = ()
    branch: _Branches | None = None
    extras: dict[str, dict[str, Any]] = {}
    bus_age_s: float = 0.0
    truth: _Measurements | None = None


_TOTALS = ("temp_air_c", "loss_kw", "loss_kvar", "head_kw", "head_kvar", "frequency_hz")
# The wire's name for each array of numbers, and the State's.
_BUS_ARRAYS = {name: name for name in _Buses.model_fields}
_PLANT_ARRAYS = {name: name for name in ("p_kw", "q_kvar", "available_kw", "irradiance_w_m2")} | {
    "v_pu": "terminal_v_pu"
}


def encode_state(run: str, state: State, timing: Mapping[str, Any]) -> bytes:
    """With bad links the message tells what a controller may know, and `truth` the rest."""
    fields = {"run": run, "step": state.step, "time": state.time, "solved": state.solved}
    fields |= _measurements(state.reported or state) | {"alarms": state.alarms}
    if state.reported:
        fields |= {"bus_age_s": state.reported.bus_age_s, "truth": _measurements(state)}
    if (kva := state.branch_kva) is not None:
        fields["branch"] = {"p_kw": kva.real.copy(), "q_kvar": kva.imag.copy()}
    if state.extras:
        fields["extras"] = {
            section: {name: _plain(value) for name, value in values.items()}
            for section, values in state.extras.items()
        }
    return encode({**fields, **timing})


def true_values(message: dict[str, Any]) -> dict[str, Any]:
    """A parsed state message, as it would be with perfect links."""
    if "truth" not in message:
        return message
    others = {key: value for key, value in message.items() if key not in ("truth", "bus_age_s")}
    return others | dict(message["truth"])


def decode_state(payload: bytes, model: Model, truth: bool = False) -> tuple[str, State]:
    """The run that the state belongs to, and the state: as a controller is told it, or true."""
    message = decode(StateMessage, payload)
    values = message.truth if truth and message.truth else message
    check_lengths("bus", values.bus, len(model.feeder.bus_ids))
    check_lengths("pv", values.pv, len(model.plants.ids))
    fields: dict[str, Any] = {
        name: np.array(getattr(table, wire), np.float64)
        for table, names in ((values.bus, _BUS_ARRAYS), (values.pv, _PLANT_ARRAYS))
        for wire, name in names.items()
    }
    if message.solved and not np.isfinite(np.concatenate(list(fields.values()))).all():
        raise InputError("it is marked as solved, and has values that are not numbers.")
    for name in _TOTALS:
        fields[name] = math.nan if (total := getattr(values, name)) is None else total
    count = len(model.plants.ids)
    fields["status"] = values.pv.status or ("on",) * count
    fields["commander"] = values.pv.commander or ("own",) * count
    if values.pv.age_s is not None:
        fields |= {"age_s": np.array(values.pv.age_s), "bus_age_s": message.bus_age_s}
    if branch := message.branch:
        check_lengths("branch", branch, len(branch.p_kw))
        fields["branch_kva"] = complex_of(np.array(branch.p_kw), np.array(branch.q_kvar))
    fields |= {"positions": values.positions, "alarms": message.alarms, "extras": message.extras}
    return message.run, State(message.step, message.time, message.solved, **fields)


def _measurements(state: State) -> dict[str, Any]:
    plants = {wire: getattr(state, name) for wire, name in _PLANT_ARRAYS.items()}
    plants |= {"status": state.status, "commander": state.commander}
    if state.age_s is not None:
        plants["age_s"] = state.age_s
    return {
        "bus": {wire: getattr(state, name) for wire, name in _BUS_ARRAYS.items()},
        "pv": plants,
        **{name: getattr(state, name) for name in _TOTALS},
        "positions": state.positions,
    }


def _plain(value: Any) -> Any:
    """The encoder takes an array only if it is contiguous."""
    return np.ascontiguousarray(value) if isinstance(value, np.ndarray) else value
