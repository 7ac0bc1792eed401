"""Recognising what each column of a meter's or a portal's table measures, and choosing one."""

import re
from typing import Literal, NamedTuple

import numpy as np

from voltroom_simulator.base.errors import InputError
from voltroom_simulator.network.feeder import Feeder
from voltroom_simulator.readers.load.units import FACTOR_WORDS, PER_RATING, unit_in
from voltroom_simulator.readers.tables.headings import (
    Column,
    as_id,
    find_column,
    normalised,
    quoted_names,
    without_brackets,
    words,
)

Quantity = Literal["load", "output"]

_REACTIVE = r"\b(q|q ?(load|ac|tot\w*)|[kmg]?va ?rh?|reactiv\w*|blind\w*|reattiv\w*|reactief)\b"
_NOT_POWER = (
    r"\b([kmg]?vah?|apparent|power factor|pf|cos ?phi|te?mp\w*|irrad\w*|radia\w*|poa|ghi|m 2"
    r"|volt\w*|spannung|cost\w*|price\w*|kosten|preis|eur|gbp|usd|co 2|carbon|soc|m 3"
    r"|therms?|^gas)\b"
)
_LABEL = (  # unless its heading has a unit of power
    r"\b(id|no|nr|number|serial|nmi|mpan|mprn|ean|esiid|account|code|key|flag|status|quality|state"
    r"|duration|interval|period|step|row|unnamed|hours?|minutes?|day|week\w*|month|year|holiday"
    r"|time\w*|current|amps?|intensity|freq\w*|hz|rate|humidity|wind|lat|latitude|longitude"
    r"|efficiency|percent\w*|gas|water)\b"
)
_KINDS = {  # the first that matches
    "part": r"\b(self|direct\w*|eigen\w*|direkt\w*|sub ?meter\w*|batt\w*|(dis)?charg\w*|storage"
    r"|speicher|capacity|installed|limit|curtail\w*|loss\w*|from (pv|solar))\b",
    "net": r"\b(net|netto|saldo|residual)\b",
    "export": r"export|feed ?in|einspeis|teruglever|inject|\b(received|returned|sold|surplus"
    r"|to (the )?grid|vertid\w*|immess\w*)\b",
    "import": r"import|purchas|bezug|afname|soutir|preli?ev|\b(delivered|levering|supply|bought"
    r"|mains|from (the )?grid|grid (use|usage|consum\w*))\b",
    "consumption": r"consum|consom|verbrauch|verbruik|forbruk|forbrug|kulutus|demand|\b(usage|used?"
    r"|p?load\w*|last(gang)?|carga|house\w*|home|facility|gc|cl)\b|用电|负荷|需要|消費",
    "production": r"produ[ckz]|generat|generac|yield|ertrag|erzeug|opwek|wechselrichter|\b(pv\w*"
    r"|solar\w*|inv(erter)?|output|gen|gg|ppv|mppt?|[pe]? ?[ad]c|e ?(to)?day|e ?total)\b|发电|発電",
    "power": r"power|energ|electri|strom|leistung|puissance|potencia|potenza|vermogen"
    r"|\b(p|grid|active|wirk\w*)\b",
}
_OBIS = re.compile(r"(?<![\d.])([1-8])\.(?:[4578]|29)\.\d")
_OBIS_KINDS = {"1": "import", "2": "export"}  # IEC 62056-61. The others, to 8, are reactive
_SIGNED_A = re.compile(r"(?:^|[ (])(?:([-+])A|A([-+]))(?!\w)")  # as meters label the directions
_PREFERENCE: dict[Quantity | None, tuple[str, ...]] = {
    "load": ("consumption", "import", "power", "net", "unknown", "production", "export", "part"),
    "output": ("production", "power", "export", "unknown", "net", "part"),
    None: ("consumption", "import", "power", "net", "production", "export", "unknown", "part"),
}
_NOT_THE_MEAN = (
    r"\b(max\w*|(?<!\d )min(imum)?|peak (demand|power)|std\w*|forecast\w*|predict\w*|expected"
    r"|planned|theor\w*|[pe]?dc|ppv|mppt?)\b"
)
_RUNNING = r"\b(cum\w*|accum\w*|daily|today|lifetime|register)\b"
_TARIFF = (
    r"\b((t|tariff?|tarief|rate|register|reg|zone|e|q|k|b) \d|[1-8] 8 [1-9]|ht|nt|hp|hc|gc|cl"
    r"|((off|on|mid) ?)?peak|shoulder|controlled( load)?|general|day|night|dag|nacht|tag|dal"
    r"|normaal|piek|(high|low|normal) (tariff|rate)|(hoch|nieder)tarif|heures (pleines|creuses))\b"
)
_PHASE = r"\b(l [123]|ph(ase|s)? [123abc]|(inv(erter)?|wechselrichter|wr) \d+)\b"
"""A plant's inverters are added as its phases are."""
_LONE_PHASE = r"\b[pq]?({})\b"
_LEADING = r"export|leading|capaciti|kapaziti|\b[rq] ?c\b|\b(received|[478] 8 \d)\b"
_UNIT_WORDS = rf"\b([kmg]?(wh?|va ?rh?)|{FACTOR_WORDS}|avg|mean|total|sum|value|[1-8] 8 0)\b"


def kind_of(column: Column) -> str:
    """Classify a column as one of `_KINDS`, or as "reactive", "other" or "unknown"."""
    name, heading = words(column.name), words(column.heading)
    has_unit = unit_in(column.heading) not in (None, "%")
    if column.is_text or re.search(_NOT_POWER, name) or re.search(r"\b(m 2|k?vah?)\b", heading):
        return "other"
    if obis := _OBIS.search(normalised(column.name)):
        return _OBIS_KINDS.get(obis[1], "reactive")
    if re.search(_REACTIVE, name) or re.search(r"\b[kmg]?va ?rh?\b", heading):
        return "reactive"
    if has_unit and (signed := _SIGNED_A.search(column.name)):
        return "import" if "+" in signed.groups() else "export"
    is_an_amount = has_unit or re.search(r"power|energy|usage|consum|load|demand", name)
    if re.search(_LABEL, name) and not (is_an_amount and not re.search(r"\b(id|flag)\b", name)):
        return "other"
    for text in (name, heading):
        for kind, pattern in _KINDS.items():
            if re.search(pattern, text):
                return kind
    return "power" if has_unit else "unknown"


class Channel(NamedTuple):
    """The columns that are added to give one load or output, and those of its reactive power."""

    active: list[Column]
    lagging: list[Column]
    leading: list[Column]
    buses: list[int]  # none, if it is not for a part of the feeder
    others: tuple[Column, ...] | None = None  # that might have been chosen; None if it was named
    equals: tuple[Column, ...] = ()  # those of them that fit as well, and may be other tariffs

    @property
    def name(self) -> str:
        return " + ".join(column.name for column in self.active)

    @property
    def kind(self) -> str:
        return kind_of(self.active[0])

    @property
    def columns(self) -> list[Column]:
        return [*self.active, *self.lagging, *self.leading, *self.equals]

    def notes(self) -> list[str]:
        """Say what was chosen, unless the user named it or there was no choice."""
        if others := [column for column in self.others or () if column not in self.active]:
            more = f" and {len(others) - 4:,} more" if len(others) > 4 else ""
            equal = next((column for column in self.equals if column in others), None)
            a_sum = f', or a sum such as "{self.name} + {equal.name}"' if equal else ""
            return [
                f'"{self.name}" is chosen, and not {quoted_names(others, 4)}{more}. '
                f"{_COLUMN_SETTING} names another{a_sum}."
            ]
        is_added = self.others is not None and len(self.active) > 1
        return [f'The columns are added: "{self.name}".'] if is_added else []


def are_phases(columns: list[Column]) -> bool:
    phase = _phase_in(columns)
    return all(re.search(phase, words(column.name)) for column in columns)


def _phase_in(columns: list[Column]) -> str:
    """Return the pattern of a phase. A letter alone is one if A, B and C all have a column."""
    names = [words(column.name) for column in columns if unit_in(column.heading)]
    has_all = all(any(re.search(_LONE_PHASE.format(p), name) for name in names) for p in "abc")
    return f"{_PHASE}|{_LONE_PHASE.format('a|b|c')}" if has_all else _PHASE


class ColumnChoice:
    """Chooses among one table's columns."""

    def __init__(self, file_name: str, columns: list[Column]) -> None:
        self._file_name = file_name
        self._kinds = {column: kind_of(column) for column in columns}
        self._real = [c for c, kind in self._kinds.items() if kind not in ("other", "reactive")]

    def named(self, name: str) -> Channel:
        """Find the column that a user names, or the several in a sum such as `T1 + T2`."""
        columns = list(self._kinds)
        is_one = any(column.name == name for column in columns) or " + " not in name
        parts = [name] if is_one else name.split(" + ")
        return self._channel([find_column(self._file_name, columns, part) for part in parts])

    def best(self, what: Quantity | None) -> Channel:
        """Choose the column that holds the quantity, or either quantity if it is None."""
        order = _PREFERENCE[what]
        usable = [column for column in self._real if self._kinds[column] in order]
        if not self._real:  # a lone column, whatever its name, unless that names another quantity
            numeric = [c for c, kind in self._kinds.items() if kind == "other" and not c.is_text]
            if len(numeric) == 1 and not re.search(_NOT_POWER, words(numeric[0].heading)):
                return self._channel(numeric)
        if not usable:
            raise InputError(
                f"{self._file_name}: no column is recognised as {what or 'load or output'}. Name "
                f"one with {_COLUMN_SETTING}. It has: {quoted_names([*self._kinds], 20) or 'none'}."
            )

        def rank(column: Column) -> tuple[bool, int, bool, bool, bool]:
            text, unit = words(column.heading), unit_in(column.heading) or ""
            return (
                bool(re.search(_NOT_THE_MEAN, text)),
                order.index(self._kinds[column]),
                bool(re.search(_RUNNING, text)),
                unit in ("", "%", PER_RATING),
                unit.endswith("h") or (not unit and bool(re.search("yield|energ", text))),
            )

        best = min(map(rank, usable))
        groups = _groups([column for column in usable if rank(column) == best])
        totals = [g for g in groups if re.search(r"\b(tot(al)?|gesamt\w*|sum)\b", words(g[0].name))]
        chosen, *equals = totals or groups
        if equals and self._kinds[chosen[0]] in ("power", "unknown"):
            raise InputError(
                f"{self._file_name} has {quoted_names([g[0] for g in groups])}. Name one with "
                f'{_COLUMN_SETTING}, or a sum such as "{chosen[0].name} + {equals[0][0].name}".'
            )
        tariffs = [column for group in equals for column in group]
        may_be_tariffs = len(tariffs) < _MAX_TARIFFS and self._kinds[chosen[0]] != "production"
        return self._channel(chosen)._replace(
            others=tuple(self._real), equals=tuple(tariffs) if may_be_tariffs else ()
        )

    def other_energies(self) -> list[Column]:
        """Return a few of the meter's energies, whose values tell whether it writes registers."""
        meters = [c for c in self._real if self._kinds[c] in ("import", "export")]
        return [c for c in meters if "Wh" in (unit_in(c.heading) or "")][:4]

    def by_bus(self, feeder: Feeder) -> list[Channel]:
        """Match headings such as `17` and `bus_17_kw` to buses. A bus is all its nodes."""
        loads = [c for c in self._real if self._kinds[c] not in ("production", "export")]
        buses = _bus_columns(self._file_name, loads, feeder)
        return [
            self._channel([column], alone=False)._replace(buses=b) for column, b in buses.items()
        ]

    def _channel(self, active: list[Column], alone: bool = True) -> Channel:
        """Add the reactive columns that are named like these, or else belong to no others."""
        reactive = [column for column, kind in self._kinds.items() if kind == "reactive"]
        own = [c for c in reactive if _stem(c) == _stem(active[0]) and c not in active]
        if alone and reactive and all(re.search(_LEADING, words(c.name)) for c in own):
            taken = {_stem(column) for column in self._real}
            free = [c for c in reactive if _stem(c) not in taken and c not in active]
            own += free if len({*map(_stem, free)}) == 1 else []
        own = [column for column in own if not re.search(_NOT_THE_MEAN, words(column.name))]
        leading = [column for column in own if re.search(_LEADING, words(column.name))]
        lagging = [column for column in own if column not in leading]
        lagging, leading = ([*_groups(columns), []][0] for columns in (lagging, leading))
        return Channel(active, lagging, leading, [])


_COLUMN_SETTING = "--column (the key column)"
_MAX_TARIFFS = 8
"""More equal columns than this are judged to be of several meters, and are not read."""


def _groups(columns: list[Column]) -> list[list[Column]]:
    """Group the columns whose names differ only in a tariff or a phase. A total replaces them."""
    by_stem: dict[str, list[Column]] = {}
    part = f"{_TARIFF}|{_phase_in(columns)}"
    for column in columns:
        name = words(column.name)
        number = r"|\d" if re.search("tarif", name) else ""  # as in "Energy 1 (low tariff)"
        stem = re.sub(f"{part}|{_UNIT_WORDS}{number}", "", name)
        by_stem.setdefault(stem.replace(" ", ""), []).append(column)
    groups = []
    for alike in by_stem.values():
        totals = [[c] for c in alike if not re.search(part, words(c.name))]
        groups += totals or [alike]
    return groups


def _stem(column: Column) -> str:
    """Return what names a column's meter or customer: its name without the quantity."""
    quantity = "|".join([_KINDS["import"], _KINDS["consumption"], _KINDS["power"], _LEADING])
    pattern = rf"{_TARIFF}|{_PHASE}|{_UNIT_WORDS}|{_REACTIVE}|\w*({quantity}|lagging|indu[ckt]t)\w*"
    return re.sub(pattern, "", words(column.name)).replace(" ", "")


_FILLER = rf"(?i)(?<![a-z])(bus|node|load|demand|p|{FACTOR_WORDS}|[km]?wh?)(?![a-z])"


def _bus_columns(file_name: str, columns: list[Column], feeder: Feeder) -> dict[Column, list[int]]:
    ids = {bus_id: [bus] for bus, bus_id in enumerate(feeder.bus_ids)}
    for node in np.flatnonzero(feeder.phase).tolist():
        ids.setdefault(feeder.bus_names[node], []).append(node)
    found: dict[int, Column] = {}
    groups = {}
    for column in columns:
        bare = as_id(without_brackets(column.name))
        rest = re.sub(_FILLER, "", bare).strip(" _-.:")
        without_unit = re.sub(r"(?i)[ _][km]?wh?$", "", bare)
        names = (column.name, bare, without_unit, rest)
        spelling = names if feeder.is_balanced else map(str.lower, names)
        bus_id = next((name for name in spelling if name in ids), None)
        says_bus = re.match(r"(bus|node) ", words(bare))
        if bus_id is None and not (says_bus or (rest.isdigit() and len(columns) > 1)):
            continue
        where = f'{file_name}, column "{column.name}"'
        try:
            groups[column] = ids[bus_id] if bus_id else [feeder.bus_index(rest, where)]
        except InputError as error:
            raise InputError(f"{error} {_COLUMN_SETTING} plays one on the whole feeder.") from None
        for bus in groups[column]:
            if found.setdefault(bus, column) is not column:
                raise InputError(
                    f'{file_name}: columns "{found[bus].name}" and "{column.name}" are for the '
                    "same bus. Remove one."
                )
    return groups
