"""A scenario's `[[machine]]` tables, and its `[dynamics]`."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from voltroom_simulator.base.checked import Checked, Id, NonNegative, Number, PerUnit
from voltroom_simulator.base.table_settings import Profile

MAX_MACHINES = 1000

Size = Annotated[Number, Field(ge=0.001, le=1e7)]
Power = Annotated[NonNegative, Field(le=1e7)]
Impedance = Annotated[Number, Field(ge=1e-4, le=1e6)]

_CIRCUIT = ("rs_pu", "xs_pu", "xm_pu", "rr_pu", "xr_pu", "rm_pu")
ONLY_FOR = {
    "induction": (*_CIRCUIT, "inertia_s", "capacitor_kvar"),
    "synchronous": ("power_factor", "v_pu", "q_max_kvar", "subtransient_x_pu"),
}


class MachineSettings(Checked):
    """A group of like units on one bus. Powers are one unit's, and so is the base of impedances."""

    id: Id
    bus: Id
    kind: Literal["induction", "synchronous"] = "induction"
    units: Annotated[int, Field(strict=True, ge=1, le=10_000)] = 1
    rated_kw: Size = 1000.0
    output_kw: Power | None = None  # rated_kw, unless given
    profile: Profile | None = None  # a record of the output

    rs_pu: Annotated[NonNegative, Field(le=10)] = 0.0338
    xs_pu: Impedance = 0.05
    xm_pu: Impedance = 2.87
    rr_pu: Impedance = 0.04
    xr_pu: Impedance = 0.34
    rm_pu: Annotated[Number, Field(ge=1, le=1e12)] = 181.0  # very large for no core loss
    inertia_s: Annotated[Number, Field(ge=0.05, le=1000)] = 1.5
    capacitor_kvar: Power = 0.0

    power_factor: Annotated[Number, Field(ge=-1, le=1)] = 1.0  # negative absorbs
    v_pu: PerUnit | None = None
    q_max_kvar: Size | None = None
    subtransient_x_pu: Impedance = 0.2

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        given = {key for key, value in self if value != type(self).model_fields[key].default}
        for kind, keys in ONLY_FOR.items():
            if kind != self.kind and (misplaced := sorted(given.intersection(keys))):
                raise ValueError(f'{misplaced[0]} is only for a machine of kind = "{kind}".')
        if {"power_factor", "v_pu"} <= given:
            raise ValueError("give power_factor or v_pu, not both.")
        if {"output_kw", "profile"} <= given:
            raise ValueError("give output_kw or profile, not both.")
        if abs(self.power_factor) < 0.1:
            raise ValueError("power_factor must be 0.1 to 1, or −0.1 to −1 to absorb.")
        return self

    @property
    def q_per_p(self) -> float:
        return math.sqrt(1 - self.power_factor**2) / self.power_factor


def voltage_holder(name: str, bus: str, output_kw: float, v_pu: float) -> MachineSettings:
    """A power flow case's PV bus: a synchronous machine with no reactive limit."""
    powers = {"rated_kw": float(max(output_kw, 1000.0)), "output_kw": float(max(output_kw, 0.0))}
    given = {"id": name, "bus": bus, "kind": "synchronous", "v_pu": v_pu, **powers}
    return MachineSettings.model_validate(given)


class DynamicsSettings(Checked):
    """How machines and loads move within a step. The trip is that of Martianto 2008."""

    substep_s: Annotated[Number, Field(ge=1e-4, le=0.02)] = 0.01
    load_recovery_s: Annotated[Number, Field(ge=0.05, le=3600)] = 1.0
    trip_overspeed_pct: Annotated[Number, Field(gt=0, le=50)] = 10.0
    reconnect_s: NonNegative = 10.0
    collapse_pu: Annotated[Number, Field(ge=0.1, le=0.9)] = 0.3
