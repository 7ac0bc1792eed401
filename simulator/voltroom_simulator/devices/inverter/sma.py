"""The eleven reactive modes of an SMA Sunny Central, as presets of the general functions."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from voltroom_simulator.base.checked import Checked, NonNegative, Number, PerUnit, Positive
from voltroom_simulator.model.setpoints import (
    REACTIVE_MODES,
    PlantCommand,
    PowerFactor,
    VoltVar,
    WattPf,
)

_Percent = Annotated[Number, Field(ge=0, le=100)]
_SLOPE = ("v_ref_pu", "gradient", "q_max_percent")
_KEYS = {
    "Off": (),
    "VArCtlCom": ("q_kvar",),
    "PFCtlCom": ("power_factor",),
    "VArCnst": ("q_kvar",),
    "VArCnstNom": ("q_percent",),
    "PFCnst": ("power_factor",),
    "VArCnstNomAnIn": ("q_max_percent",),
    "PFCnstAnIn": ("min_power_factor",),
    "PFCtlW": ("p_percent", "power_factors"),
    "VArCtlVol": _SLOPE,
    "VArCtlVolHystDb": (*_SLOPE, "deadband_pu", "hysteresis_pu"),
}
_LISTENS_TO = {"VArCtlCom": "q_kvar", "PFCtlCom": "power_factor"}
_BROKEN_WIRE_BELOW_MA = 2.0
"""A judgement: halfway between no current and the least signal, 4 mA."""


class SmaMode(Checked):
    """A mode and its settings. Percentages are of `rated_kw`, for Q as well as P.

    In the two voltage modes, Q = −gradient × P_rated × (V − V_ref) beyond the deadband, in kvar
    and pu, up to `q_max_percent`. The analogue modes run linearly from absorbing most at 4 mA to
    injecting most at 20 mA. Source: Eth 2014, section 2.2.1. The defaults are Voltroom's own.
    """

    mode: Literal[
        "Off",
        "VArCtlCom",
        "PFCtlCom",
        "VArCnst",
        "VArCnstNom",
        "PFCnst",
        "VArCnstNomAnIn",
        "PFCnstAnIn",
        "PFCtlW",
        "VArCtlVol",
        "VArCtlVolHystDb",
    ]
    q_kvar: Number = 0.0
    q_percent: Annotated[Number, Field(ge=-100, le=100)] = 0.0
    power_factor: PowerFactor = 1.0
    min_power_factor: Annotated[Number, Field(ge=0.01, le=1)] = 0.9
    p_percent: tuple[_Percent, _Percent] = (50.0, 100.0)
    power_factors: tuple[PowerFactor, PowerFactor] = (1.0, -0.9)
    v_ref_pu: PerUnit = 1.0
    gradient: Annotated[Positive, Field(ge=1, le=1000)] = 10.0  # % of rating for 1 % of voltage
    q_max_percent: Annotated[Number, Field(ge=1, le=100)] = 50.0
    deadband_pu: Annotated[NonNegative, Field(le=0.2)] = 0.02  # its whole width
    hysteresis_pu: Annotated[NonNegative, Field(le=0.2)] = 0.01
    response_s: NonNegative = 5.0

    @model_validator(mode="before")
    @classmethod
    def _from_a_name(cls, given: Any) -> Any:
        return {"mode": given} if isinstance(given, str) else given

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        changed = self.model_dump(exclude_defaults=True).keys() - {"mode", "response_s"}
        if unused := changed - set(_KEYS[self.mode]):
            raise ValueError(f"{min(unused)} has no effect in mode {self.mode}. Remove it.")
        if self.p_percent[0] >= self.p_percent[1]:
            raise ValueError("p_percent: the lower power must come first.")
        if self.deadband_pu / 2 + self.q_max_percent / 100 / self.gradient > 0.5:
            raise ValueError("gradient is too low to reach q_max_percent within 0.5 pu.")
        return self

    def ignored_in(self, command: PlantCommand) -> str | None:
        """The reactive mode that the command asks for in vain, if any."""
        asked = next((mode for mode in REACTIVE_MODES if getattr(command, mode) is not None), None)
        return None if asked == _LISTENS_TO.get(self.mode) else asked

    def obeyed(self, command: PlantCommand, rated_kw: float, q_max_kvar: float) -> PlantCommand:
        """The command, with this mode's reactive function in place of the one that it asks for."""
        reactive = self._reactive(command, rated_kw, q_max_kvar)
        update = dict.fromkeys(REACTIVE_MODES) | reactive | {"response_s": self.response_s}
        return command.model_copy(update=update)

    def _reactive(
        self, received: PlantCommand, rated_kw: float, q_max_kvar: float
    ) -> dict[str, Any]:
        most_kvar = min(self.q_max_percent / 100 * rated_kw, q_max_kvar)
        match self.mode:
            case "VArCtlCom" if received.q_kvar is not None:
                return {"q_kvar": received.q_kvar}
            case "PFCtlCom" | "PFCnst":
                remote = received.power_factor if self.mode == "PFCtlCom" else None
                return {"power_factor": remote or self.power_factor}
            case "VArCnstNom":
                return {"q_kvar": self.q_percent / 100 * rated_kw}
            case "VArCnstNomAnIn":
                return {"q_kvar": _signal(received.analog_ma) * most_kvar}
            case "PFCnstAnIn":
                signal = _signal(received.analog_ma)
                magnitude = 1 - abs(signal) * (1 - self.min_power_factor)
                return {"power_factor": math.copysign(magnitude, signal)}
            case "PFCtlW":
                p_kw = tuple(percent / 100 * rated_kw for percent in self.p_percent)
                factors, response_s = self.power_factors, self.response_s
                return {"watt_pf": WattPf(p_kw=p_kw, power_factor=factors, response_s=response_s)}
            case "VArCtlVol" | "VArCtlVolHystDb":
                return {"volt_var": self._volt_var(rated_kw, most_kvar)}
        return {"q_kvar": self.q_kvar}

    def _volt_var(self, rated_kw: float, most_kvar: float) -> VoltVar:
        is_plain = self.mode == "VArCtlVol"
        inner_pu = 0.0 if is_plain else self.deadband_pu / 2
        outer_pu = inner_pu + most_kvar / rated_kw / self.gradient
        return VoltVar(
            v_pu=tuple(self.v_ref_pu + each for each in (-outer_pu, -inner_pu, inner_pu, outer_pu)),
            q_kvar=(most_kvar, 0.0, 0.0, -most_kvar),
            response_s=self.response_s,
            hysteresis_pu=None if is_plain else self.hysteresis_pu,
        )


def _signal(analog_ma: float | None) -> float:
    """-1 at 4 mA and 1 at 20 mA. With no signal, 0."""
    if analog_ma is None or analog_ma < _BROKEN_WIRE_BELOW_MA:
        return 0.0
    return min(max((analog_ma - 12) / 8, -1.0), 1.0)
