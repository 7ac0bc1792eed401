"""What an inverter can be told: by a controller as setpoints, or by a scenario as its own."""

from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from voltroom_simulator.checked import Checked, NonNegative, Number, Positive

MAX_CURVE_POINTS = 20

Points = Annotated[tuple[Number, ...], Field(min_length=2, max_length=MAX_CURVE_POINTS)]


def _check_curve(v_pu: tuple[float, ...], values: tuple[float, ...], name: str) -> None:
    if len(v_pu) != len(values):
        raise ValueError(f"v_pu has {len(v_pu)} points and {name} has {len(values)}.")
    if v_pu[0] < 0 or v_pu[-1] > 2:
        raise ValueError("v_pu is per unit, and must lie between 0 and 2.")
    if max(map(abs, values)) > 1e12:
        raise ValueError(f"{name} is too large to be a power.")
    for (left, left_value), (right, right_value) in pairwise(zip(v_pu, values, strict=True)):
        # A repeated point is how a curve with no deadband is written.
        if right < left or (right == left and right_value != left_value):
            raise ValueError(f"v_pu must rise from point to point, and {right:g} follows {left:g}.")


class VoltVar(Checked):
    """Q(U): straight lines between the points, and flat beyond the ends."""

    v_pu: Points
    q_kvar: Points
    response_s: NonNegative = 5.0  # to 90 % of a change

    @model_validator(mode="after")
    def _is_a_curve(self) -> Self:
        _check_curve(self.v_pu, self.q_kvar, "q_kvar")
        return self


class VoltWatt(Checked):
    """P(U): a limit on real power."""

    v_pu: Points
    p_kw: Points
    response_s: NonNegative = 10.0

    @model_validator(mode="after")
    def _is_a_curve(self) -> Self:
        _check_curve(self.v_pu, self.p_kw, "p_kw")
        return self


class WattVar(Checked):
    """Q(P), read at the real power that is delivered."""

    p_kw: Points
    q_kvar: Points
    response_s: NonNegative = 5.0


class PlantCommand(Checked):
    """One plant's whole instruction. A function that is left out is off."""

    q_kvar: Number | None = None
    p_limit_kw: Number | None = None
    response_s: NonNegative = 0.0  # of the two plain setpoints above
    volt_var: VoltVar | None = None
    watt_var: WattVar | None = None
    volt_watt: VoltWatt | None = None
    priority: Literal["p", "q"] | None = None  # which is kept at the kVA limit


class Setpoints(Checked):
    """A controller's answer to a state."""

    version: Literal[1] = 1
    run: str | None = None
    step: Annotated[int, Field(strict=True, ge=0)] | None = None
    valid_s: Positive | None = None
    pv: dict[str, PlantCommand] = Field(default_factory=dict)
    why: dict[str, Any] | None = None  # the controller's reasons, for the record


UNITY_POWER_FACTOR = PlantCommand(q_kvar=0.0)


def ieee1547_default(rated_kw: float, rated_kva: float, q_max_kvar: float) -> PlantCommand:
    """The default volt-var (category B) and volt-watt curves of IEEE 1547-2018."""
    q_kvar = min(0.44 * rated_kva, q_max_kvar)
    return PlantCommand(
        volt_var=VoltVar(v_pu=(0.92, 0.98, 1.02, 1.08), q_kvar=(q_kvar, 0.0, 0.0, -q_kvar)),
        volt_watt=VoltWatt(v_pu=(1.06, 1.10), p_kw=(rated_kw, 0.0)),
    )
