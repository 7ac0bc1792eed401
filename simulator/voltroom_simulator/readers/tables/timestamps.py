"""Parsing written dates and clock times, a column at a time.

Cells are grouped by shape, which is the text with every digit as 0. A shape is matched once, and
its fields are then cut from all of its cells together. So formats may be mixed, and a year of
seconds is read as fast as with one fixed format.

The order of day and month, two-digit years and typical years are resolved afterwards, from all of a
file's dates.
"""

import re
import unicodedata
from collections.abc import Sequence
from datetime import date, tzinfo
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from voltroom_simulator.base.arrays import IntArray, unique_of_runs
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.base.table_settings import DateOrder, StampPosition
from voltroom_simulator.readers.tables.zones import ABBREVIATION_HOURS, DAY_MS, day_number

ABSENT = -(2**31)
NO_YEAR = 9999
# A date is kept as year × 10⁴ + month × 100 + day. Where it was written with the year last, the
# order of the other two is not yet known, and one of these is added to tell its separator.
UNORDERED = {"/": 10**8, ".": 2 * 10**8, "-": 3 * 10**8}

_MAX_CHARACTERS = 64
_ZERO = ord("0")
_MONTH_NAMES = (
    "jan|ene|gen", "feb|fev|fév", "mar|mär|mrz", "apr|abr|avr", "may|mai|mag|mei", "jun|juin|giu",
    "jul|juil|lug", "aug|ago|aoû", "sep|set", "oct|okt|out|ott", "nov", "dec|dez|dic|déc",
)  # fmt: skip
_NAME = rf"(?P<name>(?:{'|'.join(_MONTH_NAMES)})[^\W\d]*)"
_DATES = (
    r"(?P<year>0000)[-/.年] ?(?P<month>00?)[-/.月] ?(?P<day>00?)[日.]?",
    r"(?P<year>0000)(?P<month>00)(?P<day>00)",
    r"(?P<month>00?)(?P<mark>[-/.]) ?(?P<day>00?)(?P=mark) ?(?P<year>0000|00(?!0))",
    rf"(?P<day>00?)(?:st|nd|rd|th)?[-/. ]*{_NAME}[-/., ]*(?P<year>0000|00(?!0))",
    rf"{_NAME}[-/. ]*(?P<day>00?)(?:st|nd|rd|th)?[-/., ]+(?P<year>0000)",
    rf"(?P<year>0000)[-/. ]{_NAME}[-/. ](?P<day>00?)",
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]? +)?"
_HALF = r" ?(?P<half>[ap])(?:\.? ?m\.?)?"
_FRACTION = r"(?:[.,](?P<fraction>0{1,3})0*)?"
_COLONS = rf"(?P<hour>00?)[:h](?P<minute>00?)(?::(?P<second>00?){_FRACTION})?(?:{_HALF})?"
_POINTS = r"(?P<hour>00?)\.(?P<minute>00)(?:\.(?P<second>00))?"
_HOUR_ONLY = rf"(?P<hour>00?){_HALF}"
_PACKED = rf"(?P<hour>00?)(?:[-.]?(?P<minute>00)(?:[-.]?(?P<second>00){_FRACTION})?)?"
_ABBREVIATION = rf" ?(?P<zone>{'|'.join(ABBREVIATION_HOURS)})"
_ZONE = (
    rf"(?:{_ABBREVIATION})?(?: ?(?P<sign>[-+])(?P<hours>00?)(?::?(?P<minutes>00))?)?"
    r"(?(sign) ?(?:[\[(].*|[a-z]{3,5})?|(?: dst)?)"
)
# The end of a range, which only tells that the stamp before it starts an interval.
_UNTIL = r"(?P<until>/0000.*|(?: +- +| *(?:to|bis|à|a|–|—|~) *)0.*|-00?:00:00|-00?:00 ?[ap]m)"
_START = rf"{_WEEKDAY}(?:0|{_NAME})"
_PATTERNS = [
    *(
        rf"{_WEEKDAY}{date}(?:(?:[t_:-]|,? +(?:at |- )?){clock}{_ZONE}{_UNTIL}?)?"
        for date in _DATES
        for clock in (
            _COLONS,
            f"{_POINTS}(?:{_HALF})?",
            _HOUR_ONLY,
            _PACKED.replace("00?", "00", 1),
        )
    ),
    rf"{_WEEKDAY}{_NAME} +(?P<day>00?) {_COLONS}(?:{_ABBREVIATION})? (?P<year>0000)",  # Unix date
    r"(?P<month>00?)(?P<mark>[/.])(?P<day>00?)\.? +" + _COLONS,  # no year
    r"(?P<hour>00?)(?::(?P<minute>00))?(?P<until> ?[-–] ?00?(?::00)?)",
    r"(?P<year>0000)(?P<month>00)(?P<day>00)(?P<hour>00):(?P<minute>00)",
    _COLONS + _UNTIL,
    _POINTS + f"{_HALF}(?<=[m.]){_UNTIL}?",
    _HOUR_ONLY + _UNTIL,
    _COLONS + _ZONE,
    _HOUR_ONLY + "(?<=[m.])" + _ZONE,  # "5 A" is a current
    _PACKED + _ABBREVIATION,
]


class Stamps(NamedTuple):
    """The date code, time of day and UTC offset of each cell, with `ABSENT` for what it lacks."""

    date: IntArray
    clock_ms: IntArray
    offset_ms: IntArray

    @classmethod
    def absent(cls, count: int) -> Self:
        return cls(*np.full((3, count), ABSENT, dtype=np.int64))


class Shape(NamedTuple):
    """Which parts a timestamp has. A range, such as 10:00-11:00, names its whole interval."""

    has_date: bool
    has_clock: bool
    is_range: bool


DATE_ONLY, CLOCK_ONLY = Shape(True, False, False), Shape(False, True, False)


def shape_of(cell: str) -> Shape | None:
    """Return the cell's kind of timestamp, or None if it is not one."""
    match = _match(re.sub(r"\d", "0", cell[:_MAX_CHARACTERS]))
    if match is None:
        return None
    found = match.groupdict()
    return Shape(bool(found.get("day")), bool(found.get("hour")), bool(found.get("until")))


def parse_stamps(cells: Sequence[str]) -> Stamps:
    stamps = Stamps.absent(len(cells))
    if not "".join(cells).isascii():
        cells = [unicodedata.normalize("NFKC", cell) for cell in cells]
    width = min(max([1, *map(len, cells)]), _MAX_CHARACTERS)
    codes = np.array(cells, dtype=f"U{width}").view(np.uint32).reshape(len(cells), width)
    is_digit = codes - _ZERO < 10  # unsigned, so what is below a 0 wraps round
    shapes = np.where(is_digit, np.uint32(_ZERO), codes).view(f"U{width}")[:, 0]
    kinds, kind_of_cell = unique_of_runs(shapes)
    for kind, shape in enumerate(kinds.tolist()):
        if match := _match(shape):
            rows = np.flatnonzero(kind_of_cell == kind)
            _cut_fields(stamps, rows, match, codes[rows])
    return stamps


@lru_cache(maxsize=4096)
def _match(shape: str) -> re.Match[str] | None:
    is_bare_number = re.fullmatch(r" *0*[.,]?0* *", shape)  # which is judged by its column
    if "0" not in shape or is_bare_number:
        return None
    text = shape.lower().replace("−", "-").replace("\u202f", " ").replace("\xa0", " ")
    text = text.rstrip().rstrip('"')  # ="12:15" keeps a spreadsheet from converting it
    start = len(text) - len(text.lstrip(" \t'=\""))
    if not re.compile(_START).match(text, start):  # such as a heading: spare it compiling them all
        return None
    matches = (re.compile(pattern).fullmatch(text, start) for pattern in _PATTERNS)
    return next(filter(None, matches), None)


def _cut_fields(
    stamps: Stamps, rows: IntArray, match: re.Match[str], codes: NDArray[np.uint32]
) -> None:
    found = {name: text for name, text in match.groupdict().items() if text}

    def field(name: str) -> IntArray:
        value = np.zeros(len(rows), dtype=np.int64)
        for index in range(*match.span(name)) if name in found else ():
            value = 10 * value + (codes[:, index] - _ZERO)
        return value

    if "day" in found:
        year, month = field("year") if "year" in found else NO_YEAR, field("month")
        if "name" in found:
            month += next(n for n, p in enumerate(_MONTH_NAMES, 1) if re.match(p, found["name"]))
        mark = UNORDERED[found["mark"]] if "mark" in found else 0
        stamps.date[rows] = mark + year * 10_000 + month * 100 + field("day")
    if "hour" in found:
        hour, minute, second = field("hour"), field("minute"), field("second")
        if "half" in found:
            hour = hour % 12 + (12 if found["half"] == "p" else 0)
        fraction_ms = field("fraction") * 10 ** (3 - len(found.get("fraction", "")))
        clock_ms = ((hour * 60 + minute) * 60 + second) * 1000 + fraction_ms
        possible = (hour <= 24) & (minute < 60) & (second <= 60)
        stamps.clock_ms[rows] = np.where(possible, clock_ms, ABSENT)
    if "sign" in found:
        minutes = (60 * field("hours") + field("minutes")) * (-1 if found["sign"] == "-" else 1)
        length_ms = (-60_000 * minutes - stamps.clock_ms[rows]) % DAY_MS
        if minutes.min() < minutes.max() and ((length_ms > 0) & (length_ms <= 3_600_000)).all():
            return  # in 10:00-10:30, what looks like an offset is the interval's end
        stamps.offset_ms[rows] = 60_000 * minutes
        stamps.clock_ms[rows[np.abs(minutes) > 14 * 60]] = ABSENT
    elif "zone" in found:
        stamps.offset_ms[rows] = 3_600_000 * ABBREVIATION_HOURS[found["zone"]]


_BUDDHIST_ERA_YEARS = 543
_ORDER_IN_HEADING = {
    "ymd": r"[yja]{2,4}\W?mm?\W?[dt]",
    "dmy": r"\b(dd?|tt|jj)\W?mm?\W?[yja]{2}",
    "mdy": r"\bmm?\W?dd?\W?yy",
}


class TimeOptions(NamedTuple):
    """The user's settings for reading a file's times and numbers."""

    zone: tzinfo | None = None
    day: date | None = None
    date_order: DateOrder | None = None
    stamps: StampPosition | None = None
    assumed_zone: tzinfo | None = None  # of stamps that have none, without moving the others
    interval_s: float | None = None  # of a table that has no times
    decimal: str | None = None  # the decimal mark
    is_profile: bool = False  # one day of it plays on any date, so it needs none


def day_numbers(
    codes: IntArray,
    lines: IntArray,
    heading: str,
    options: TimeOptions,
    file_name: str,
    notes: list[str],
) -> IntArray:
    """Convert date codes to days since 1970, with `ABSENT` for a row to drop.

    `lines` has each code's line in the file, and `heading` is that of the time columns.
    """
    written, inverse = unique_of_runs(codes)
    unique: list[int] = written.tolist()
    if any(code % 10**8 // 10_000 == NO_YEAR for code in unique) and options.day is None:
        has_leap_day = any(code % 10_000 in (229, 2902) for code in unique)
        year = 2024 if has_leap_day else 2023
        options = options._replace(day=date(year, 1, 1))
        notes.append(f"The dates have no year: they are taken to be in {year}. --day sets it.")
    by_order = {
        order: [_date(code, order, options.day) for code in unique]
        for order in _possible_orders(unique, heading, options)
    }
    choices = {order: [*filter(None, dates)] for order, dates in by_order.items() if all(dates)}
    if not choices:
        order, dates = min(by_order.items(), key=lambda item: item[1].count(None))
        wrong = dates.index(None)
        as_read = f" in the order {order}" if unique[wrong] >= UNORDERED["/"] else ""
        fix = ", or set --date-order" if as_read else ""
        raise InputError(
            f"{file_name}, line {lines[inverse == wrong][0]}: there is no such date{as_read}. "
            f"Correct it{fix}."
        )
    days = _as_typical_year(_choose_order(choices, options, file_name, notes), options, notes)
    return np.array([day_number(d) if d else ABSENT for d in days], dtype=np.int64)[inverse]


def date_in(text: str) -> date | None:
    """Return the date in a title or a file name, if there is exactly one."""
    pattern = r"(?<!\d)((?:19|20)\d\d)[-_.]?(\d\d)[-_.]?(\d\d)(?!\d)"
    found = {_date(int("".join(parts)), "ymd") for parts in re.findall(pattern, text)}
    return found.pop() if len(found) == 1 else None


def _possible_orders(codes: list[int], heading: str, options: TimeOptions) -> list[str]:
    marks = {mark for mark, flag in UNORDERED.items() for c in codes if 0 <= c - flag < 10**8}
    if not marks:
        return ["ymd"]
    if options.date_order:
        return [options.date_order]
    for order, pattern in _ORDER_IN_HEADING.items():
        if re.search(pattern, heading.lower()):
            return [order]
    if marks == {"."}:  # nobody puts the month first with points
        return ["dmy"]
    short_years = all(code % 10**8 < 10**6 for code in codes)
    return ["dmy", "mdy", "ymd"] if short_years and marks == {"-"} else ["dmy", "mdy"]


def _date(code: int, order: str, given_day: date | None = None) -> date | None:
    year, month, day = code % 10**8 // 10_000, code // 100 % 100, code % 100
    if code >= UNORDERED["/"] and order != "mdy":
        year, month, day = (year, day, month) if order == "dmy" else (month, day, year)
    if year == NO_YEAR and given_day:
        year = given_day.year
    elif year < 100:
        year += 2000 if year < 69 else 1900
    elif 2450 < year < 2700:
        year -= _BUDDHIST_ERA_YEARS
    try:
        return date(year, month, day) if 1900 <= year <= 2200 else None
    except ValueError:
        return None


def _choose_order(
    choices: dict[str, list[date]], options: TimeOptions, file_name: str, notes: list[str]
) -> list[date]:
    """Choose the order that gives consecutive days or the requested day, or refuse to guess."""
    first = next(iter(choices.values()))
    if all(dates == first for dates in choices.values()):
        return first
    runs = {
        order: sum((b - a).days == 1 for a, b in pairwise(sorted(dates)))
        for order, dates in choices.items()
    }
    in_a_row = [o for o in choices if runs[o] == max(runs.values()) and 2 * runs[o] >= len(first)]
    with_the_day = [order for order, dates in choices.items() if options.day in dates]
    for orders, reason in (
        (in_a_row, "they follow each other"),
        (with_the_day, "the day is there"),
    ):
        if len(orders) == 1:
            notes.append(f"Dates are read in the order {orders[0]}: only then {reason}.")
            return choices[orders[0]]
    row = next(n for n in range(len(first)) if len({ds[n] for ds in choices.values()}) > 1)
    either = " or ".join(f"{dates[row]} ({order})" for order, dates in choices.items())
    fix = f"Say which with --date-order {' or '.join(choices)} (the scenario key date_order)."
    if len(first) == 1 and options.is_profile:
        notes.append(f"The date could be {either}, and the first is taken. {fix}")
        return first
    raise InputError(f"{file_name}: a date could be {either}. {fix}")


def _as_typical_year(
    dates: list[date], options: TimeOptions, notes: list[str]
) -> Sequence[date | None]:
    """Move a typical meteorological year, whose months are from different years, into one year."""
    # The 1st is left out: the last stamp of a month may fall on it.
    months = sorted({(d.month, d.year) for d in dates if d.day > 1})
    in_time = sorted(12 * year + month for month, year in months)
    months_follow = len(months) > 1 and all(b[0] == a[0] + 1 for a, b in pairwise(months))
    months_join = sum(d.day == 28 for d in dates) >= len(months) - 1  # and are not just odd days
    if not (months_follow and months_join) or in_time[-1] - in_time[0] == len(months) - 1:
        return dates
    year = options.day.year if options.day else months[0][1]
    notes.append(f"The months come from different years: read as a typical year, dated {year}.")
    return [_date(year * 10_000 + d.month * 100 + d.day, "ymd") for d in dates]
