"""Checking outside input with pydantic: the base model, common field types, and error wording."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import time
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from voltroom_simulator.base.errors import InputError, suggestion


class Checked(BaseModel):
    """A frozen model that refuses NaN and infinity, and an unknown key with a suggestion."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any, info: ValidationInfo) -> Any:
        is_table = isinstance(given, (dict, Mapping))  # dict first, since it is found sooner
        if not is_table or given.keys() <= cls.__pydantic_fields__.keys():
            return given
        others, checked = cls.other_keys(info.context or {}), dict(given)
        for key in (key for key in given if key not in cls.__pydantic_fields__):
            if key not in others:
                hint = suggestion(str(key), [*cls.__pydantic_fields__, *others])
                raise ValueError(f'unknown key "{key}". {hint}')
            try:
                checked[key] = others[key].validate_python(given[key], context=info.context)
            except ValidationError as error:
                fault = describe(error)
                raise ValueError(f"{key}{'' if fault[0] == '[' else '.'}{fault}") from None
        return checked

    @classmethod
    def other_keys(cls, context: Mapping[str, Any]) -> Mapping[str, TypeAdapter[Any]]:
        """Keys beyond the fields, for a model that allows them: those of registered devices."""
        return {}


def lists_of_tables(*names: str) -> Any:
    """Return a validator that explains a TOML `[name]` written where `[[name]]` is needed."""

    def check(tables: Any, info: ValidationInfo) -> Any:
        if isinstance(tables, dict):
            raise ValueError(f"write [[{info.field_name}]], with double brackets, above each one.")
        return tables

    return field_validator(*names, mode="before")(check)


def _whole_number_as_text(value: Any) -> Any:
    return str(value) if type(value) is int else value


def _whole_float_as_int(value: Any) -> Any:
    """Accept 5.0 for 5, as a JSON writer whose only numbers are floats spells it."""
    return int(value) if type(value) is float and value.is_integer() else value


def resolve_user_path(path: Path, info: ValidationInfo) -> Path:
    """Resolve a path against the folder of the file that names it: the context's `folder`."""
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
WholeNumber = Annotated[int, Field(strict=True), BeforeValidator(_whole_float_as_int)]
StepNumber = Annotated[int, Field(strict=True, ge=0), BeforeValidator(_whole_float_as_int)]
UserPath = Annotated[Path, AfterValidator(resolve_user_path)]


@contextmanager
def errors_in(where: object) -> Iterator[None]:
    """Turn an input or validation error into an `InputError` that starts with `where`."""
    try:
        yield
    except (InputError, ValidationError) as error:
        message = describe(error) if isinstance(error, ValidationError) else error
        raise InputError(f"{where}: {message}") from None


def describe(error: ValidationError) -> str:
    """Describe the first validation error in one line: where, what is wrong, and the value."""
    problems = error.errors(include_url=False)
    for problem in problems:  # a newer format version is the cause of any other error
        if problem["loc"] == ("version",) and type(problem["input"]) is int:
            return f"it has version {problem['input']}, and this Voltroom reads version 1."
    problem = problems[0]
    where = "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in problem["loc"])
    what = problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "missing":
        what = "this key is required."
    elif problem["type"] != "value_error":
        what = f"{what[0].lower()}{what[1:]} (got {repr(problem['input'])[:60]})."
    return f"{where.removeprefix('.')}: {what}" if where else what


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
    """Return the name if it can be one level of an MQTT topic, or raise `ValueError`."""
    if not name or NOT_IN_A_TOPIC.search(name):
        raise ValueError(f"{name!r} cannot be part of an MQTT topic. Leave out /, + and #.")
    return name
