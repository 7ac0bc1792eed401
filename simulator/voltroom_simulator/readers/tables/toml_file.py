"""The one place that parses a user's TOML file: a scenario, a feeder or curves."""

import re
import tomllib
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from voltroom_simulator.base.checked import describe
from voltroom_simulator.base.errors import InputError

_Format = TypeVar("_Format", bound=BaseModel)
_STRING_OR_PASTED = re.compile(
    r"""(?P<kept>#.*|"{3}[\s\S]*?"{3}|'{3}[\s\S]*?'{3}|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*')"""
    r"""|[“„](?P<double>[^“”"\n]*)[”“]|‘(?P<single>[^’'\n]*)’"""
    r"|[\xa0\u202f\u3000]|^```.*",
    re.MULTILINE,
)
_HINTS = {  # by what the line at fault has in it; the first that matches
    r"\\": "Write a path with / or in 'single quotes'.",
    r"^[^=]*=\s*-?\d+,\d": "Write a number with a decimal point, and no commas.",
    r"^[^=]*=\s*(?i:true|false)\b": "Write true or false in lower case.",
    r"^[^=]*=\s*([^\W\d]|\d+:\d)": 'Put text in "quotes".',
}


def toml_tables(path: Path, text: str, newest_version: int) -> dict[str, Any]:
    """`text` is the file's, from `read_text`."""
    try:
        tables = tomllib.loads(_as_typed(text))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_hint(text, str(error))}") from None
    except RecursionError:
        raise InputError(f"{path} is nested too deeply.") from None
    if (version := tables.get("version", newest_version)) == str(newest_version):
        raise InputError(f"{path}: version is in quotes. Write numbers without them.")
    if version != newest_version:
        raise InputError(
            f"{path} has version = {version!r}, and this Voltroom reads version {newest_version}."
        )
    return tables


def _as_typed(text: str) -> str:
    """Without the no-break spaces, curly quotes and code fences that come of copying."""
    if text.isascii() and "```" not in text:
        return text
    return _STRING_OR_PASTED.sub(_plain, text)


def _plain(found: re.Match[str]) -> str:
    for kind, quote in (("kept", ""), ("double", '"'), ("single", "'")):
        if found[kind] is not None:
            return quote + found[kind] + quote
    return " "


def _hint(text: str, fault: str) -> str:
    if "overwrite" in fault:
        return " Give each key once."
    at = re.search(r"at line (\d+)", fault)
    line = text.split("\n")[int(at[1]) - 1 if at else -1]
    return next((f" {hint}" for pattern, hint in _HINTS.items() if re.search(pattern, line)), "")


def checked_toml(kind: type[_Format], path: Path, text: str) -> _Format:
    """The file as a format whose `version` defaults to the newest."""
    try:
        return kind.model_validate(toml_tables(path, text, kind.model_fields["version"].default))
    except ValidationError as error:
        raise InputError(f"{path}: {describe(error)}") from None
