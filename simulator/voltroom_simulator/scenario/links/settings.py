"""A scenario's `[[link]]` table."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from voltroom_simulator.base.checked import Checked, Id, NonNegative, Number

Direction = Literal["both", "measurements", "setpoints"]
PlantIds = Annotated[tuple[Id, ...], Field(min_length=1)]
Spans = tuple[tuple[NonNegative, NonNegative], ...]  # from and until, in seconds of the run


class LinkSettings(Checked):
    """Where two tables give one key for one link, the later rules."""

    plants: PlantIds | None = None  # all of them, and the feeder's own measurements
    direction: Direction = "both"
    delay_s: NonNegative | None = None
    jitter_s: NonNegative | None = None
    loss: Annotated[Number, Field(ge=0, le=1)] | None = None
    outages_s: Spans = ()
    frozen_s: Spans = ()
    v_noise: Annotated[Number, Field(ge=0, le=0.1)] | None = None  # a share of the value
    power_noise: Annotated[Number, Field(ge=0, le=0.2)] | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if any(start_s >= end_s for start_s, end_s in (*self.outages_s, *self.frozen_s)):
            raise ValueError("a span is [from, until], in seconds from the start of the run.")
        if self.direction == "setpoints" and (self.frozen_s or self.v_noise or self.power_noise):
            raise ValueError('noise and frozen_s act on measurements, and not on "setpoints".')
        return self
