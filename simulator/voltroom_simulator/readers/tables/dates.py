"""From dates as written to days: the order of day and month, short years, and typical years."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, tzinfo
from itertools import pairwise
from typing import Literal

import numpy as np

from voltroom_simulator.base.arrays import IntArray
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.readers.tables.distinct import distinct
from voltroom_simulator.readers.tables.stamps import ABSENT, NO_YEAR, UNORDERED
from voltroom_simulator.readers.tables.zones import day_number

_BUDDHIST_ERA_YEARS = 543
_ORDER_IN_HEADING = {
    "ymd": r"[yja]{2,4}\W?mm?\W?[dt]",
    "dmy": r"\b(dd?|tt|jj)\W?mm?\W?[yja]{2}",
    "mdy": r"\bmm?\W?dd?\W?yy",
}


@dataclass(frozen=True)
class TimeOptions:
    """What the user says about a file's times."""

    tz: str | None = None
    day: date | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    stamps: Literal["start", "middle", "end"] | None = None
    assumed_zone: tzinfo | None = None  # of stamps that have none, without moving the others
    has_flags: bool = True  # whether an error may point to the flags that set these


def day_numbers(
    codes: IntArray,
    heading: str,
    options: TimeOptions,
    where: Callable[[int | None], str],
    notes: list[str],
) -> IntArray:
    """Days since 1970. `where` names the file, and a row's line. A dropped row is `ABSENT`."""
    written, which = distinct(codes)
    unique: list[int] = written.tolist()
    if any(code // 10_000 == NO_YEAR for code in unique) and options.day is None:
        raise InputError(f"{where(None)} has no year. Give a date with --day YYYY-MM-DD.")
    readings = {
        order: [_date(code, order, options.day) for code in unique]
        for order in _orders(unique, heading, options)
    }
    possible = {o: ds for o, ds in readings.items() if all(ds)}
    if not possible:
        order, dates = min(readings.items(), key=lambda item: item[1].count(None))
        wrong = dates.index(None)
        as_read = f" in the order {order}" if unique[wrong] >= UNORDERED["/"] else ""
        fix = ", or set --date-order" if as_read and options.has_flags else ""
        raise InputError(
            f"{where(int((which == wrong).argmax()))}: there is no such date{as_read}. "
            f"Correct it{fix}."
        )
    choices = {order: [d for d in dates if d] for order, dates in possible.items()}
    days = _one_year(_settle(choices, options, where(None), notes), options, notes)
    return np.array([day_number(d) if d else ABSENT for d in days], dtype=np.int64)[which]


def date_in(text: str) -> date | None:
    pattern = r"(?<!\d)((?:19|20)\d\d)[-_.]?(\d\d)[-_.]?(\d\d)(?!\d)"
    found = {_date(int("".join(parts)), "ymd", None) for parts in re.findall(pattern, text)}
    return found.pop() if len(found) == 1 else None


def _orders(codes: list[int], heading: str, options: TimeOptions) -> list[str]:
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


def _date(code: int, order: str, given_day: date | None) -> date | None:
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


def _settle(
    choices: dict[str, list[date]], options: TimeOptions, file_name: str, notes: list[str]
) -> list[date]:
    first = next(iter(choices.values()))
    if all(dates == first for dates in choices.values()):
        return first
    if len(first) == 1 and not options.has_flags:  # a lone day plays by time of day anyway
        return first
    runs = {
        order: sum((b - a).days == 1 for a, b in pairwise(sorted(dates)))
        for order, dates in choices.items()
    }
    unbroken = [o for o in choices if runs[o] == max(runs.values()) and 2 * runs[o] >= len(first)]
    with_the_day = [order for order, dates in choices.items() if options.day in dates]
    for orders, reason in (
        (unbroken, "they follow each other"),
        (with_the_day, "the day is there"),
    ):
        if len(orders) == 1:
            notes.append(f"Dates are read in the order {orders[0]}: only then {reason}.")
            return choices[orders[0]]
    row = next(n for n in range(len(first)) if len({ds[n] for ds in choices.values()}) > 1)
    either = " or ".join(f"{dates[row]} ({order})" for order, dates in choices.items())
    fix = (
        f"Say which with --date-order {' or '.join(choices)} (the scenario key date_order)."
        if options.has_flags
        else "Write the dates as YYYY-MM-DD."
    )
    raise InputError(f"{file_name}: a date could be {either}. {fix}")


def _one_year(dates: list[date], options: TimeOptions, notes: list[str]) -> list[date | None]:
    """A typical year takes each month from another year. Moved to one year, its days join up."""
    # The 1st is left out: the last stamp of a month may fall on it.
    months = sorted({(d.month, d.year) for d in dates if d.day > 1})
    neighbours = list(pairwise(months))
    in_time = sorted(12 * year + month for month, year in months)
    if (
        not neighbours
        or any(b[0] != a[0] + 1 for a, b in neighbours)
        or in_time[-1] - in_time[0] == len(months) - 1
    ):
        return list(dates)
    if sum(d.day == 28 for d in dates) < len(neighbours):  # odd days, not months that join
        return list(dates)
    year = options.day.year if options.day else months[0][1]
    notes.append(f"The months come from different years: read as a typical year, dated {year}.")
    return [_date(year * 10_000 + d.month * 100 + d.day, "ymd", None) for d in dates]
