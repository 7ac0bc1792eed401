"""What all payloads share: a version, JSON with null for NaN, and one wording of a refusal."""

from codecs import BOM_UTF8
from collections.abc import Mapping
from typing import Any, Literal, TypeVar

import orjson
from pydantic import BaseModel, ValidationError

from voltroom_simulator.base.checked import describe
from voltroom_simulator.base.errors import InputError

_Model = TypeVar("_Model", bound=BaseModel)


class Versioned(BaseModel):
    """Unknown keys pass, so that a later simulator can add to its messages."""

    version: Literal[1] = 1


def encode(fields: Mapping[str, Any]) -> bytes:
    return orjson.dumps({"version": 1, **fields}, option=orjson.OPT_SERIALIZE_NUMPY)


def decode(kind: type[_Model], payload: bytes) -> _Model:
    try:
        return kind.model_validate_json(payload.removeprefix(BOM_UTF8))  # as from a Windows file
    except ValidationError as error:
        raise InputError(describe(error)) from None


def check_lengths(table: str, columns: BaseModel, count: int) -> None:
    for name, column in vars(columns).items():
        if isinstance(column, list | tuple) and len(column) != count:
            raise InputError(f"{table}.{name} has {len(column)} values, and should have {count}.")
