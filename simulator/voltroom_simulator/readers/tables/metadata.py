"""What the lines around a table state: the site, the time zone, and what a timestamp marks."""

import re
from datetime import UTC, tzinfo
from itertools import pairwise

from voltroom_simulator.base.errors import InputError
from voltroom_simulator.readers.tables.headings import normalised, without_brackets, words
from voltroom_simulator.readers.tables.numbers import is_number, parse_number
from voltroom_simulator.readers.tables.rows import Row
from voltroom_simulator.readers.tables.zones import ABBREVIATION_HOURS, parse_zone

_UTC_PUBLISHERS = r"pvgis|universal time|\bin utc\b|time.standard\W+utc|times? (are |is )?utc"
ERA5_RADIATION = r"(ssrd|surface.solar.radiation.downwards)"
_ERA5 = rf"columns: .*\b{ERA5_RADIATION}\b"  # its stamps are in UTC, and end their hour
_UTC_HEADINGS = r"\bmess datum\b"  # the German weather service
_END_STAMPS = (
    r"(?m)^toa5\b|utc.offset.seconds"  # Campbell loggers and Open-Meteo
    r"|(hour|interval|period).ending|end of (the )?(hour|interval|period)|preceding hour"
)
_NUMBER = r"\d+(?:[.,]\d+)?"
_COORDINATE = (
    rf"(?P<before>[-+nsew]?) ?(?P<degrees>{_NUMBER})"
    rf"(?: ?(?:°|deg\w*)(?: ?(?P<minutes>{_NUMBER}) ?['′](?: ?(?P<seconds>{_NUMBER}) ?[\"'′]+)?)?)?"
    r"(?: ?(?P<after>s|w|south|west)\b)?"
)


def statements(rows: list[Row]) -> list[str]:
    """Return the rows as normalised lines. Names over a row of values give `name: value`."""
    filled = [cells for row in rows if (cells := [" ".join(c.split()) for c in row if c.strip()])]
    lines = []
    for names, values in pairwise([*filled, []]):
        if len(names) >= 3 and not any(map(is_number, names)) and any(map(is_number, values)):
            lines += [f"{name}: {value}" for name, value in zip(names, values, strict=False)]
        elif len(names) >= 7 and _is_station_line(names):
            # TMY3's station line has no names: id, town, state, zone, latitude, longitude, height.
            lines += [f"time zone: {names[3]}", f"latitude: {names[4]}", f"longitude: {names[5]}"]
            lines += names[7:]
        else:
            lines.append(" ".join(names))
    return [normalised(line[:1000]) for line in lines]


def _is_station_line(cells: list[str]) -> bool:
    are_numbers = [is_number(cell) for cell in cells[:7]]
    return cells[0].isdigit() and not are_numbers[1] and all(are_numbers[3:])


def site(lines: list[str]) -> tuple[float, float] | None:
    """Find the latitude and longitude in degrees, positive north and east."""
    text = "\n".join(map(without_brackets, lines))
    found = []
    for name, limit_deg in (("lat(?:itude)?", 90), ("lon(?:g|gitude)?", 180)):
        match = re.search(rf"\b{name}[ :=]+{_COORDINATE}", text)
        if not match or abs(degrees := _degrees(match)) > limit_deg:
            return None
        found.append(degrees)
    return found[0], found[1]


def _degrees(coordinate: re.Match[str]) -> float:
    degrees, minutes, seconds = (
        float((coordinate[part] or "0").replace(",", "."))
        for part in ("degrees", "minutes", "seconds")
    )
    sign = -1 if coordinate["after"] or coordinate["before"] in ("-", "s", "w") else 1
    return sign * (degrees + minutes / 60 + seconds / 3600)


def stated_zone(heading: str, lines: list[str]) -> tzinfo | None:
    """Find the time zone in the time columns' heading, or else in the metadata."""
    if offset := re.search(r"(?:utc|gmt) ?[-+] ?\d\d?(?::?\d\d)?", normalised(heading)):
        return _zone_or_none(offset[0].replace(" ", ""))
    for name in re.findall(r"[A-Z][a-z]+(?:/[A-Z][A-Za-z_-]+)+", heading):
        if name != "Date/Time" and (zone := _zone_or_none(name)):  # a failed look-up is slow
            return zone
    for word in words(heading).split():
        if word in ABBREVIATION_HOURS and len(word) > 1:
            return parse_zone(word)
    text = "\n".join(lines)
    if seconds := re.search(r"utc.offset.seconds\W+?(-?\d+)", text):
        return _zone_or_none(str(int(seconds[1]) / 3600))
    for value in re.findall(r"(?m)(?<!local )\b(?:time.?zone|tz)[ :=]+(\S+)", text):
        if zone := _zone_or_none(f"{parse_number(value):g}" if is_number(value) else value):
            return zone
    if re.search(f"{_ERA5}|{_UTC_PUBLISHERS}", text) or re.search(_UTC_HEADINGS, words(heading)):
        return UTC
    return None


def stated_stamps(heading: str, lines: list[str]) -> str | None:
    """Find whether a timestamp marks its interval's `start`, `middle` or `end`."""
    if re.search(r"\b(start|begin|from|von\b|changed)", words(heading)):
        return "start"
    if re.search(r"\b(end(e|ing)?|bis|until)\b", words(heading)):
        return "end"
    text = "\n".join(lines)
    if re.search(r"(cent(er|re)|middle) of (the )?(\w+ )?interval", text):
        return "middle"
    return "end" if re.search(f"{_END_STAMPS}|{_ERA5}", text) else None


def _zone_or_none(text: str) -> tzinfo | None:
    try:
        return parse_zone(text)
    except InputError:
        return None
