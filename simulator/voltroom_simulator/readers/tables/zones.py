"""Time zones: by name, offset or abbreviation, and applied to whole arrays of times."""

import re
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from voltroom_simulator.base.arrays import BoolArray, IntArray, unique_of_runs
from voltroom_simulator.base.errors import InputError, suggestion

DAY_MS = 86_400_000
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_QUARTER_HOUR_MS = 900_000  # clocks change on quarter hours
# IST and BST are left out, since each has several meanings. CST is North America's.
ABBREVIATION_HOURS = {
    **{"z": 0, "ut": 0, "utc": 0, "gmt": 0, "cet": 1, "mez": 1, "cest": 2, "mesz": 2, "eet": 2},
    **{"eest": 3, "sast": 2, "ict": 7, "awst": 8, "jst": 9, "kst": 9, "acst": 9.5, "aest": 10},
    **{"aedt": 11, "nzst": 12, "nzdt": 13, "hst": -10, "akst": -9, "pst": -8, "pdt": -7},
    **{"mst": -7, "mdt": -6, "cst": -6, "cdt": -5, "est": -5, "edt": -4, "brt": -3},
}


def fixed_zone(hours: float) -> tzinfo:
    return timezone(timedelta(hours=hours))


def parse_zone(text: str) -> tzinfo:
    """Parse a zone such as `Asia/Bangkok`, `UTC+7`, `-03:30` or `MST`."""
    name = text.strip().lower().replace("−", "-")
    offset = re.fullmatch(r"(?:utc|gmt)? ?([-+]?)(\d\d?(?:\.\d+)?)(?::?([0-5]\d))?", name)
    if offset and (hours := float(offset[2]) + int(offset[3] or 0) / 60) <= 14:
        return fixed_zone(-hours if offset[1] == "-" else hours)
    if name in ABBREVIATION_HOURS and name not in ("cet", "eet"):  # those two have summer time
        return fixed_zone(ABBREVIATION_HOURS[name])
    try:
        return ZoneInfo(text.strip())
    except (KeyError, ValueError, OSError):
        known = {key.lower(): key for key in sorted(available_timezones())}
    if name in known:
        return ZoneInfo(known[name])
    hint = suggestion(name, known)
    raise InputError(
        f'"{text}" is not a time zone. Give a name such as Asia/Bangkok, or an offset such as '
        f"UTC+7. {hint if hint.startswith('Did') else ''}".strip()
    )


def start_of_day(day: date, zone: tzinfo) -> datetime:
    """Return midnight, or the day's first instant where the clocks skip midnight."""
    return datetime(day.year, day.month, day.day, tzinfo=zone).astimezone(UTC).astimezone(zone)


def day_number(day: date) -> int:
    """Return the days since 1970-01-01."""
    return (day - EPOCH.date()).days


def date_of(number: int) -> date:
    return EPOCH.date() + timedelta(days=int(number))


def instant(utc_ms: int, zone: tzinfo) -> datetime:
    return (EPOCH + timedelta(milliseconds=int(utc_ms))).astimezone(zone)


def _utc_offset_ms(moment: datetime) -> int:
    return round((moment.utcoffset() or timedelta()).total_seconds() * 1000)


def offsets_at(utc_ms: IntArray, zone: tzinfo) -> IntArray:
    """Return the zone's UTC offset at each instant, in milliseconds."""
    if isinstance(zone, timezone):
        return np.broadcast_to(np.int64(_utc_offset_ms(instant(0, zone))), utc_ms.shape)
    quarters, inverse = unique_of_runs(utc_ms // _QUARTER_HOUR_MS)
    offsets = [_utc_offset_ms(instant(q * _QUARTER_HOUR_MS, zone)) for q in quarters.tolist()]
    return np.array(offsets, dtype=np.int64)[inverse]


def local_time_offsets(local_ms: IntArray, zone: tzinfo) -> tuple[IntArray, BoolArray]:
    """Return the UTC offset of each local time, and whether that time exists in the zone.

    Where the clocks go back and a time occurs twice, the order of the rows tells which is which.
    """
    if isinstance(zone, timezone):
        return offsets_at(local_ms, zone), np.ones(len(local_ms), dtype=np.bool_)
    quarters, inverse = unique_of_runs(local_ms // _QUARTER_HOUR_MS)
    readings = [instant(q * _QUARTER_HOUR_MS, UTC).replace(tzinfo=zone) for q in quarters.tolist()]
    first_ms, second_ms = (
        np.array([_utc_offset_ms(reading.replace(fold=fold)) for reading in readings])[inverse]
        for fold in (0, 1)
    )
    repeated = np.flatnonzero(first_ms > second_ms)
    if local_ms[0] > local_ms[-1]:
        repeated = repeated[::-1]
    offsets = first_ms.copy()
    for day in np.unique(local_ms[repeated] // DAY_MS):
        rows = repeated[local_ms[repeated] // DAY_MS == day]
        went_back = np.diff(local_ms[rows]) <= 0
        if went_back.sum() > 1:  # shuffled rows: only a second appearance can be told apart
            second = np.delete(rows, np.unique(local_ms[rows], return_index=True)[1])
        else:
            second = rows[1:][np.cumsum(went_back) > 0]
        offsets[second] = second_ms[second]
    return offsets, first_ms >= second_ms
