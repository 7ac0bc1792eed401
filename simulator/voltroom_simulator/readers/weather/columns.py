"""Recognising what each column of a weather table measures, from its heading."""

import re
from typing import NamedTuple, NoReturn

from voltroom_simulator.base.errors import InputError
from voltroom_simulator.base.table_settings import POWER_UNITS
from voltroom_simulator.readers.load import columns as power_columns
from voltroom_simulator.readers.load import units as power_units
from voltroom_simulator.readers.tables.headings import (
    Column,
    compact,
    find_column,
    normalised,
    quoted_names,
    words,
)
from voltroom_simulator.readers.weather import temperature
from voltroom_simulator.readers.weather.settings import WeatherSettings
from voltroom_simulator.readers.weather.temperature import NOT_A_MEAN
from voltroom_simulator.readers.weather.units import ILLUMINANCES, unit_in

_SOLAR_WORDS = (
    r"irrad|radia|\b(solar|slr\w*|s?rad|sol ?rad|sr|rs|irr)\b|pyrano|insol|strahlung|straling"
    r"|rayonnement|irragg|日射|辐射|辐照|일사|แสง|радиац"
)
_TILTED = (
    r"\b(g? ?poa\w*|gti|gii|g ?i|g ?t|\w*tilt\w*|inclin\w*|(g|glob|diff?|beam) ?(inc|eff|bak)"
    r"|\w*plane|\w*ebene|geneigt\w*|array|modul\w*|panel|south|north|sud"
    r"|[1-9]\d? (deg\w*|grad)(?! [cf]))\b"
)
_HORIZONTAL = r"\b(ghi|hor|horiz\w*|orizz\w*|g h|0 deg\w*)\b"
_KINDS = {  # the first that matches
    "zenith": r"\bzenith?\b(?! lum)|\b(sza|zen)\b",
    "other": r"\b(clear\w*|clrsky|cs|csky|ghics|etrn?|toa|extra\w*|terrestrial|c?uv\w*|ultraviolet"
    r"|par|ppfd|photo(?!voltaic)\w*|long ?wave|lw|ir|infrared|thermal|net\w*|upwelling|up|uw"
    r"|pot|potential|theor\w*|sw out"
    r"|outgoing|albedo|flags?|source|uncert\w*|qc|qn|quality|angle|azimuth|elevation|duration"
    r"|sunshine|mv|volts?|voltage|current|batt\w*|index|wind|humidity|pressure|rain|record)\b",
    "temperature": temperature.TEMPERATURE_WORDS,
    "beam_normal": r"\b(dni|bni|gb n|normal|nip)\b",
    "beam": r"\b(direct\w*|direkt\w*|beam|bhi|gb [hi]|dir)\b",
    "diffuse": r"\b(dhi|diff?us\w*|diff?|gd [hi]|ds 10|fd lberg)\b",
    "reflected": r"\b(gr i|reflect\w*)\b",
    "plane": r"\b(g? ?poa\w*|gti|gii|g ?i|g ?tilt|tilt\w*|inclined|plane|south|north|ginc)\b",
    "global": r"\b(ghi|glob\w*|glo|^g$|g ?h(or)?|gs 10|fg lberg|sw ?dwn|sw ?down|sw in|swd|rsds"
    r"|ssrd|^horizontal$|swgdn|gre 000|gsr|short ?wave|dw solar)\b",
    "solar": _SOLAR_WORDS,
}
_PLANT_OUTPUT = r"\b([km]wh?|production|generation|yield|output|inverter|[ad]c)\b"
_NAMES_LIGHT = (
    r"irrad|radia|ghi|strahlung|straling|pyrano|insol|\b(poa|gti|dni|dhi|glob\w*|rad|slr\w*)\b"
)
_RANKS = {"global": 0, "solar": 1, "plane": 2, "by_unit": 3, "illuminance": 4}
_NOT_MEASURED = r"\b(forecast\w*|model\w*|expected|predicted|estimated|simulated)\b"
_LABELS = ("id", "name", "tags", "host", "station", "site", "sensor")
_MAX_CANDIDATES = 3
"""How many irradiance columns are read, in case the best is empty. It is a judgement: each costs
time and memory.
"""


class PlantOutputError(InputError):
    """The column to play holds a plant's power or energy, which is not irradiance."""


def kind_of(column: Column) -> str:
    """Classify a column as one of `_KINDS`, "by_unit" if only its unit fits, or "unknown".

    It may also be "illuminance", or "power" if it is electrical.
    """
    name, heading, unit = words(column.name), words(column.heading), unit_in(column.heading)
    if column.is_text:
        return "other"
    if not (unit or re.search(_NAMES_LIGHT, name)) and _is_electrical(column):
        return "power"
    if re.match(temperature.TEMPERATURE_SYMBOL, heading):
        return "temperature"
    # A short second row may be the rest of the name.
    texts = [name, heading] if len(column.detail) < 20 else [name]
    found = (kind for text in texts for kind, pattern in _KINDS.items() if re.search(pattern, text))
    kind = next(found, "by_unit" if unit else "unknown")
    if kind != "other" and (unit in ILLUMINANCES or re.search(r"\billum", name)):
        return "illuminance"
    if kind in _RANKS and plane_of(column) == "tilted":
        return "plane"
    return "global" if kind == "plane" else kind


def plane_of(column: Column) -> str | None:
    """Return "horizontal" or "tilted" if the heading says so."""
    for text in (words(column.name), words(column.heading.replace("°", " deg "))):
        if re.search(_HORIZONTAL, text):
            return "horizontal"
        if re.search(_TILTED, text) or re.fullmatch(r"g[bdr] i", text):
            return "tilted"
    return None


def _is_electrical(column: Column) -> bool:
    name, kind = words(column.name), power_columns.kind_of(column)
    if re.search(temperature.TEMPERATURE_WORDS, name):
        return False
    if re.search(_PLANT_OUTPUT, name):
        return True
    if kind in ("other", "unknown"):
        return False
    has_unit = "W" in (power_units.unit_in(column.heading) or "")
    if re.search(_SOLAR_WORDS, name):  # weather stations have a "Solar Energy" too
        return has_unit or bool(re.search(r"power|produc|generat", name))
    return has_unit or (kind in ("production", "power", "consumption") and len(name) > 1)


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
    file_name: str, columns: list[Column], names: list[str | None], settings: WeatherSettings
) -> WeatherColumns:
    """Find the columns in `names`, the air temperature, and for a None the best irradiance.

    Raises `PlantOutputError` if there is a plant's output to play instead.
    """
    named = {name: find_column(file_name, columns, name) for name in names if name}
    kinds = {column: kind_of(column) for column in columns}
    if {"b", "d"} <= (letters := {normalised(c.name): c for c in columns}).keys():
        # The German weather service's test reference years have these letters.
        meanings = {"b": "beam", "d": "diffuse", "t": "temperature"}
        kinds |= {c: meanings[n] for n, c in letters.items() if n in meanings and c.name in "BDt"}
    air = temperature.air_column([c for c, kind in kinds.items() if kind == "temperature"])
    if settings.temp_column:
        air = find_column(file_name, columns, settings.temp_column)
    by_kind = {"temperature": air} if air else {}
    has_no_area = settings.unit in POWER_UNITS
    is_output = {"power": not settings.unit or has_no_area, "unknown": has_no_area}
    if outputs := [column for column in named.values() if is_output.get(kinds[column])]:
        _refuse_as_irradiance(file_name, outputs, [c for c in named.values() if c not in outputs])
    if all(names):
        return WeatherColumns(named, [], [], by_kind, kinds)
    ranks = {c: _rank(c, kind) for c, kind in kinds.items() if kind in _RANKS}
    ranked = sorted(ranks, key=ranks.__getitem__)
    means = [c for c in reversed(columns) if not re.search(NOT_A_MEAN, words(c.name))]
    parts = ("diffuse",) if ranked else ("diffuse", "beam", "beam_normal", "reflected", "zenith")
    means = [c for c in means if not ranked or plane_of(c) != "tilted"]
    by_kind |= {kinds[column]: column for column in means if kinds[column] in parts}
    if not ranked and not ("diffuse" in by_kind and by_kind.keys() & {"beam", "beam_normal"}):
        ranked = [c for c in columns if kinds[c] == "unknown" and compact(c.name) not in _LABELS]
        if outputs := [c for c in columns if is_output.get(kinds[c]) and not c.is_text]:
            _refuse_as_irradiance(file_name, outputs, [*named.values()])
        ranked = ranked or [column for column in columns if kinds[column] == "power"]
        if len(ranked) != 1:
            raise InputError(
                f"{file_name}: no column is recognised as global irradiance. Name one with "
                f"--column (the scenario key column). It has: {quoted_names(columns, 20)}."
                if columns
                else f"{file_name} has times but no values. Export it with an irradiance column."
            )
    alternatives = [column for column in ranked[1:] if ranks[column] == ranks[ranked[0]]]
    return WeatherColumns(named, ranked[:_MAX_CANDIDATES], alternatives, by_kind, kinds)


def _refuse_as_irradiance(
    file_name: str, outputs: list[Column], irradiances: list[Column]
) -> NoReturn:
    if irradiances:
        raise InputError(
            f'{file_name}: "{outputs[0].name}" is electrical, and "{irradiances[0].name}" is not. '
            "Give measured output to its plant as a profile, and not as a column."
        )
    raise PlantOutputError(f'{file_name}: "{outputs[0].name}" is electrical, and not irradiance.')


def _rank(column: Column, kind: str) -> tuple[bool, int, bool, bool]:
    """Return a sort key that prefers a measured mean of global horizontal irradiance."""
    text, unit = words(column.heading), unit_in(column.heading)
    return (
        bool(re.search(f"{NOT_A_MEAN}|{_NOT_MEASURED}", text)),
        _RANKS[kind],
        bool(re.search(r"\b(track\w*|instant)\b", text)),
        bool(unit and unit.is_energy),  # an energy is a coarser copy of a power column
    )
