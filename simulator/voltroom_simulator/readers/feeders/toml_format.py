"""Voltroom's own feeder format, version 1."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from voltroom_simulator.base.checked import (
    Checked,
    Id,
    NonNegative,
    Number,
    PerUnit,
    Positive,
    lists_of_tables,
)
from voltroom_simulator.network.equipment import Capacitor, Flag, Regulator

Kv = Annotated[Number, Field(ge=0.01, le=2000)]
Amount = Annotated[Number, Field(ge=-1e9, le=1e9)]
Size = Annotated[NonNegative, Field(le=1e9)]


class Bus(Checked):
    id: Id
    kv: Kv | None = None  # the file's, unless given
    load_kw: Amount = 0.0
    load_kvar: Amount = 0.0
    x: Number | None = None
    y: Number | None = None

    @model_validator(mode="after")
    def _has_both_coordinates(self) -> Self:
        if (self.x is None) != (self.y is None):
            raise ValueError("give both x and y, or neither.")
        return self


class Link(Checked):
    from_bus: Id
    to_bus: Id

    @model_validator(mode="after")
    def _joins_two_buses(self) -> Self:
        if self.from_bus == self.to_bus:
            raise ValueError(f'it starts and ends at bus "{self.to_bus}". Correct an end.')
        return self


class Line(Link):
    r_ohm: Size
    x_ohm: Amount
    b_us: Size = 0.0  # charging susceptance, half at each end
    rating_a: Positive | None = None
    rating_kva: Positive | None = None

    @model_validator(mode="after")
    def _is_a_line(self) -> Self:
        if abs(complex(self.r_ohm, self.x_ohm)) < 1e-9:
            raise ValueError("it has no impedance. Write it as a [[switch]].")
        if self.rating_a and self.rating_kva:
            raise ValueError("give rating_a or rating_kva, not both.")
        return self


class Transformer(Link):
    rating_kva: Annotated[Size, Field(ge=0.1)]
    x_pct: Annotated[Number, Field(ge=0.001, le=100)]  # on its own rating
    r_pct: Annotated[NonNegative, Field(le=100)] = 0.0
    ratio: PerUnit = 1.0  # a fixed tap; above 1 it raises the `to_bus` side
    no_load_kw: Size = 0.0


class SwitchSettings(Link):
    """It sits on what joins its two buses. Where nothing does, it is a link of its own."""

    id: Id | None = None
    closed: Flag = True

    @property
    def name(self) -> str:
        return self.id or f"{self.from_bus}-{self.to_bus}"


class FeederFile(Checked):
    version: Literal[1] = 1
    kv: Kv | None = None
    source_bus: Id | None = None  # the first bus, unless given
    source_pu: PerUnit = 1.0
    bus: Annotated[tuple[Bus, ...], Field(min_length=2)]
    line: tuple[Line, ...] = ()
    transformer: tuple[Transformer, ...] = ()
    switch: tuple[SwitchSettings, ...] = ()
    regulator: tuple[Regulator, ...] = ()
    capacitor: tuple[Capacitor, ...] = ()

    @model_validator(mode="before")
    @classmethod
    def _is_not_a_scenario(cls, given: Any) -> Any:
        if "bus" not in given and given.keys() & {"feeder", "pv", "weather", "step_s"}:
            raise ValueError("this is a scenario, where a feeder is wanted. Name its feeder.")
        return given

    _lists = lists_of_tables("bus", "line", "transformer", "switch", "regulator", "capacitor")
