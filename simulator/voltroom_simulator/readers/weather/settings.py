"""The scenario's [weather] table."""

from datetime import tzinfo
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from voltroom_simulator.base.checked import Checked, NonNegative, Number, Positive
from voltroom_simulator.base.table_settings import (
    POWER_UNITS,
    DateOrder,
    Day,
    DecimalMark,
    StampPosition,
    TableFile,
    is_pandas,
)
from voltroom_simulator.readers.tables.zones import parse_zone
from voltroom_simulator.readers.weather.units import parse_unit


def _known_zone(given: str) -> str:
    parse_zone(given)
    return given


def _standard_unit_name(given: str) -> str:
    """A unit with no area stays so, since it may be that of a plant's output."""
    bare = {unit.lower(): unit for unit in POWER_UNITS if "W" in unit}
    return bare.get(given.strip().lower()) or parse_unit(given).name


def _temperature_letter(given: Any) -> Any:
    """Accept "°F", "degF" or "Fahrenheit" for "F"."""
    return given.upper().removeprefix("DEG").lstrip("° ")[:1] if isinstance(given, str) else given


def _on_or_off(given: Any) -> Any:
    """Accept true for a table of defaults, and false for no table."""
    return ({} if given else None) if isinstance(given, bool) else given


class CloudSettings(Checked):
    """Synthetic clouds. The defaults follow ramps measured under trade-wind cumulus on Oahu."""

    cover: Annotated[Number, Field(ge=0, le=0.9)] = 0.35  # the share of time in shade
    wind_m_s: Annotated[Number, Field(ge=0.5, le=50)] = 10.0
    size_m: Annotated[Number, Field(ge=50, le=5000)] = 1000.0
    opacity: Annotated[Number, Field(ge=0, le=0.95)] = 0.72  # the share of light a cloud takes


class WeatherSettings(Checked):
    """The source of a run's weather: a file, a constant, or by default the Chiang Mai year."""

    file: TableFile | None = None
    ghi_w_m2: Annotated[Number, Field(ge=0, le=2000)] | None = None
    temp_air_c: Annotated[Number, Field(ge=-90, le=70)] = 25.0
    temp_column: str | None = None
    temp_unit: Annotated[Literal["C", "F", "K"], BeforeValidator(_temperature_letter)] | None = None
    day: Day | None = None
    from_daylight: bool = False  # with no `start`, begin when the first day is light
    days: Annotated[int, Field(strict=True, ge=1, le=3660)] = 1
    loop: bool = False
    tz: Annotated[str, AfterValidator(_known_zone)] | None = None
    column: str | None = None
    unit: Annotated[str, AfterValidator(_standard_unit_name)] | None = None
    date_order: DateOrder | None = None
    stamps: StampPosition | None = None
    decimal: DecimalMark | None = None
    plane: Literal["horizontal", "tilted"] | None = None  # of the irradiance sensor
    rated_kw: Positive | None = None  # of the plant, if the file holds a plant's output
    max_gap_s: NonNegative | None = None
    latitude: Annotated[Number, Field(ge=-90, le=90)] | None = None
    longitude: Annotated[Number, Field(ge=-180, le=180)] | None = None
    clouds: Annotated[CloudSettings | None, BeforeValidator(_on_or_off)] = None

    @property
    def zone(self) -> tzinfo | None:
        return parse_zone(self.tz) if self.tz else None

    @model_validator(mode="before")
    @classmethod
    def _pandas_as_file(cls, given: Any) -> Any:
        return {"file": given} if is_pandas(given) else given

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.file is not None and self.ghi_w_m2 is not None:
            raise ValueError("give either file or ghi_w_m2, not both.")
        if (self.latitude is None) != (self.longitude is None):
            raise ValueError("give both latitude and longitude, or neither.")
        return self
