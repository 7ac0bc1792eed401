"""A table's layout: where its records begin, what its columns are called, and its shape.

The search limits and thresholds here are judgements, checked against publishers' files in the
tests.
"""

import math
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import zip_longest
from typing import NamedTuple, Self

import numpy as np

from voltroom_simulator.base.arrays import IntArray
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.readers.tables.headings import Column, compact, without_brackets, words
from voltroom_simulator.readers.tables.numbers import is_blank, is_number
from voltroom_simulator.readers.tables.rows import Row, cell_at, column_cells
from voltroom_simulator.readers.tables.timestamps import CLOCK_ONLY, DATE_ONLY, shape_of

TIME_WORDS = re.compile(
    r"\b(time\w*|date\w*|datum|data|zeit\w*|uhrzeit|fecha|hora|heure|ora|year|yr|hour|hr|period"
    r"|interval|epoch|unix\w*|last changed|tmstamp|tijd|время|时间|時刻|เวลา)\b"
)
_SEARCH_ROWS = 400
_SEARCH_CELLS = 40
_HEADER_ROWS = 5
"""Where the first data row is looked for, and how many rows above it may be headings. Judgements:
they allow a long preamble, and still refuse another kind of file quickly.
"""
_PURE_UNIT = re.compile(r"(deg )?[cfk]|[kmw]?[wj]h? m 2|[km]w|m s|ts|rn|avg|smp|tot|")


class Layout(NamedTuple):
    """The rows above the header, the columns, and the index of the first record."""

    preamble: list[Row]
    columns: list[Column]
    first_record: int


def find_layout(file_name: str, rows: list[Row]) -> Layout:
    """Find the records, as the first substantial run of data rows, and the header above them."""
    runs: list[list[int]] = [[]]
    for n, row in enumerate(rows[:_SEARCH_ROWS]):
        if _is_record(row):
            runs[-1].append(n)
        elif "".join(row).strip():
            runs.append([])
    longest = max(runs, key=len)
    if not longest:
        raise InputError(
            f"{file_name} has no rows with a time and a value in its first {_SEARCH_ROWS} lines. "
            "Give a table with rows such as: 2024-06-21 12:00,812.5"
        )
    # A table of station details is short or narrow, and a stray line may have split the records.
    min_width = 0.7 * _filled_width(rows[longest[-1]])
    run = next(
        run
        for run in runs
        if run is longest or (len(run) > 4 and _filled_width(rows[run[-1]]) >= min_width)
    )
    if len(run) > 1 and _is_numeric_header(rows[run[0]], rows[run[1]]):
        run = run[1:]
    first = run[0]
    used = {p for n in run[:20] for p, cell in enumerate(rows[n]) if cell.strip()}
    width = max(used) + 1
    above = [n for n in range(first) if "".join(rows[n]).strip()][-_HEADER_ROWS:]
    header = max(reversed(above), key=lambda n: _name_score(rows[n], used), default=None)
    if len(used) == 1 and above and not any(map(shape_of, rows[first])):  # one value a line
        header = above[-1]
    elif header is None or _filled_width(rows[header]) < 2:
        return Layout(rows[:first], [Column(f"column {n + 1}") for n in range(width)], first)
    names = [" ".join(cell.split()) for cell in rows[header]]
    if header and _is_upper_half(rows[header - 1], names):
        halves = zip_longest(rows[header - 1], names, fillvalue="")
        names = [" ".join(f"{upper} {lower}".split()) for upper, lower in halves]
    names[0] = names[0].lstrip("# ")
    if names[0] == "" and len(names) > width and rows[header][0].startswith("#"):
        del names[0]  # "# time ghi", separated by spaces
    if len(names) == width - 1 and [*map(shape_of, rows[first][:2])] == [DATE_ONLY, CLOCK_ONLY]:
        names.insert(1, "time")  # a space both separates the columns and is inside the stamp
    below = [row for row in rows[header + 1 : first] if not _is_record(row)]
    details = (" ".join(row[n] for row in below if n < len(row)) for n in range(len(names)))
    columns = [Column(name, detail.strip()) for name, detail in zip(names, details, strict=True)]
    return Layout(rows[:header], columns, first)


def _is_record(row: Row) -> bool:
    cells = [cell for cell in row[:_SEARCH_CELLS] if not is_blank(cell)]
    if len(row) == 1 and re.fullmatch(r"(?i)nan|n/?a|null|-?inf(inity)?|#\S+[!?a]", row[0].strip()):
        return True  # a missing value, in a file with one value a line
    if not cells or row[0].startswith("#"):
        return False
    if any(map(shape_of, cells)):
        return True
    numbers = sum(map(is_number, cells))
    return numbers >= 0.6 * len(cells) or (numbers >= 2 and not TIME_WORDS.search(words(row[0])))


def _is_numeric_header(row: Row, below: Row) -> bool:
    """Tell whether a row of mostly numbers is a header all the same, as `time,2,3,4` is."""
    return any(
        not (is_number(cell) or shape_of(cell))
        and (shape_of(under) or (TIME_WORDS.search(words(cell)) and is_number(under)))
        for cell, under in zip(row, below, strict=False)
    )


def _is_upper_half(row: Row, names: list[str]) -> bool:
    """Tell whether the names wrap over two rows, as Davis puts `Hi` and `Low` above `Temp`."""
    lower = [name for name in names if name]
    upper = [cell for cell in row if cell.strip()]
    if len(lower) < 2 or any(is_number(cell) or shape_of(cell) for cell in upper):
        return False
    above_first = cell_at(row, names.index(lower[0])).strip()
    if not above_first:
        return 2 * len(upper) >= len(lower) and _filled_width(row) <= len(names)
    is_time = TIME_WORDS.fullmatch(words(above_first)) and TIME_WORDS.search(words(lower[0]))
    return bool(is_time and len(upper) == len(lower) > 2 and upper != lower)


def _filled_width(row: Row) -> int:
    return max((n + 1 for n, cell in enumerate(row) if cell.strip()), default=0)


def _name_score(row: Row, used: set[int]) -> float:
    """Score a row as the header. Names mention time or differ; titles are narrow; units repeat."""
    texts = [words(cell) for index, cell in enumerate(row) if index in used and cell.strip()]
    names = {text for text in texts if not _PURE_UNIT.fullmatch(text)}
    if 2 * len(names) > len(used) and any(map(TIME_WORDS.search, names)):
        return math.inf
    return len(names)


_VALUE = r"value|state|wert|valor"
# A meter's export may have one column of amounts, and another that says which way each flowed.
_AMOUNT = (
    r"(read(ing)?|meter|interval|profile|energy)?(value|volume|usage|quantity|amount|consumption"
    r"|reading|[km]?wh?)([km]?wh?)?"
)
FLOW_WORDS = re.compile(
    r"import|export|consum|generat|produc|deliver|receiv|usage|feed in|afname|injectie|bezug"
    r"|einspeis|solar|controlled load"
)
_BUS_VALUE = r"(load|demand|p)?([km]?wh?|factor)"
_KEY = (
    r"entityid|field|measurement|series|metric|sensor(id)?|name|variable|parameter|channel|bus(id)?"
)
UNIT_NAME = r"units?|unitofmeasure(ment)?|uom|einheit|eenheid|unite|unidad"
_NOT_KEY = rf"{UNIT_NAME}|result|table|quality|flag|status|comments?|notes?|remarks?"


def _names_flows(cells: list[str]) -> bool:
    """Tell whether a column says which way each row's energy went. One odd cell is only a slip."""
    counts = Counter(cells)
    is_a_slip = len(counts) == 2 and min(counts.values()) == 1
    return len(counts) < 100 and not is_a_slip and any(FLOW_WORDS.search(words(c)) for c in counts)


@lru_cache(maxsize=4096)
def _spaced_alike(cell: str) -> str:
    return " ".join(unicodedata.normalize("NFC", cell).split())


@dataclass
class LongTable:
    """A table with one value a row, as databases export it. Other columns name the sensor."""

    value_index: int
    _key_indices: list[int]
    _unit_indices: list[int]
    _starts_with_field: bool
    _numbers: dict[tuple[str, ...], int] = field(default_factory=dict)
    _units: list[str] = field(default_factory=list)

    @classmethod
    def find(cls, offered: dict[Column, int], sample: list[Row]) -> Self | None:
        """Return the long table that these columns form, or None for an ordinary one."""
        names = {index: compact(without_brackets(c.name)) for c, index in offered.items()}
        by_bus = bool({"bus", "busid"} & set(names.values()))
        pattern = f"{_VALUE}|{_BUS_VALUE}" if by_bus else _VALUE
        value = next((index for index, name in names.items() if re.fullmatch(pattern, name)), None)
        units = [index for index, name in names.items() if re.fullmatch(UNIT_NAME, name)]
        if value is None:
            texts = [index for column, index in offered.items() if column.is_text]
            amounts = [k for k in names if k not in texts and re.fullmatch(_AMOUNT, names[k])]
            flows = [index for index in texts if _names_flows(column_cells(sample, index))]
            return cls(amounts[0], flows, units, False) if flows and len(amounts) == 1 else None
        has_numbers = any(map(is_number, column_cells(sample, value)))
        if names[value] == "state" and not has_numbers and "entityid" not in names.values():
            return None  # a station's address

        def is_key(index: int) -> bool:
            is_text = not any(is_number(c) or is_blank(c) for c in column_cells(sample[:5], index))
            if index == value or re.fullmatch(_NOT_KEY, names[index]):
                return False
            return is_text or bool(re.fullmatch(_KEY, names[index]))

        keys = sorted(filter(is_key, names), key=lambda index: names[index] != "field")
        return cls(value, keys, units, names[keys[0]] == "field") if keys else None

    def sensor_numbers(self, rows: list[Row]) -> IntArray:
        """Return the number of each row's sensor, counting in order of first appearance."""
        keys = zip(*(column_cells(rows, index) for index in self._key_indices), strict=True)
        numbers = []
        for row, key in zip(rows, keys, strict=True):
            numbers.append(
                self._numbers.setdefault(tuple(map(_spaced_alike, key)), len(self._units))
            )
            if len(self._numbers) > len(self._units):
                self._units.append(" ".join(cell_at(row, index) for index in self._unit_indices))
        return np.array(numbers, dtype=np.int64)

    def sensors(self, value: Column) -> dict[Column, int]:
        """Return each sensor's number, under the heading that an ordinary table would give it."""
        varies = [len(set(parts)) > 1 for parts in zip(*self._numbers, strict=True)]
        sensors = {}
        for key, number in self._numbers.items():
            # InfluxDB's field names the quantity; tags that every row shares would only mislead.
            if self._starts_with_field and key[0] != "value":
                key = (key[0], *(part for part, v in zip(key[1:], varies[1:], strict=True) if v))
            sensors[Column(" ".join(key).strip(), f"{value.heading} {self._units[number]}")] = (
                number
            )
        return sensors
