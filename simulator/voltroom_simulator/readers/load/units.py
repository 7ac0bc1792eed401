"""Units of a load or an output: power, energy in an interval, or a factor."""

import re

from voltroom_simulator.base.table_settings import POWER_UNITS
from voltroom_simulator.readers.tables.headings import normalised, words

FACTOR_WORDS = r"factor|pu|p u|per unit|scale|multiplier|mult"
PER_RATING = "Wh/Wp"  # a specific yield

_SYMBOLS = {unit.lower(): unit for unit in POWER_UNITS}
_KILO_PER = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6}
_SPELT_OUT = r"\b(?:(k)ilo|(m)ega|(g)iga)? ?watts?(?: ?(h)ours?|(?=stunde)s(t)\w+)?\b"


def unit_in(text: str) -> str | None:
    """Find the unit in a heading or a title. A reactive unit gives its active counterpart."""
    if found := re.search(r"(?<![a-z])[km]?w(h?) ?(/|per) ?[km]?wp\b", normalised(text)):
        return PER_RATING if found[1] else "factor"
    spaced = re.sub(r"(?<=[a-z])(?=k(W|VAr|var))", " ", text)  # as in totalkWh
    symbols = re.sub(_SPELT_OUT, _as_symbol, words(re.sub(r"(?i)(wh|varh) ?/ ?h\b", "W", spaced)))
    if found := re.search(r"\b([kmg]?) ?(?:we?|va ?r)(?: ?(h)[rs]?)?\b", symbols):
        return _SYMBOLS[f"{found[1]}w{found[2] or ''}"]
    if "%" in text:
        return "%"
    return "factor" if re.search(rf"\b({FACTOR_WORDS})\b", symbols) else None


def _as_symbol(spelt: re.Match[str]) -> str:
    return f" {spelt[1] or spelt[2] or spelt[3] or ''}w{'h' if spelt[4] or spelt[5] else ''}"


def is_energy(unit: str) -> bool:
    return "Wh" in unit


def is_absolute(unit: str) -> bool:
    """Tell whether values in this unit become kW, and not factors."""
    return unit not in ("factor", "%", PER_RATING)


def scale_of(unit: str) -> float:
    """Return the multiplier that gives kW, kWh or a factor."""
    if is_absolute(unit):
        return _KILO_PER[unit.lower().partition("w")[0]]
    return 0.01 if unit == "%" else 1.0
