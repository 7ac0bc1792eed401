"""Column headings, and normalising them so that case, accents and punctuation do not matter."""

import re
import unicodedata
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

from voltroom_simulator.base.errors import InputError, suggestion


class Column(NamedTuple):
    """A column's name, and the text of the unit and processing rows below it."""

    name: str
    detail: str = ""
    is_text: bool = False  # it holds words, where numbers might have been

    @property
    def heading(self) -> str:
        return f"{self.name} {self.detail}"


def quoted_names(columns: list[Column], limit: int = 8) -> str:
    """List the first few columns for an error message."""
    return ", ".join(f'"{column.name}"' for column in columns[:limit])


def normalised(heading: str) -> str:
    """Return text in lower case, without accents, superscripts or full-width forms."""
    decomposed = unicodedata.normalize("NFKD", heading.replace("Â", "").replace("−", "-"))
    kept = "".join(c for c in decomposed if not unicodedata.combining(c))
    return " ".join(unicodedata.normalize("NFC", kept).casefold().split())


@lru_cache(maxsize=8192)
def words(heading: str) -> str:
    """Split a heading into words: `AirTemp_Avg (°C)` gives `air temp avg c`."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", heading)
    text = " ".join(re.findall(r"[^\W\d_]+|\d+", normalised(spaced)))
    return re.sub(r"\b([km]) (?=(wh?|va?r?|j)\b)", r"\1", text)  # a prefix belongs to its unit


def compact(heading: str) -> str:
    """Keep only letters and digits, the form in which two spellings of a name are compared."""
    return words(heading).replace(" ", "")


def as_id(cell: str) -> str:
    """Restore an id as typed: a spreadsheet may turn 12 into 12.0, and macOS split an accent."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", unicodedata.normalize("NFC", cell))


def without_brackets(heading: str) -> str:
    return re.sub(r"[(\[].*?[)\]]", " ", unicodedata.normalize("NFKC", heading)).strip()


def find_column(file_name: str, columns: list[Column], name: str) -> Column:
    """Find the column that a user names, by ever looser matches."""
    wanted, phrase = compact(name), f" {words(name)} "
    tests: list[Callable[[Column], bool]] = [
        lambda column: column.name == name,
        lambda column: compact(column.name) == wanted,
        lambda column: compact(without_brackets(column.name)) == wanted,
        lambda column: phrase in f" {words(column.name)} ",
        lambda column: phrase in f" {words(column.heading)} ",
    ]
    for test in tests:
        matches = [column for column in columns if test(column)]
        if len(matches) == 1:
            return matches[0]
        if matches:
            listed = quoted_names(matches)
            raise InputError(f'{file_name}: column "{name}" could be {listed}. Name one in full.')
    hint = suggestion(name, (column.name for column in columns))
    raise InputError(f'{file_name} has no column "{name}". {hint}')
