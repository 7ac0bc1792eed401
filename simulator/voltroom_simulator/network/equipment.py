"""Tap changers, capacitors and switches, as a scenario or a feeder file gives them."""

from typing import Annotated, NamedTuple, Self

from pydantic import Field, model_validator

from voltroom_simulator.base.checked import Checked, Id, NonNegative, Number, PerUnit, Positive

SWITCH_PU = 1e-9
"""A closed switch's reactance. It keeps its two buses apart, and drops 1e-7 pu at 100 MVA."""

Tap = Annotated[int, Field(strict=True, ge=-100, le=100)]
Flag = Annotated[bool, Field(strict=True)]


class Positions(NamedTuple):
    """Each regulator's tap, and 1 or 0 for each capacitor that is on and switch that is closed."""

    regulator: tuple[int, ...]
    capacitor: tuple[int, ...]
    switch: tuple[int, ...]


class Regulator(Checked):
    """A tap changer on a branch. Each tap up raises the `to_bus` side by `step_pu`."""

    id: Id | None = None
    from_bus: Id
    to_bus: Id
    measured_bus: Id | None = None  # `to_bus`, unless given
    setpoint_pu: PerUnit = 1.0
    deadband_pu: Positive = 0.02  # the whole width
    delay_s: NonNegative = 60.0
    step_pu: Annotated[Positive, Field(le=0.05)] = 0.00625
    min_tap: Tap = -16
    max_tap: Tap = 16
    tap: Tap = 0

    @model_validator(mode="after")
    def _can_come_to_rest(self) -> Self:
        if self.deadband_pu < self.step_pu:
            raise ValueError(
                f"deadband_pu ({self.deadband_pu:g}) is narrower than a tap step "
                f"({self.step_pu:g}), so it would hunt. Widen it."
            )
        if not self.min_tap <= self.tap <= self.max_tap:
            raise ValueError("tap must lie between min_tap and max_tap.")
        if self.min_tap * self.step_pu < -0.5:
            raise ValueError("min_tap × step_pu would take away more than half the voltage.")
        return self

    @property
    def name(self) -> str:
        return self.id or f"{self.from_bus}-{self.to_bus}"

    @property
    def watches_a_bus(self) -> bool:
        """An OpenDSS one with line-drop compensation does not, and is given a deadband of 1 pu."""
        return self.deadband_pu < 1

    @property
    def rest_band_pu(self) -> tuple[float, float]:
        return self.setpoint_pu - self.deadband_pu / 2, self.setpoint_pu + self.deadband_pu / 2


class Capacitor(Checked):
    """A shunt bank: Q = kvar × V², or a constant Q. With no voltages to switch at, it is on."""

    id: Id | None = None
    bus: Id
    kvar: Number  # at 1 pu; negative for a reactor
    constant_q: Flag = False
    on_below_pu: PerUnit | None = None
    off_above_pu: PerUnit | None = None
    delay_s: NonNegative = 30.0

    @model_validator(mode="after")
    def _has_a_band(self) -> Self:
        if (self.on_below_pu is None) != (self.off_above_pu is None):
            raise ValueError("give both on_below_pu and off_above_pu, or neither.")
        if self.is_switched and (self.kvar <= 0 or self.rest_band_pu[0] >= self.rest_band_pu[1]):
            raise ValueError("it needs a positive kvar, and on_below_pu below off_above_pu.")
        return self

    @property
    def name(self) -> str:
        return self.id or self.bus

    @property
    def is_switched(self) -> bool:
        return self.on_below_pu is not None

    @property
    def rest_band_pu(self) -> tuple[float, float]:
        return self.on_below_pu or 0.0, self.off_above_pu or 2.0


class Switch(Checked):
    """Normally closed, on one of the feeder's branches; or a tie, which is normally open.

    A tie is not among the branches, and so has an impedance of its own.
    """

    id: Id | None = None
    from_bus: Id
    to_bus: Id
    branch: Annotated[int, Field(ge=0)] | None = None
    r_pu: Number = 0.0
    x_pu: Number = SWITCH_PU
    ratio: Positive = 1.0
    rating_kva: Positive | None = None
    lag_deg: Number = 0.0  # of its `to_bus` side, if the tie is a transformer

    @property
    def name(self) -> str:
        return self.id or f"{self.from_bus}-{self.to_bus}"

    @property
    def closed(self) -> bool:
        """As the feeder starts."""
        return self.branch is not None
