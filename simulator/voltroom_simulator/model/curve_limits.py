"""The Q(U) and P(U) curves that an inverter accepts."""

from collections.abc import Sequence
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from voltroom_simulator.base.checked import Checked, NonNegative
from voltroom_simulator.model.setpoints import MAX_CURVE_POINTS, PlantCommand

_ROUNDING = 1e-6
"""A value this far outside a range is taken to be on its edge, so that 1.03 + 0.02 is 1.05."""

_Range = tuple[NonNegative, NonNegative]
_Points = Annotated[int, Field(strict=True, ge=2, le=MAX_CURVE_POINTS)]


class CurveLimits(Checked):
    """A number of points, and the ranges of their settings. The defaults are IEEE 1547-2018's.

    Q(U) has the voltages V1 to V4. Some reference Vref within `v_ref_pu` must satisfy

        Vref − deadband ≤ V2 ≤ Vref ≤ V3 ≤ Vref + deadband,
        Vref − reach ≤ V1 ≤ V2 − gap,  V3 + gap ≤ V4 ≤ Vref + reach,

    with Q1 ≥ 0 ≥ Q4. A Q(U) curve of any other number of points, up to `q_points`, need only lie
    within the reach. Fewer than four are refused where `q_points` is 4, since such an inverter
    has a setting for each. P(U) starts within `p_start_pu`, ends at least `p_gap_pu` later and by
    `p_end_pu`, and does not rise.

    Source: IEEE 1547-2018, clauses 5.3.3 and 5.4.2 for category B, as OpenDER checks them.
    """

    q_points: _Points = 4
    v_ref_pu: _Range = (0.95, 1.05)
    q_deadband_pu: NonNegative = 0.03  # on each side of Vref
    q_gap_pu: NonNegative = 0.02
    q_reach_pu: NonNegative = 0.18
    q_response_s: _Range = (1.0, 90.0)
    p_points: _Points = 2
    p_start_pu: _Range = (1.05, 1.09)
    p_gap_pu: NonNegative = 0.01
    p_end_pu: NonNegative = 1.10
    p_response_s: _Range = (0.5, 60.0)

    @model_validator(mode="after")
    def _has_ordered_ranges(self) -> Self:
        for name, value in self:
            if isinstance(value, tuple) and value[0] > value[1]:
                raise ValueError(f"{name}: the lower limit must come first.")
        return self

    def fault(self, command: PlantCommand) -> str | None:
        """Why the inverter would refuse the command's curves, or None if it accepts them."""
        return next(iter(self.faults(command).values()), None)

    def faults(self, command: PlantCommand) -> dict[str, str]:
        """The reason for refusing `volt_var`, `volt_watt` or both, by those names."""
        found = {}
        if q := command.volt_var:
            v_pu = [each + (q.v_ref_pu or 1.0) - 1 for each in q.v_pu]
            found["volt_var"] = self.volt_var_fault(v_pu, q.q_kvar, q.response_s)
        if p := command.volt_watt:
            found["volt_watt"] = self.volt_watt_fault(p.v_pu, p.p_kw, p.response_s)
        return {name: fault for name, fault in found.items() if fault}

    def volt_var_fault(
        self, v_pu: Sequence[float], q_kvar: Sequence[float], response_s: float
    ) -> str | None:
        """Why a Q(U) curve is refused, or None. Its voltages include any shift by `v_ref_pu`."""
        count = len(v_pu)
        if count > self.q_points or count < 4 == self.q_points:
            return f"Q(U) has {count} points, and it takes {self.q_points}"
        if q_kvar[0] < -_ROUNDING or q_kvar[-1] > _ROUNDING:
            return "Q(U) absorbs at its first point or injects at its last"
        lowest_pu = max(self.v_ref_pu[0], v_pu[-1] - self.q_reach_pu)
        highest_pu = min(self.v_ref_pu[1], v_pu[0] + self.q_reach_pu)
        if count == 4:
            v1, v2, v3, v4 = v_pu
            if (gap_pu := min(v2 - v1, v4 - v3)) < self.q_gap_pu - _ROUNDING:
                return f"a slope of Q(U) spans {gap_pu:.4g} pu, and the least is {self.q_gap_pu:g}"
            lowest_pu = max(lowest_pu, v2, v3 - self.q_deadband_pu)
            highest_pu = min(highest_pu, v3, v2 + self.q_deadband_pu)
        if lowest_pu > highest_pu + _ROUNDING:
            return (
                f"no reference from {self.v_ref_pu[0]:g} to {self.v_ref_pu[1]:g} pu is within "
                f"{self.q_deadband_pu:g} pu of Q(U)'s middle points and {self.q_reach_pu:g} pu of "
                f"its ends, which are at {', '.join(f'{each:.5g}' for each in v_pu)} pu"
            )
        return _outside("the response time of Q(U) is", response_s, self.q_response_s, "s")

    def volt_watt_fault(
        self, v_pu: Sequence[float], p_kw: Sequence[float], response_s: float
    ) -> str | None:
        """Why a P(U) curve is refused, or None."""
        if len(v_pu) > self.p_points:
            return f"P(U) has {len(v_pu)} points, and it takes {self.p_points}"
        if p_kw[-1] > p_kw[0] + _ROUNDING:
            return "P(U) rises with the voltage"
        return (
            _outside("P(U) starts at", v_pu[0], self.p_start_pu, "pu")
            or _outside("P(U) ends at", v_pu[-1], (v_pu[0] + self.p_gap_pu, self.p_end_pu), "pu")
            or _outside("the response time of P(U) is", response_s, self.p_response_s, "s")
        )


IEEE_1547 = CurveLimits()


def limits_by_name(given: Any) -> Any:
    """Resolve the name that a scenario gives. A table states its own limits."""
    if not isinstance(given, str) or given == "none":
        return given
    if given != "ieee1547":
        raise ValueError(f'"{given}" is not a set of limits. Give "ieee1547", "none" or a table.')
    return IEEE_1547


def _outside(what: str, value: float, allowed: tuple[float, float], unit: str) -> str | None:
    low, high = allowed
    if low - _ROUNDING <= value <= high + _ROUNDING:
        return None
    return f"{what} {value:.5g} {unit}, outside {low:.5g} to {high:.5g} {unit}"
