"""Numbers as people write them: decimal commas, grouped thousands, and odd minus signs."""

import math
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.base.errors import InputError

_LARGEST = 1e30  # beyond it lie only loggers' codes for overflow
# A mark is surely the decimal one unless 1-3 digits precede it and exactly three follow.
_DECIMAL = (
    r"(?m)^ *[-+−(]?(?:(?:0|\d{4,}|\d+(?:[Y'’ \xa0\u202f]\d{3})+)?X\d+|\d+X(?:\d\d?|\d{4,}))"
    r"(?:[eE][-+]?\d+)?[-)]? *$"
)
_CERTAIN_DECIMAL = {
    mark: re.compile(_DECIMAL.replace("X", re.escape(mark)).replace("Y", other))
    for mark, other in (".,", ",.")
}
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+(?:\{other}\d*)?")
    for mark, other in (".,", ",.")
}
_AMBIGUOUS = re.compile(r"(?m)^ *-?[1-9]\d{0,2}([.,])\d{3} *$")
_AMBIGUOUS_HUNDREDS = re.compile(r"(?m)^ *-?[1-9]\d\d[.,]\d{3} *$")
_HUNDREDS = re.compile(r"(?m)^ *-?[1-9]\d\d *$")
_DATE_WITH_POINTS = re.compile(r"(?m)^ *\d\d?\.\d\d?\.\d{4}")
# As dashboards format a value.
_SHOWN_UNIT = re.compile(r"(?i)(?<=\d)\s?(?:(k?)W/m\^?[2²]|(°[CF]|k?lu?x))$")
_SHOWN_POWER = re.compile(r"(?i)(.*\d)\s?([kmg]?)w(h?)\s*")
_KILO_PER = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6}
_NO_VALUE = re.compile(r"(?i)-*|nan|n/?a|#n/a|null|none|unavailable|unknown|undefined|missing")


def is_blank(cell: str) -> bool:
    """Tell whether a cell is empty, or a word that programs write for a missing value."""
    return _NO_VALUE.fullmatch(cell.strip()) is not None


def is_totals_row(row: Sequence[str]) -> bool:
    return any(re.fullmatch(r"(?i)(grand )?(totals?|sum(me)?):?", cell.strip()) for cell in row)


def parse_number(cell: str, decimal: str = ".") -> float:
    """Return a cell's value, or NaN. `decimal` decides only ambiguous cells, such as 1,234."""
    text = unicodedata.normalize("NFKC", cell).strip().lstrip("'").replace("−", "-")
    scale = 1.0
    if unit := _SHOWN_UNIT.search(text):
        text, scale = text[: unit.start()], 1000.0 if unit[1] else 1.0
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    text = re.sub(r"(?<=\d)[ '’](?=\d{3}(?!\d))", "", text)
    surely_grouped = text.count(",") + text.count(".") > 1
    for group in ",.":
        if (group != decimal or surely_grouped) and _GROUPED[group].fullmatch(text):
            text = text.replace(group, "")
            break
    try:
        value = float(text.replace(",", ".").replace("_", "?")) * scale
    except ValueError:
        return math.nan
    return value if abs(value) < _LARGEST else math.nan


def is_number(cell: str) -> bool:
    return not math.isnan(parse_number(cell))


def shown_power_unit(cells: Sequence[str]) -> str:
    """Return "kW" or "kWh" if the cells have such a unit beside the number, or else ""."""
    shown = [found for cell in cells[:50] if (found := _SHOWN_POWER.fullmatch(cell))]
    return "kW" + shown[0][3].lower() if shown and is_number(shown[0][1]) else ""


def shown_weather_unit(cells: Sequence[str]) -> str:
    """Return a unit of temperature or illuminance that stands beside the numbers, or else ""."""
    return next((found[2] or "" for cell in cells if (found := _SHOWN_UNIT.search(cell))), "")


class NumberReader:
    """Reads one table's numbers, and learns its decimal mark from the unambiguous cells.

    `decimal` is the mark that the user gave. `note` says what was assumed, if no cell proved it.
    `doubt` is the question to ask if that assumption is as likely wrong as right.
    """

    def __init__(
        self, file_name: str, sample: Sequence[str], separator: str = "", decimal: str | None = None
    ) -> None:
        self._file_name, self._separator = file_name, separator
        self._decimal = decimal or _certain_mark("\n".join(sample))
        self._has_dates_with_points = bool(_DATE_WITH_POINTS.search("\n".join(sample)))
        self.note = self.doubt = ""

    def read(self, cells: Sequence[str]) -> FloatArray:
        """Return a column's values, with NaN for whatever is not a finite number."""
        text = "\n".join(cells)
        self._decimal = self._decimal or _certain_mark(text)
        decimal = self._decimal or self._likely_mark(text)
        if "_" not in text and (decimal == "." or "." not in text):
            simple = cells if decimal == "." else [cell.replace(",", ".") for cell in cells]
            with suppress(ValueError):  # some cell needs the slow way, below
                values = np.array([cell or "nan" for cell in simple], dtype=np.float64)
                return np.where(np.abs(values) < _LARGEST, values, np.nan)
        known = {cell: parse_number(cell, decimal) for cell in set(cells)}
        return np.array([known[cell] for cell in cells], dtype=np.float64)

    def read_with_units(self, cells: Sequence[str]) -> FloatArray:
        """Return cells such as `950 W` and `1.2 kW` in kW, and likewise energies in kWh."""
        shown = [_SHOWN_POWER.fullmatch(cell) for cell in cells]
        values = self.read([s[1] if s else cell for s, cell in zip(shown, cells, strict=True)])
        return values * np.array([_KILO_PER[s[2].lower()] if s else 1.0 for s in shown])

    def _likely_mark(self, text: str) -> str:
        """Guess the decimal mark when no cell proves it, or refuse an ambiguous comma.

        A file has semicolons between its cells because the comma is its decimal mark, and so it is
        where dates are written 21.06.2024. Any other with commas between them has decimal points.
        """
        if not (ambiguous := _AMBIGUOUS.search(text)):
            return "."
        cell, mark = ambiguous[0].strip(), ambiguous[1]
        question = (
            f'{self._file_name}: the {"point" if mark == "." else "comma"} in "{cell}" could mark '
            'decimals or thousands. Give the decimal mark with --decimal "," or "." (the key '
            "decimal)."
        )
        if _HUNDREDS.search(text) and not _AMBIGUOUS_HUNDREDS.search(text):
            decimal = "," if mark == "." else "."  # 987 beside 1.012: thousands are grouped
        elif mark == ".":
            decimal = "."
            self.doubt = self.doubt or (question if self._separator == ";" else "")
        elif self._separator == ";" or self._has_dates_with_points:
            decimal = ","
        elif self._separator == ",":
            decimal = "."
        else:
            raise InputError(question)
        if "," in (mark, decimal) or self._separator == ";":
            taken, other = (
                ("decimals", "thousands") if mark == decimal else ("thousands", "decimals")
            )
            self.note = self.note or (
                f'In "{cell}" the mark is taken to be for {taken}. If it is for {other}, give '
                f'--decimal "{"." if decimal == "," else ","}" (the key decimal).'
            )
        return decimal


def _certain_mark(text: str) -> str | None:
    counts = {mark: len(_CERTAIN_DECIMAL[mark].findall(text)) for mark in ".," if mark in text}
    return max(counts, key=counts.__getitem__) if any(counts.values()) else None
