"""Tables with one value a row, as databases export them: other columns say what it measures."""

import re
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from voltroom_simulator.base.arrays import IntArray
from voltroom_simulator.readers.tables.delimited import Row
from voltroom_simulator.readers.tables.headings import squeezed, without_brackets
from voltroom_simulator.readers.tables.layout import Column
from voltroom_simulator.readers.tables.numbers import is_blank, is_number
from voltroom_simulator.readers.tables.rows import column_cells

_VALUE = r"value|state|wert|valor"
_BUS_VALUE = r"(load|demand|p)?([km]?wh?|factor)"
_KEY = (
    r"entityid|field|measurement|series|metric|sensor(id)?|name|variable|parameter|channel|bus(id)?"
)
_UNIT = r"units?|unitofmeasurement"
_NOT_KEY = rf"{_UNIT}|result|table|quality|flag|status|comments?|notes?|remarks?"


@dataclass
class LongTable:
    value_place: int
    _key_places: list[int]
    _unit_places: list[int]
    _starts_with_field: bool
    _numbers: dict[tuple[str, ...], int] = field(default_factory=dict)
    _units: list[str] = field(default_factory=list)

    @classmethod
    def find(cls, offered: dict[Column, int], sample: list[Row]) -> Self | None:
        names = {place: squeezed(without_brackets(c.name)) for c, place in offered.items()}
        by_bus = bool({"bus", "busid"} & set(names.values()))
        pattern = f"{_VALUE}|{_BUS_VALUE}" if by_bus else _VALUE
        value = next((place for place, name in names.items() if re.fullmatch(pattern, name)), None)
        if value is None:
            return None
        has_numbers = any(map(is_number, column_cells(sample, value)))
        if names[value] == "state" and not has_numbers and "entityid" not in names.values():
            return None  # a station's address

        def is_key(place: int) -> bool:
            is_text = not any(is_number(c) or is_blank(c) for c in column_cells(sample[:5], place))
            if place == value or re.fullmatch(_NOT_KEY, names[place]):
                return False
            return is_text or bool(re.fullmatch(_KEY, names[place]))

        keys = sorted(filter(is_key, names), key=lambda place: names[place] != "field")
        units = [place for place, name in names.items() if re.fullmatch(_UNIT, name)]
        return cls(value, keys, units, names[keys[0]] == "field") if keys else None

    def number_rows(self, rows: list[Row]) -> IntArray:
        """The number of each row's sensor."""
        keys = zip(*(column_cells(rows, place) for place in self._key_places), strict=True)
        numbers = []
        for row, key in zip(rows, keys, strict=True):
            numbers.append(self._numbers.setdefault(tuple(map(str.strip, key)), len(self._units)))
            if len(self._numbers) > len(self._units):
                self._units.append(" ".join(column_cells([row], p)[0] for p in self._unit_places))
        return np.array(numbers, dtype=np.int64)

    def sensors(self, value: Column) -> dict[Column, int]:
        """Each sensor as the column it would be in an ordinary table, and its number."""
        varies = [len(set(parts)) > 1 for parts in zip(*self._numbers, strict=True)]
        sensors = {}
        for key, number in self._numbers.items():
            # InfluxDB's field names the quantity; tags that every row shares would only mislead.
            if self._starts_with_field and key[0] != "value":
                key = (key[0], *(part for part, v in zip(key[1:], varies[1:], strict=True) if v))
            sensors[Column(" ".join(key).strip(), " ".join([*value, self._units[number]]))] = number
        return sensors
