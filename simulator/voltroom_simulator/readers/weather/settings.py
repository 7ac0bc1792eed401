"""The scenario's [weather] table."""

from datetime import date
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from voltroom_simulator.base.checked import Checked, NonNegative, Number, UserPath
from voltroom_simulator.readers.tables.zones import parse_zone
from voltroom_simulator.readers.weather.units import parse_unit

_DATE_ORDERS = {"dayfirst": "dmy", "monthfirst": "mdy", "yearfirst": "ymd"}


class CloudSettings(Checked):
    """Synthetic clouds. The defaults follow ramps measured under trade-wind cumulus on Oahu."""

    cover: Annotated[Number, Field(ge=0, le=0.9)] = 0.35  # the share of time in shade
    wind_m_s: Annotated[Number, Field(ge=0.5, le=50)] = 10.0
    size_m: Annotated[Number, Field(ge=50, le=5000)] = 1000.0
    opacity: Annotated[Number, Field(ge=0, le=0.95)] = 0.72  # the share of light a cloud takes


class WeatherSettings(Checked):
    """The source of a run's weather: a file, a constant, or by default the Chiang Mai year."""

    file: UserPath | None = None
    ghi_w_m2: Annotated[Number, Field(ge=0, le=2000)] | None = None
    temp_air_c: Annotated[Number, Field(ge=-90, le=70)] = 25.0
    day: Annotated[date, Field(ge=date(1900, 1, 1), le=date(2200, 1, 1))] | None = None
    days: Annotated[int, Field(strict=True, ge=1, le=3660)] = 1
    loop: bool = False
    tz: str | None = None
    column: str | None = None
    unit: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    stamps: Literal["start", "middle", "end"] | None = None
    max_gap_s: NonNegative | None = None
    latitude: Annotated[Number, Field(ge=-90, le=90)] | None = None
    longitude: Annotated[Number, Field(ge=-180, le=180)] | None = None
    clouds: CloudSettings | None = None

    @field_validator("clouds", mode="before")
    @classmethod
    def _on_or_off(cls, given: Any) -> Any:
        return ({} if given else None) if isinstance(given, bool) else given

    @field_validator("date_order", mode="before")
    @classmethod
    def _order_in_words(cls, given: Any) -> Any:
        if not isinstance(given, str):
            return given
        letters = "".join(filter(str.isalpha, given.lower()))
        return _DATE_ORDERS.get(letters, letters)

    @field_validator("tz")
    @classmethod
    def _known_zone(cls, given: str | None) -> str | None:
        if given is not None:
            parse_zone(given)
        return given

    @field_validator("unit")
    @classmethod
    def _known_unit(cls, given: str | None) -> str | None:
        return given if given is None else parse_unit(given).name

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.file is not None and self.ghi_w_m2 is not None:
            raise ValueError("give either file or ghi_w_m2, not both.")
        if (self.latitude is None) != (self.longitude is None):
            raise ValueError("give both latitude and longitude, or neither.")
        return self
