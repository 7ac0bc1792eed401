"""The feeder at the end of a step."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from voltroom_simulator.base.arrays import ComplexArray, FloatArray


@dataclass(slots=True, eq=False)
class State:
    """Where `solved` is false, all that depends on the power flow is NaN."""

    step: int
    time: datetime
    solved: bool
    # By bus
    v_pu: FloatArray
    angle_deg: FloatArray
    load_kw: FloatArray
    load_kvar: FloatArray
    # By plant
    p_kw: FloatArray
    q_kvar: FloatArray
    available_kw: FloatArray
    terminal_v_pu: FloatArray
    irradiance_w_m2: FloatArray
    # The whole feeder. Head power is positive when it comes from the source.
    temp_air_c: float
    loss_kw: float
    loss_kvar: float
    head_kw: float
    head_kvar: float
    positions: tuple[int, ...] = ()  # taps, then capacitors and switches: see `position_names`
    alarms: tuple[str, ...] = ()
    frequency_hz: float = 60.0
    status: tuple[str, ...] = ()  # by plant: on, momentary_cessation, tripped, waiting or out
    commander: tuple[str, ...] = ()  # by plant: own, mqtt, modbus or operator
    extras: dict[str, dict[str, Any]] = field(default_factory=dict)  # sections that observers add
    branch_kva: ComplexArray | None = None  # into each branch, then each tie; only if asked for
    # Only with bad links. The true state carries the reported one, and that one its values' age.
    reported: "State | None" = None
    age_s: FloatArray | None = None  # by plant
    bus_age_s: float = 0.0
