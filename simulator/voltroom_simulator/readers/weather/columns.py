"""Recognising what each column of a weather table measures, from its heading."""

import re
from collections.abc import Callable
from typing import NamedTuple

from voltroom_simulator.base.errors import InputError, suggestion
from voltroom_simulator.readers.tables.headings import (
    Column,
    compact,
    quoted_names,
    without_brackets,
    words,
)
from voltroom_simulator.readers.weather.units import unit_in

_SOLAR_WORDS = (
    r"irrad|radia|\b(solar|slr\w*|s?rad|sol ?rad|sr|rs|irr)\b|pyrano|insol|strahlung|straling"
    r"|rayonnement|irragg|日射|辐射|辐照|일사|แสง|радиац"
)
_KINDS = {  # the first that matches
    "zenith": r"\bzenith?\b(?! lum)|\b(sza|zen)\b",
    "other": r"\b(clear\w*|clrsky|cs|csky|ghics|etrn?|toa|extra\w*|terrestrial|c?uv\w*|ultraviolet"
    r"|par|ppfd|photo\w*|illum\w*|lux|lx|long ?wave|lw|ir|infrared|thermal|net\w*|upwelling|up|uw"
    r"|pot|potential|theor\w*|sw out"
    r"|outgoing|albedo|flags?|source|uncert\w*|qc|qn|quality|angle|azimuth|elevation|duration"
    r"|sunshine|mv|volts?|voltage|current|batt\w*|index|wind|humidity|pressure|rain|record)\b",
    "temperature": r"temp|\b(t 2 m|t ?air|air ?tc?|t(mp)? ?amb|"
    r"tre 200|ta|tt 10|tt tu|dry ?bulb)\b|气温|気温|环境温度",
    "beam_normal": r"\b(dni|bni|gb n|normal|nip)\b",
    "beam": r"\b(direct\w*|direkt\w*|beam|bhi|gb [hi]|dir)\b",
    "diffuse": r"\b(dhi|diff?us\w*|diff?|gd [hi]|ds 10|fd lberg)\b",
    "reflected": r"\b(gr i|reflect\w*)\b",
    "plane": r"\b(poa|gti|gii|g i|tilt\w*|inclined|plane|south|north)\b",
    "global": r"\b(ghi|glob\w*|glo|^g$|g h|gh|gs 10|fg lberg|sw ?dwn|sw ?down|sw in|swd|rsds|ssrd"
    r"|swgdn|gre 000|gsr|short ?wave|dw solar)\b",
    "solar": _SOLAR_WORDS,
}
_PLANT_OUTPUT = r"\b([km]wh?|production|generation|yield|output|inverter|[ad]c)\b"
_RANKS = {"global": 0, "solar": 1, "plane": 2, "by_unit": 3}
_NOT_A_MEAN = (
    r"\b(max\w*|(?<!\d )min(imum|ima)?|hi|high|low|std\w*|sd|peak|cum\w*|accum\w*|daily|today)\b"
)
_AIR = (
    r"air|amb|outdoor|outside|\bout\b|dry|bulbo seco|luft|aussen|\b2 m\b|\b(ta|tt|tre)\b|气温|気温"
    r"|环境温度"
)
_NOT_AIR = r"modul|panel|cell|dew|orvalho|soil|wet|water|apparent|feel|indoor|inside|logger"
_BARE_TEMPERATURE = r"(\btemp\w*|^t)( (avg|mean|deg|degc|c|f|k|celsius|fahrenheit))*( \w+)?$"
# A name such as T or T2 is a temperature only by its unit or its legend.
_TEMPERATURE_SYMBOL = r"t( \d+)? ((deg ?)?[cfk]$|temp)"
_NOT_MEASURED = r"\b(forecast\w*|model\w*|expected|predicted|estimated|simulated)\b"
_LABELS = ("id", "name", "tags", "host", "station", "site", "sensor")
_MAX_CANDIDATES = 3
"""How many irradiance columns are read, in case the best is empty. It is a judgement: each costs
time and memory.
"""


def kind_of(column: Column) -> str:
    """Classify a column as one of `_KINDS`, "by_unit" if only its unit fits, or "unknown"."""
    text = words(column.name)
    unit = unit_in(column.heading)
    if re.search(_PLANT_OUTPUT, text) and not (unit or re.search(r"irrad|radia|ghi", text)):
        return "other"
    if re.match(_TEMPERATURE_SYMBOL, words(column.heading)):
        return "temperature"
    for kind, pattern in _KINDS.items():
        if re.search(pattern, text):
            return kind
    return "by_unit" if unit else "unknown"


class WeatherColumns(NamedTuple):
    """The columns of a weather table that are worth reading."""

    named: dict[str, Column]
    irradiances: list[Column]  # best first
    alternatives: list[Column]  # as good as the best
    by_kind: dict[str, Column]  # components, the zenith angle and air temperature
    kinds: dict[Column, str]  # of every column

    @property
    def unrecognised(self) -> list[Column]:
        """The columns that are not read, and might be the air temperature."""
        read = self.to_read()
        unsure = (c for c, kind in self.kinds.items() if kind in ("temperature", "unknown"))
        return [c for c in unsure if c not in read and compact(c.name) not in _LABELS]

    def to_read(self) -> list[Column]:
        every = [*self.named.values(), *self.irradiances, *self.by_kind.values()]
        return list(dict.fromkeys(every))


def choose_columns(
    file_name: str, columns: list[Column], names: list[str], needs_default: bool
) -> WeatherColumns:
    """Find the columns in `names`, the air temperature, and if needed a default irradiance."""
    named = {name: _find(file_name, columns, name) for name in names}
    kinds = {column: kind_of(column) for column in columns}
    by_kind = {"temperature": air} if (air := _air_temperature(kinds)) else {}
    if not needs_default:
        return WeatherColumns(named, [], [], by_kind, kinds)
    ranks = {c: _rank(c, kind) for c, kind in kinds.items() if kind in _RANKS}
    ranked = sorted(ranks, key=ranks.__getitem__)
    means = [c for c in reversed(columns) if not re.search(_NOT_A_MEAN, words(c.name))]
    parts = ("diffuse",) if ranked else ("diffuse", "beam", "beam_normal", "reflected", "zenith")
    by_kind |= {kinds[column]: column for column in means if kinds[column] in parts}
    if not ranked and not ("diffuse" in by_kind and by_kind.keys() & {"beam", "beam_normal"}):
        ranked = [c for c in columns if kinds[c] == "unknown" and compact(c.name) not in _LABELS]
        if len(ranked) != 1:
            raise InputError(
                f"{file_name}: no column is recognised as global irradiance. Name one with "
                f"--column (the scenario key column). It has: {quoted_names(columns, 20)}."
                if columns
                else f"{file_name} has times but no values. Export it with an irradiance column."
            )
    alternatives = [column for column in ranked[1:] if ranks[column] == ranks[ranked[0]]]
    return WeatherColumns(named, ranked[:_MAX_CANDIDATES], alternatives, by_kind, kinds)


def _rank(column: Column, kind: str) -> tuple[bool, int, bool, bool]:
    """Return a sort key that prefers a measured mean of global horizontal irradiance."""
    text, unit = words(column.heading), unit_in(column.heading)
    return (
        bool(re.search(f"{_NOT_A_MEAN}|{_NOT_MEASURED}", text)),
        _RANKS[kind],
        bool(re.search(r"\b(track\w*|instant)\b", text)),
        bool(unit and unit.is_energy),  # an energy is a coarser copy of a power column
    )


def _air_temperature(kinds: dict[Column, str]) -> Column | None:
    texts = {c: words(c.name) for c, kind in kinds.items() if kind == "temperature"}
    texts = {c: t for c, t in texts.items() if not re.search(f"{_NOT_AIR}|{_NOT_A_MEAN}", t)}
    named_as_air = [column for column, text in texts.items() if re.search(_AIR, text)]
    bare = [c for c in texts if re.search(_BARE_TEMPERATURE, words(without_brackets(c.name)))]
    # One that does not say that it is the air's counts only if it is the only temperature.
    return next(iter(named_as_air or (bare if len(texts) == 1 else [])), None)


def _find(file_name: str, columns: list[Column], name: str) -> Column:
    """Find the column that a user names, by ever looser matches."""
    wanted, phrase = compact(name), f" {words(name)} "
    tests: list[Callable[[str], bool]] = [
        lambda heading: heading == name,
        lambda heading: compact(heading) == wanted,
        lambda heading: compact(without_brackets(heading)) == wanted,
        lambda heading: phrase in f" {words(heading)} ",
    ]
    for test in tests:
        matches = [column for column in columns if test(column.name)]
        if len(matches) == 1:
            return matches[0]
        if matches:
            listed = quoted_names(matches)
            raise InputError(f'{file_name}: column "{name}" could be {listed}. Name one in full.')
    hint = suggestion(name, (column.name for column in columns))
    raise InputError(f'{file_name} has no column "{name}". {hint}')
