"""Finding the columns that give a record's time, and combining them into a timestamp."""

import re
from dataclasses import dataclass

import numpy as np

from voltroom_simulator.base.arrays import FloatArray, IntArray
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.readers.tables import timestamps
from voltroom_simulator.readers.tables.headings import Column, quoted_names, without_brackets, words
from voltroom_simulator.readers.tables.layout import TIME_WORDS
from voltroom_simulator.readers.tables.numbers import (
    NumberReader,
    is_blank,
    is_number,
    is_totals_row,
)
from voltroom_simulator.readers.tables.rows import Row, column_cells
from voltroom_simulator.readers.tables.timestamps import (
    ABSENT,
    DATE_ONLY,
    NO_YEAR,
    Stamps,
    TimeOptions,
    shape_of,
)
from voltroom_simulator.readers.tables.zones import ABBREVIATION_HOURS, DAY_MS

_PARTS = {
    "doy": r"doy|jday|j ?ulian ?day|day of (the )?year|yday",
    "year": r"year|yr|(.* in )?yyyy|yy|jahr|ano|annee|anno|年",
    "month": r"month|mo|mon|mm|monat|mes|mois|mese|月",
    "day": r"day|dy|dd|tag|dia|jour|giorno|日",
    "hour": r"(hours?|hr|hh( 24)?|h|stunde|hora|heure|ora|時)"
    r"( (of day|end\w*|begin\w*|start\w*))?|he",
    "minute": r"minutes?|min|mi( format .*)?|mn|mm|minuto|分",
    "second": r"seconds?|secs?|ss",
}
_PART_MS = {"hour": 3_600_000, "minute": 60_000, "second": 1000}
_CLOCK_NAME = re.compile(rf"\b(hhmm|hrmn|hour ?minute|lst|{'|'.join(ABBREVIATION_HOURS)})\b")
_NOT_THE_RECORDS_TIME = re.compile(r"sunrise|sunset|\bt ?m[xn]\b|\b(max|min|created|exported)\b")
_PERIOD_NAME = r"(\w+ )?(period\w*|interval|slot|half hour|quarter( hour)?|hh)( (no|number|id))?"
_EXCEL_EPOCH_DAYS = 25_569


@dataclass
class TimeColumns:
    """The time columns' indices by role. `stamp` has a date and a clock; the others have a part."""

    indices: dict[str, int]
    forms: dict[str, str]  # how a role's numbers are meant; text has no entry
    is_range: bool
    _last_date: int = ABSENT

    @property
    def has_date(self) -> bool:
        return bool(self.indices.keys() & {"stamp", "date", "day", "doy"})

    @property
    def is_unix(self) -> bool:
        return "unix" in self.forms.values()

    def read(self, rows: list[Row], numbers: NumberReader) -> Stamps:
        if not self.indices:  # the records are only marked, and get their times once counted
            marks = np.array([0 if _has_a_value(row) else ABSENT for row in rows], dtype=np.int64)
            return Stamps(marks, marks.copy(), np.full(len(rows), ABSENT))
        cells = {role: column_cells(rows, index) for role, index in self.indices.items()}
        parts = {role: numbers.read(cells[role]) for role in _PARTS if role in cells}
        whole = {
            role: _numeric_stamps(numbers.read(cells[role]), self.forms[role])
            if role in self.forms
            else timestamps.parse_stamps(cells[role])
            for role in ("stamp", "date", "clock")
            if role in cells
        }
        if "stamp" in whole:
            stamps = whole["stamp"]
            if (stamps.offset_ms == ABSENT).all():  # spreadsheets leave 00:00 out
                for n in np.flatnonzero(stamps.clock_ms == ABSENT):
                    if len(rows[n]) > 1 and shape_of(cells["stamp"][n]) == DATE_ONLY:
                        stamps.clock_ms[n] = 0
            return stamps
        stamps = whole.get("clock") or Stamps.absent(len(rows))
        if "clock" not in whole:
            stamps.clock_ms[:] = _to_int(sum(parts.get(r, 0) * ms for r, ms in _PART_MS.items()))
        if "date" in whole:
            stamps.date[:] = whole["date"].date
            self._fill_dates_down(stamps.date, cells["date"])
        else:
            stamps.date[:] = _date_from_parts(parts)
        return stamps

    def _fill_dates_down(self, date: IntArray, cells: list[str]) -> None:
        """Fill blank dates from above, since merged cells have each date only on its first row."""
        for n in np.flatnonzero(date == ABSENT).tolist():
            if not cells[n].strip():
                date[n] = date[n - 1] if n else self._last_date
        self._last_date = int(date[-1]) if len(date) else self._last_date


def _has_a_value(row: Row) -> bool:
    """Tell a record, even one whose value is NaN, from a note or a blank line."""
    cells = [cell for cell in row if cell.strip()]
    return (
        bool(cells) and not is_totals_row(row) and any(is_number(c) or is_blank(c) for c in cells)
    )


def find_time_columns(
    file_name: str,
    columns: list[Column],
    sample: list[Row],
    numbers: NumberReader,
    options: TimeOptions,
) -> TimeColumns:
    """Find the time columns from their headings and a sample of rows, or raise `InputError`.

    A profile may have none.
    """
    untimed = TimeColumns({}, {}, is_range=True)
    filled = [[cell for cell in row if cell.strip()] for row in sample]
    if options.is_profile and all(len(r) < 2 and not any(map(shape_of, r)) for r in filled):
        return untimed
    found: dict[str, list[tuple[int, str]]] = {}
    for index, column in enumerate(columns):
        cells = [cell for cell in column_cells(sample, index) if cell.strip()]
        name = words(column.name).removeprefix("min")  # there it is the minute, not a minimum
        if cells and not _NOT_THE_RECORDS_TIME.search(name):
            role, form = _role(column, cells, numbers, taken=set(found))
            found.setdefault(role, []).append((index, form))
    has_a_time = any(role for role in found)  # other columns have the role ""
    if not has_a_time:  # when a record was stored is its time, if it has no other
        for index, column in enumerate(columns):
            if words(column.name) == "created at":
                role, form = _role(column, column_cells(sample, index), numbers, taken=set())
                found[role] = [(index, form)]
    first = {  # an interval's start is preferred to its end
        role: min(candidates, key=lambda candidate: _is_an_end(columns[candidate[0]]))
        for role, candidates in found.items()
        if role
    }
    clock = ["clock"] if "clock" in first else [role for role in _PART_MS if role in first]
    date = next(
        (roles for roles in (["date"], ["month", "day"], ["doy"]) if first.keys() >= set(roles)), []
    )
    if date and not clock and "period" in first:
        first["clock"], clock = first["period"], ["clock"]
    if options.interval_s and not date and "stamp" not in first:
        is_written = "clock" in first and not first["clock"][1]
        if not is_written:  # a column that counts the rows is no clock
            return untimed
    if "stamp" in first:
        first["stamp"] = max(found["stamp"], key=lambda c: _stamp_score(columns, sample, c[0]))
        if date and clock and not _stamp_score(columns, sample, first["stamp"][0])[0]:
            del first["stamp"]  # such as when the day's readings were revised
    if "stamp" in first:
        roles = ["stamp"]
    elif clock:
        roles = date + clock + (["year"] if "year" in first and date not in ([], ["date"]) else [])
    elif date:
        raise InputError(
            f"{file_name} has dates but no times of day. Export hourly or finer records."
        )
    elif options.is_profile:
        return untimed
    else:
        raise InputError(
            f"{file_name}: no time is found in the columns {quoted_names(columns)}. Add a column "
            "named time, with values such as 2024-06-21 12:00."
        )
    shapes = [shape_of(column_cells(sample, first[role][0])[0]) for role in roles]
    return TimeColumns(
        {role: first[role][0] for role in roles},
        {role: first[role][1] for role in roles if first[role][1]},
        any(shape and shape.is_range for shape in shapes)
        or any(first[role][1].startswith("period") for role in roles),
    )


def _stamp_score(columns: list[Column], sample: list[Row], index: int) -> tuple[bool, bool]:
    """Rank timestamp columns: prefer one that varies, and then an interval's start to its end."""
    varies = len(set(column_cells(sample[:20], index))) > 2 or columns[index].name == "_time"
    return varies, not _is_an_end(columns[index])


def _is_an_end(column: Column) -> bool:
    return bool(re.search(r"\b(ende?|stop|to|tot|bis|until|fin)\b", words(column.name)))


def _role(
    column: Column, cells: list[str], numbers: NumberReader, taken: set[str]
) -> tuple[str, str]:
    """Return a column's role in the time, or "", and the form of its numbers if it has any."""
    shapes = [shape for cell in cells[:20] if (shape := shape_of(cell))]
    if 2 * len(shapes) > len(cells[:20]):
        has_clock = (timestamps.parse_stamps(cells).clock_ms > 0).any()
        # Excel gives a date column a clock, and sometimes a clock column a date around 1900.
        if not shapes[0].has_date or re.match(r"\s*(1899-12|1900-01)", cells[0]):
            return "clock", ""
        return ("stamp" if has_clock or column.name == "_time" else "date"), ""
    name = words(without_brackets(column.name))
    bare_name = re.sub(r" (utc|gmt|lst|local)$", "", name)
    part = next((r for r, p in _PARTS.items() if r not in taken and re.fullmatch(p, bare_name)), "")
    names_time = bool(TIME_WORDS.search(name) or _CLOCK_NAME.fullmatch(name))
    if re.fullmatch(_PERIOD_NAME, name) and (form := _period_form(numbers.read(cells))):
        return "period", form
    if not (part or names_time or name in ("", "column 1", "yyyymmdd", "t", "ts", "dt")):
        is_unix = name == "start" and all(re.fullmatch(r"1\d{9}", cell) for cell in cells[:20])
        return ("stamp", "unix") if is_unix else ("", "")
    values = numbers.read(cells)
    values = values[np.isfinite(values)]
    if 2 * len(values) <= len(cells) or values.min() < 0:
        return "", ""
    return _numeric_role(values, part, words(column.heading), names_time)


def _period_form(values: FloatArray) -> str:
    """Recognise the numbers of a day's half or quarter hours, as `period FIRST COUNT`."""
    numbers = set(values[np.isfinite(values)].tolist())
    for count, spare in ((48, 2), (96, 4), (288, 12)):  # spare for the day with 25 hours
        for first in (0, 1):
            if {*range(first, first + count)} <= numbers <= {*range(first, first + count + spare)}:
                return f"period {first} {count}"
    return ""


def _numeric_role(values: FloatArray, part: str, name: str, names_time: bool) -> tuple[str, str]:
    """Tell from their range whether numbers are packed dates, Unix or Excel times, or a clock."""
    typical, largest = np.median(values), values.max()
    are_whole = (values == np.rint(values)).all()
    digits = len(str(int(typical)))
    if are_whole and digits in (8, 10, 12, 14) and _is_packed(values, digits):
        return ("date" if digits == 8 else "stamp"), "packed"
    if typical > 1e8:
        return "stamp", "unix"
    if values.min() > 25_000 and largest < 60_000 and not re.search(r"\b(s|sec\w*)\b", name):
        return ("date" if are_whole else "stamp"), "excel"
    is_hhmm = are_whole and 24 < largest <= 2400 and (values % 100 < 60).all()
    if part == "hour" and is_hhmm and largest >= 100:
        return "clock", "hhmm"
    hundredths = set(np.rint(values % 1 * 100).tolist())
    is_hour = part == "hour" or (names_time and not part and 1 < largest <= 24)
    if is_hour and max(hundredths) < 60 and hundredths - {0, 25, 50}:
        return "clock", "hh.mm"  # decimal hours would go on past .59
    if part == "day" and largest > 31:
        return "doy", ""
    if part or not (names_time or name in ("t s", "t min")):
        return part, ""
    for unit, pattern in (("second", "s|secs?|seconds"), ("minute", "min|minutes")):
        if re.search(rf"\b({pattern})\b", name):
            return unit, ""
    if is_hhmm or "hhmm" in name:
        return "clock", "hhmm"
    if largest <= 1 and not are_whole:
        return "clock", "excel"
    return ("hour", "") if largest <= 24 else ("", "")


def _is_packed(values: FloatArray, digits: int) -> bool:
    year, rest = np.divmod(values // 10 ** (digits - 8), 10_000)
    is_date = (year >= 1900) & (year < 2100) & (rest >= 101) & (rest <= 1231) & (rest % 100 <= 31)
    return bool(is_date.mean() > 0.9)


def _to_int(values: FloatArray | float) -> IntArray:
    """Round to integers, with `ABSENT` for NaN, a negative value or a huge one."""
    return np.where((values >= 0) & (values < 1e15), np.rint(values), ABSENT).astype(np.int64)


def _date_codes(days: IntArray) -> IntArray:
    dates = np.clip(days, -40_000, 90_000).astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    year, month = np.divmod(months.astype(np.int64), 12)
    codes = (year + 1970) * 10_000 + (month + 1) * 100 + (dates - months).astype(np.int64) + 1
    return np.where(days == dates.astype(np.int64), codes, ABSENT)


def _numeric_stamps(values: FloatArray, form: str) -> Stamps:
    stamps = Stamps.absent(len(values))
    rows = np.flatnonzero((values >= 0) & (values < 1e19))
    values = values[rows]
    if form.startswith("period"):
        first, count = map(int, form.split()[1:])
        clock_ms = np.where(values < first + count, (values - first) * DAY_MS / count, np.nan)
        stamps.clock_ms[rows] = _to_int(clock_ms)
        return stamps
    if form in ("hhmm", "hh.mm"):
        values = values if form == "hhmm" else np.rint(values * 100)
        clock_ms = (values // 100 * 60 + values % 100) * 60_000
        stamps.clock_ms[rows] = _to_int(np.where(values % 100 < 60, clock_ms, np.nan))
        return stamps
    if form == "packed":
        rows, values = rows[values >= 1e7], values[values >= 1e7]
        date, clock = np.divmod(_to_int(values * 10 ** (13 - np.floor(np.log10(values)))), 10**6)
        clock_ms = (clock // 10_000 * 3600 + clock // 100 % 100 * 60 + clock % 100) * 1000
    else:
        if form == "unix":  # seconds, or thousandths of them, and so on down to nanoseconds
            rows, values = rows[values > 1e8], values[values > 1e8]
            ms = values * 1000.0 ** (1 - (np.log10(values) - 8) // 3)
        else:
            ms = np.rint((values - _EXCEL_EPOCH_DAYS) * 86_400) * 1000
        days, clock_ms = np.divmod(np.rint(np.clip(ms, -1e15, 1e15)).astype(np.int64), DAY_MS)
        date = _date_codes(days)
    stamps.date[rows], stamps.clock_ms[rows] = date, clock_ms
    return stamps


def _date_from_parts(parts: dict[str, FloatArray]) -> IntArray | int:
    """Combine date columns into codes. A missing year is `NO_YEAR`, and a missing date is 0."""
    if "doy" not in parts and "day" not in parts:
        return 0
    year = parts.get("year", NO_YEAR)
    if "day" in parts:
        possible = (year <= NO_YEAR) & (parts["month"] <= 12) & (parts["day"] <= 31)
        return _to_int(np.where(possible, year * 1e4 + parts["month"] * 100 + parts["day"], np.nan))
    leap = (year % 4 == 0) & (year != 1900)
    day = np.floor(parts["doy"])
    # 1972 was a leap year and 1970 was not: either lends its calendar.
    month_day = _date_codes(_to_int(day - 1 + 730 * leap)) % 10_000
    return _to_int(np.where((day >= 1) & (day <= 365 + leap), year * 1e4 + month_day, np.nan))
