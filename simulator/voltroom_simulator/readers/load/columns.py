"""The columns of a load profile: which bus each is for, and its values as factors."""

import re
from typing import Literal

import numpy as np

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.network.feeder import Feeder
from voltroom_simulator.readers.tables.headings import as_id, without_brackets, words
from voltroom_simulator.readers.tables.layout import Column
from voltroom_simulator.readers.tables.series import Series

_KW_PER_UNIT = {"kw": 1.0, "mw": 1e3, "w": 1e-3, "kwh": 1.0, "mwh": 1e3, "wh": 1e-3}
_FACTOR = r"factor|pu|p u|per unit|scale|multiplier|mult"
_UNIT = rf"\b({_FACTOR}|{'|'.join(_KW_PER_UNIT)})\b"
_FILLER = rf"(?i)(?<![a-z])(bus|node|load|demand|p|{_FACTOR}|{'|'.join(_KW_PER_UNIT)})(?![a-z])"
_NOT_REAL_POWER = r"\b(q|[km]?varh?|[km]va|reactive|power factor|pf|pv|solar|temp\w*|volt\w*)\b"
_OTHER_UNIT = r"(?i)(?<![a-z])(gwh?|gigawatts?|amps?|amperes?)(?![a-z])|[(\[](k?a)[)\]]"
_SPELT_OUT = {"kilowatts?|kwe": "kw", "megawatts?|mwe": "mw", "watts?": "w"}
_FEWEST_READINGS = 24  # fewer may well rise throughout, as on a morning
_MISSING_CODES = (-999, -999.9, -7999, -9999, -9999.9)
_LARGEST_FACTOR = 20.0

Quantity = Literal["load", "output"]
_NOMINAL = {"load": "nominal load", "output": "machine's rating"}
_COLUMNS_WANTED = {
    "load": "load_kw or load_mw for the whole feeder, or one for each bus, named like bus_17_kw",
    "output": "output_kw or output_mw, for one unit",
}


def may_be_real_power(column: Column) -> bool:
    return not re.search(_NOT_REAL_POWER, words(" ".join(column)))


def bus_columns(file_name: str, columns: list[Column], feeder: Feeder) -> dict[Column, list[int]]:
    """Headings such as `17`, `bus 17` and `bus_17_kw`. An unbalanced bus is all its nodes."""
    ids = {bus_id: [bus] for bus, bus_id in enumerate(feeder.bus_ids)}
    for node in np.flatnonzero(feeder.phase).tolist():
        ids.setdefault(feeder.bus_ids[node].partition(".")[0], []).append(node)
    found: dict[int, Column] = {}
    groups = {}
    for column in columns:
        bare = as_id(without_brackets(column.name))
        rest = re.sub(_FILLER, "", bare).strip(" _-.:")
        without_unit = re.sub(r"(?i)[ _][km]?wh?$", "", bare)
        names = (column.name, bare, without_unit, rest)
        spelt = names if feeder.is_balanced else map(str.lower, names)
        bus_id = next((name for name in spelt if name in ids), None)
        if bus_id is None and not (rest.isdigit() or re.match(r"(bus|node) ", words(bare))):
            continue
        where = f'{file_name}, column "{column.name}"'
        groups[column] = ids[bus_id] if bus_id else [feeder.bus_index(rest, where)]
        for bus in groups[column]:
            if found.setdefault(bus, column) is not column:
                raise InputError(
                    f'{file_name}: columns "{found[bus].name}" and "{column.name}" are for the '
                    "same bus. Remove one."
                )
    return groups


def only_column(file_name: str, columns: list[Column], what: Quantity) -> Column:
    said = rf"\b({what}|demand|power)\b|{_UNIT}"
    likely = [column for column in columns if re.search(said, _with_symbols(" ".join(column)))]
    likely = likely or columns
    if len(likely) != 1:
        listed = ", ".join(f'"{column.name}"' for column in likely[:8]) or f"no column of {what}"
        raise InputError(
            f"{file_name} has {listed}. Give one column named factor, {_COLUMNS_WANTED[what]}."
        )
    return likely[0]


def as_factors(
    series: Series, column: Column, feeder: Feeder, buses: list[int] | None, what: Quantity
) -> FloatArray:
    where = f'{series.file_name}, column "{column.name}"'
    values = series.without_codes(column, _MISSING_CODES)
    if np.isnan(values).all():
        raise InputError(f"{where}: there are no numbers in it. Fill it in, or remove it.")
    unit = _unit(series, column, what)
    if unit in _KW_PER_UNIT:
        if unit.endswith("h") and _only_rises(values):
            raise InputError(
                f"{where}: it only ever rises, as a meter's running total does. Give each "
                "interval's energy, or the power in kW."
            )
        nominal_kw = feeder.load_kw[buses or slice(None)].sum()
        if nominal_kw == 0 and np.nanmax(np.abs(values)) > 0:
            raise InputError(f"{where}: the feeder has no load there to scale. Give it one.")
        hours = series.interval_ms / 3.6e6 if unit.endswith("h") else 1.0
        values = values * (_KW_PER_UNIT[unit] / hours / (nominal_kw or 1.0))
    elif unit == "%":
        values = values / 100
    if (largest := np.nanmax(np.abs(values))) > _LARGEST_FACTOR:
        raise InputError(
            f"{where}: the {what} reaches {largest:,.0f} times the {_NOMINAL[what]}. Put the right "
            "unit in the heading: factor, kW or MW."
        )
    return values


def _only_rises(values: FloatArray) -> bool:
    changes = np.diff(values[~np.isnan(values)])
    if len(changes) + 1 < _FEWEST_READINGS:
        return False
    return bool(changes.min() >= 0 and np.median(changes) > 0)


def _with_symbols(heading: str) -> str:
    """Its words, with `kilowatt-hours` as `kwh`."""
    text = words(heading)
    for spelt, symbol in _SPELT_OUT.items():
        text = re.sub(rf"\b({spelt}) hours?\b", f"{symbol}h", text)
        text = re.sub(rf"\b({spelt})\b", symbol, text)
    return text


def _unit(series: Series, column: Column, what: Quantity) -> str:
    """From the heading, or else with a note from the file's title or name."""
    heading = " ".join(column)
    stated = re.search(_UNIT, _with_symbols(heading))
    if stated and stated[1] in _KW_PER_UNIT:
        return stated[1]
    if "%" in heading:
        return "%"
    if stated:
        return "factor"
    if other := re.search(_OTHER_UNIT, heading):
        raise InputError(
            f'{series.file_name}, column "{column.name}": {other[1] or other[2]} is not a unit '
            f"that a profile can have. Give the {what} in kW or MW, or as a factor."
        )
    if titled := re.search(_UNIT, _with_symbols(" ".join([*series.facts, series.file_name]))):
        series.notes.append(f"The unit, {titled[1]}, is taken from the file's title or name.")
        return titled[1]
    series.notes.append(
        f"No unit is given: the values are taken as factors on the {_NOMINAL[what]}."
    )
    return "factor"
