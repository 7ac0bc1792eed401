"""Units of irradiance, and of energy per interval."""

import re
from typing import NamedTuple

from voltroom_simulator.base.errors import InputError
from voltroom_simulator.readers.tables.headings import normalised


class Unit(NamedTuple):
    """A unit of irradiance, or of the energy in one record's interval."""

    name: str
    scale: float  # to W/m², or for an energy to J/m²
    is_energy: bool


LUX_PER_W_M2 = 126.7
"""The luminous efficacy that makers of home weather stations use for sunlight."""

_UNITS = {
    "w": Unit("W/m2", 1.0, False),
    "kw": Unit("kW/m2", 1e3, False),
    "wh": Unit("Wh/m2", 3600.0, True),
    "kwh": Unit("kWh/m2", 3.6e6, True),
    "j": Unit("J/m2", 1.0, True),
    "kj": Unit("kJ/m2", 1e3, True),
    "mj": Unit("MJ/m2", 1e6, True),
    "jcm": Unit("J/cm2", 1e4, True),
    "mwcm": Unit("mW/cm2", 10.0, False),
    "ly": Unit("Ly", 41_840.0, True),
    "btu": Unit("Btu/ft2", 11_356.5, True),
    "lx": Unit("lx", 1 / LUX_PER_W_M2, False),
    "klx": Unit("klx", 1e3 / LUX_PER_W_M2, False),
    "fc": Unit("fc", 10.764 / LUX_PER_W_M2, False),
}
ILLUMINANCES = (_UNITS["lx"], _UNITS["klx"], _UNITS["fc"])
_ILLUMINANCE = re.compile(
    r"(?<![a-z])(?:(k|kilo)[ _]?)?(?:lux|lx)(?![a-z])|(foot.?candle|lum/ft|[(\[]fc[)\]]|^fc$)"
)
W_M2, KW_M2 = _UNITS["w"], _UNITS["kw"]
_PER_AREA = re.compile(
    r"(?<![a-z])((?:k[ _]?)?wh?|mw|(?:[km][ _]?)?j)(?:atts?|oules?)?[ _.·*/]*(?:per[ _])?"
    r"(?:(c?m)[ _^*]*-?[2?\ufffd]|sq[ ._]*m|square[ _]met|(?<=/)(c?m|hr)\b)"
)
_CUSTOMARY = re.compile(r"(?<![a-z])(?:(ly|langleys?)(?![a-z])|btu\b[^,)\]]*ft[ ^*]*-?2)")
# An energy for each of these is a power, whatever the records' interval.
_PER_TIME = re.compile(r"(?:[/·.*-] ?|per )(h|hr|hour|d|day|min)\b")
_SECONDS_IN = {"h": 3600.0, "d": 86_400.0, "m": 60.0}


def unit_in(text: str) -> Unit | None:
    """Find the unit in a heading or a description, such as `[W/m^2]`, `_w_m2` or `(kJ m-2)`."""
    for match in _PER_AREA.finditer(text := normalised(text)):
        key = re.sub("[ _]", "", match[1]) + ("cm" if "cm" in (match[2], match[3]) else "")
        if key in _UNITS:
            return _as_rate(_UNITS[key], _PER_TIME.match(text, match.end()))
    if found := _CUSTOMARY.search(text):
        per = _PER_TIME.search(found[0]) or _PER_TIME.match(text, found.end())
        return _as_rate(_UNITS["ly" if found[1] else "btu"], per)
    if found := _ILLUMINANCE.search(text):
        return _UNITS["fc" if found[2] else "klx" if found[1] else "lx"]
    return None


def _as_rate(unit: Unit, per: re.Match[str] | None) -> Unit:
    if not (per and unit.is_energy):
        return unit
    return Unit(f"{unit.name}/{per[1]}", unit.scale / _SECONDS_IN[per[1][0]], False)


def parse_unit(text: str) -> Unit:
    if unit := unit_in(text) or _UNITS.get(normalised(text)):
        return unit
    names = ", ".join(unit.name for unit in _UNITS.values())
    raise InputError(f'"{text}" is not a unit of irradiance. Choose from: {names}.')
