"""Checking outside input with pydantic: the base model, common field types, and error wording."""

import re
from datetime import time
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from voltroom_simulator.base.errors import suggestion


class Checked(BaseModel):
    """Frozen, finite, and refusing an unknown key with a suggestion."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        if isinstance(given, dict):
            known = cls.__pydantic_fields__
            if not given.keys() <= known.keys():
                key = next(key for key in given if key not in known)
                raise ValueError(f'unknown key "{key}". {suggestion(str(key), known)}')
        return given


def lists_of_tables(*names: str) -> Any:
    """A validator for these fields, which tells `[name]` from `[[name]]`."""

    def check(tables: Any, info: ValidationInfo) -> Any:
        if isinstance(tables, dict):
            raise ValueError(f"write [[{info.field_name}]], with double brackets, above each one.")
        return tables

    return field_validator(*names, mode="before")(check)


def _whole_number_as_text(value: Any) -> Any:
    return str(value) if type(value) is int else value


def _whole_float_as_int(value: Any) -> Any:
    """A JSON writer whose only numbers are floats spells 5 as 5.0."""
    return int(value) if type(value) is float and value.is_integer() else value


def resolve_user_path(path: Path, info: ValidationInfo) -> Path:
    """Resolve against the validation context's `folder`, which the reader of a file passes."""
    folder: Path = (info.context or {}).get("folder", Path())
    from_windows = folder / str(path).replace("\\", "/")
    try:
        written = folder / path.expanduser()
        return from_windows if from_windows.exists() and not written.exists() else written
    except OSError as error:
        raise ValueError(f"this cannot be a file's path: {error.strerror}.") from None
    except RuntimeError:  # no user has that home, so it is a plain name
        return folder / path


# Strict, so that `true` is not taken for 1.
Number = Annotated[float, Field(strict=True)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
PerUnit = Annotated[Number, Field(ge=0.5, le=1.5)]
Id = Annotated[str, Field(min_length=1, max_length=200), BeforeValidator(_whole_number_as_text)]
StepNumber = Annotated[int, Field(strict=True, ge=0), BeforeValidator(_whole_float_as_int)]
UserPath = Annotated[Path, AfterValidator(resolve_user_path)]


def describe(error: ValidationError) -> str:
    """The first fault as one line: where it is, what is wrong, and the value."""
    faults = error.errors(include_url=False)
    for fault in faults:  # a later version explains all its other faults
        if fault["loc"] == ("version",) and type(fault["input"]) is int:
            return f"it has version {fault['input']}, and this Voltroom reads version 1."
    fault = faults[0]
    where = "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in fault["loc"])
    what = fault["msg"].removeprefix("Value error, ")
    if fault["type"] == "missing":
        what = "this key is required."
    elif fault["type"] != "value_error":
        what = f"{what[0].lower()}{what[1:]} (got {repr(fault['input'])[:60]})."
    return f"{where[1:]}: {what}" if where else what


def _parse_clock_time(given: Any) -> time:
    if isinstance(given, time):
        return given
    if clock := re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?", str(given).strip()):
        hour, minute, second = map(int, clock.groups("0"))
        return time(hour, minute, second)
    raise ValueError(f'"{given}" is not a time of day. Write it as HH:MM.')


ClockTime = Annotated[time, BeforeValidator(_parse_clock_time)]


NOT_IN_A_TOPIC = re.compile(r"[/+#\x00-\x1f\x7f-\x9f\ud800-\udfff\ufdd0-\ufdef\ufffe\uffff]")


def checked_feeder_name(name: str) -> str:
    """A feeder's name is one level of an MQTT topic."""
    if not name or NOT_IN_A_TOPIC.search(name):
        raise ValueError(f"{name!r} cannot be part of an MQTT topic. Leave out /, + and #.")
    return name
