"""How a scenario names a table of records: a file or a pandas object, and how to read it."""

import hashlib
import sys
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, ValidationInfo, WrapValidator, model_validator
from pydantic_core import core_schema

from voltroom_simulator.base.checked import Checked, NonNegative, Positive, resolve_user_path
from voltroom_simulator.base.errors import suggestion


class Frame:
    """A copy of a pandas Series or DataFrame, which stands where a file would.

    Two frames are equal if their contents are, so a study reads each once.
    """

    def __init__(self, given: Any) -> None:
        from pandas.util import hash_pandas_object

        self.name = f"the {type(given).__name__}"
        is_series = given.ndim == 1
        self.data = (given.to_frame(given.name or "values") if is_series else given).copy()
        labels = repr((list(self.data.columns), self.data.index.names, self.data.index.dtype))
        rows = hash_pandas_object(self.data).to_numpy().tobytes()
        self.digest = hashlib.sha256(labels.encode() + rows).hexdigest()[:16]

    def __repr__(self) -> str:
        return f"<pandas table {self.digest}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frame) and other.digest == self.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    @classmethod
    def __get_pydantic_core_schema__(cls, *_: Any) -> core_schema.CoreSchema:
        return core_schema.is_instance_schema(cls, serialization=core_schema.to_string_ser_schema())


def is_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")  # it is slow to import, and needed only if the caller has it
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def _file_or_frame(given: Any, _: Any, info: ValidationInfo) -> Path | Frame:
    if is_pandas(given):
        return Frame(given)
    if isinstance(given, Frame):
        return given
    if not isinstance(given, str | Path):
        raise ValueError("give a file's name, or from Python a pandas Series or DataFrame.")
    if str(given).startswith("<pandas table "):
        raise ValueError("this was a pandas object, which is not stored. Give it again.")
    return resolve_user_path(Path(given), info)


def _order_in_words(given: Any) -> Any:
    """Accept "day first" or "D/M/Y" for "dmy"."""
    if not isinstance(given, str):
        return given
    letters = "".join(filter(str.isalpha, given.lower()))
    return {"dayfirst": "dmy", "monthfirst": "mdy", "yearfirst": "ymd"}.get(letters, letters)


TableFile = Annotated[Path | Frame, WrapValidator(_file_or_frame)]
DateOrder = Annotated[Literal["dmy", "mdy", "ymd"], BeforeValidator(_order_in_words)]
StampPosition = Literal["start", "middle", "end"]
DecimalMark = Literal[".", ","]
Day = Annotated[date, Field(ge=date(1900, 1, 1), le=date(2200, 1, 1))]

POWER_UNITS = ("W", "kW", "MW", "GW", "Wh", "kWh", "MWh", "GWh", "factor", "%")


def _power_unit(given: Any) -> str:
    spellings = {unit.lower(): unit for unit in POWER_UNITS} | {"pu": "factor", "percent": "%"}
    if (name := str(given).strip().lower()) not in spellings:
        raise ValueError(f'"{given}" is not a unit of a profile. {suggestion("", POWER_UNITS)}')
    return spellings[name]


def _peak_if_true(given: Any) -> Any:
    return ("peak" if given else None) if isinstance(given, bool) else given


class ProfileSettings(Checked):
    """A record of a load or of a plant's output, with whatever its file leaves open."""

    file: TableFile
    column: Annotated[str, BeforeValidator(str)] | None = None
    unit: Annotated[str, BeforeValidator(_power_unit)] | None = None
    interval_s: Annotated[Positive, Field(ge=0.001, le=86_400)] | None = None
    tz: str | None = None
    date_order: DateOrder | None = None
    stamps: StampPosition | None = None
    decimal: DecimalMark | None = None
    day: Day | None = None  # of the file, to play on the run's first day
    max_gap_s: NonNegative | None = None
    cumulative: Annotated[bool, Field(strict=True)] | None = None  # a meter's running total
    reactive: Annotated[bool, Field(strict=True)] = True  # use a reactive column, if there is one
    normalise: Annotated[Literal["peak", "mean"] | None, BeforeValidator(_peak_if_true)] = None
    rated_kw: Positive | None = None  # of the plant or the load that was measured

    @model_validator(mode="after")
    def _is_scaled_once(self) -> Self:
        if self.normalise and self.rated_kw:
            raise ValueError("give either normalise or rated_kw, not both.")
        return self

    @classmethod
    def of(cls, profile: "str | Path | ProfileSettings") -> "ProfileSettings":
        """The settings of a profile that may be only a file's name."""
        return profile if isinstance(profile, ProfileSettings) else cls(file=Path(profile))


def profile_table(given: Any, info: ValidationInfo) -> ProfileSettings:
    """Check a `profile` that is a table of settings or a pandas object."""
    table = given if isinstance(given, dict | ProfileSettings) else {"file": given}
    return ProfileSettings.model_validate(table, context=info.context)


def _file_or_table(given: Any, _: Any, info: ValidationInfo) -> Path | ProfileSettings:
    is_name = isinstance(given, str | Path)
    return resolve_user_path(Path(given), info) if is_name else profile_table(given, info)


Profile = Annotated[Path | ProfileSettings, WrapValidator(_file_or_table)]
