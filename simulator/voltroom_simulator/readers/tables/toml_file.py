"""Parsing a user's TOML file: a scenario, a feeder or curves."""

import re
import tomllib
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel

from voltroom_simulator.base.checked import errors_in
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
    """Parse the text of the file at `path`, and check its format version."""
    try:
        tables = tomllib.loads(_undo_pasting(text))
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


def _undo_pasting(text: str) -> str:
    """Remove the no-break spaces, curly quotes and code fences that come from copying text."""
    if text.isascii() and "```" not in text:
        return text
    return _STRING_OR_PASTED.sub(_typed_form, text)


def _typed_form(found: re.Match[str]) -> str:
    for kind, quote in (("kept", ""), ("double", '"'), ("single", "'")):
        if found[kind] is not None:
            return quote + found[kind] + quote
    return " "


def _hint(text: str, message: str) -> str:
    if "overwrite" in message:
        return " Give each key once."
    at = re.search(r"at line (\d+)", message)
    line = text.split("\n")[int(at[1]) - 1 if at else -1]
    return next((f" {hint}" for pattern, hint in _HINTS.items() if re.search(pattern, line)), "")


def checked_toml(kind: type[_Format], path: Path, text: str) -> _Format:
    """Parse and validate a file against a model whose `version` defaults to the newest."""
    tables = toml_tables(path, text, kind.model_fields["version"].default)
    with errors_in(path):
        return kind.model_validate(tables)
