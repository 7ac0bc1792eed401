"""The state topic."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import AwareDatetime, BaseModel

from voltroom.messages.wire import Versioned, check_lengths, decode, encode
from voltroom_simulator.errors import InputError
from voltroom_simulator.model import Model
from voltroom_simulator.state import State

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


class StateMessage(Versioned):
    run: str
    step: int
    time: AwareDatetime
    solved: bool
    bus: _Buses
    pv: _Plants
    temp_air_c: float
    loss_kw: float | None
    loss_kvar: float | None
    head_kw: float | None
    head_kvar: float | None
    positions: tuple[int, ...] = ()
    alarms: tuple[str, ...] = ()


_TOTALS = ("temp_air_c", "loss_kw", "loss_kvar", "head_kw", "head_kvar")
# The wire's name for each array, and the State's.
_BUS_ARRAYS = {name: name for name in _Buses.model_fields}
_PLANT_ARRAYS = {name: name for name in _Plants.model_fields} | {"v_pu": "terminal_v_pu"}


def encode_state(run: str, state: State, timing: Mapping[str, Any]) -> bytes:
    return encode(
        {
            "run": run,
            "step": state.step,
            "time": state.time,
            "solved": state.solved,
            "bus": {wire: getattr(state, name) for wire, name in _BUS_ARRAYS.items()},
            "pv": {wire: getattr(state, name) for wire, name in _PLANT_ARRAYS.items()},
            **{name: getattr(state, name) for name in _TOTALS},
            "positions": state.positions,
            "alarms": state.alarms,
            **timing,
        }
    )


def decode_state(payload: bytes, model: Model, truth: bool = False) -> tuple[str, State]:
    """The run that the state belongs to, and the state."""
    message = decode(StateMessage, payload)
    check_lengths("bus", message.bus, len(model.feeder.bus_ids))
    check_lengths("pv", message.pv, len(model.plants.ids))
    fields: dict[str, Any] = {
        name: np.array(getattr(table, wire), np.float64)
        for table, names in ((message.bus, _BUS_ARRAYS), (message.pv, _PLANT_ARRAYS))
        for wire, name in names.items()
    }
    if message.solved and not np.isfinite(np.concatenate(list(fields.values()))).all():
        raise InputError("it is marked as solved, and has values that are not numbers.")
    for name in _TOTALS:
        fields[name] = math.nan if (total := getattr(message, name)) is None else total
    fields |= {"positions": message.positions, "alarms": message.alarms}
    return message.run, State(message.step, message.time, message.solved, **fields)
