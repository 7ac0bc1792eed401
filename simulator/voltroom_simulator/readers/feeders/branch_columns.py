"""Which column of a branch table is which, and in what unit."""

import re
from itertools import zip_longest
from typing import NamedTuple

from voltroom_simulator.base.errors import InputError
from voltroom_simulator.readers.tables.delimited import Row
from voltroom_simulator.readers.tables.headings import plain, words
from voltroom_simulator.readers.tables.numbers import is_number, parse_number


class BranchColumn(NamedTuple):
    place: int
    heading: str
    unit: str
    scale: float  # to kW, kvar, kVA or km


_HEADER_SEARCH_ROWS = 100
_BUS = r"( ?(bus|node|end))*( (no|id|number|name))?"
_ROLES = {  # the first that matches
    "from": rf"^((bus|node) ?)?(from|f|fr|sending|send|start|source|upstream|parent){_BUS}$"
    r"|^(bus|node) (1|i)$",
    "to": rf"^((bus|node) ?)?(to|t|receiving|recv|end|target|downstream|child){_BUS}$"
    r"|^(bus|node) (2|j)$",
    "unused": r"\b[rx] 0\b|\b(coord\w*|position|zero)\b",
    "capacitor": r"\b(cap|capacitors?|shunt|qc)\b",
    "rating": r"\b(rating|rated|rate|ampacity|capacity|limit|[is] ?max|max [is])\b",
    "not the far bus's load": r"\b(loss(es)?|flow)\b|\b(from|sending)\b.*\b([pq]|[km](w|var))\b",
    "r": r"\b(r|resistance|rohms?|rpu)\b",
    "x": r"\b(x|reactance|xohms?|xpu)\b",
    "q": r"\b(q|ql|qd|qload|reactive|q?[km]var)\b",
    "p": r"\b(p|pl|pd|pload|active|real|p?[km]w)\b",
    "length": r"\b(length|len|km)\b",
    "status": r"^(status|state|in service|closed)$",
}
_PER_LENGTH = r" (per|(\d+ )?(k?ft|f[eo]+t|mi|mile|k?m|(kilo)?met\w+))\b"
_IMPEDANCE = (
    (r"(ohms?|ω) (per )?km", "ohm/km", 1.0),
    (r"(ohms?|ω) (per )?(mi|mile)", "ohm/km", 1 / 1.609344),
    (rf"[rx]?(ohms?|ω)(?!{_PER_LENGTH})", "ohm", 1.0),
    (rf"([rx]?pu|p u|per unit)(?!{_PER_LENGTH})", "pu", 1.0),
)
_PREFIXED_OHMS = r"\b(m|milli|k|kilo|μ|micro) (ohms?|ω)\b"
_REACTIVE = (("q?kv ?ar", "kvar", 1.0), ("q?mv ?ar", "kvar", 1e3), ("var", "kvar", 1e-3))
_UNITS = {
    "r": _IMPEDANCE,
    "x": _IMPEDANCE,
    "p": (("p?kw", "kw", 1.0), ("p?mw", "kw", 1e3), ("w", "kw", 1e-3)),
    "q": _REACTIVE,
    "capacitor": _REACTIVE,
    "rating": (("kva", "kva", 1.0), ("mva", "kva", 1e3), ("ka", "a", 1e3), ("a|amps?", "a", 1.0)),
    "length": (
        ("km", "km", 1.0),
        ("m", "km", 1e-3),
        ("mi|miles?", "km", 1.609344),
        ("ft|feet", "km", 0.0003048),
    ),
}
_ANY_UNIT = "|".join(pattern for units in _UNITS.values() for pattern, _, _ in units)
_UNIT_IN_A_CELL = re.compile(r"(?<=\d) ?[^\W\d_]\D*$")
_POWER = r"(?P<size>\d[\d.,]*) ?(?P<prefix>[km])va\b"
_NAMED_BASE = r"(base[ _]?mva|mva[ _]?base)[ :=]+(?P<size>\d[\d.,]*)(?P<prefix>)"
_NAMES = {
    "from": "from_bus",
    "to": "to_bus",
    "r": "r_ohm or r_pu",
    "x": "x_ohm or x_pu",
    "p": "to_bus_p_kw",
    "q": "to_bus_q_kvar",
    "capacitor": "capacitor_kvar",
    "rating": "rating_kva or rating_a",
    "length": "length_km",
}
_REQUIRED = ("from", "to", "r", "x", "p", "q")


def find_branch_columns(file_name: str, rows: list[Row]) -> tuple[dict[str, BranchColumn], int]:
    """The columns by role, and the index of the first row below the header."""
    found = [len(set(map(_role, row)) & set(_REQUIRED)) for row in rows[:_HEADER_SEARCH_ROWS]]
    if max(found, default=0) < 2:
        raise InputError(
            f"{file_name} has no header of a branch table. Its first row should be: "
            "from_bus,to_bus,r_ohm,x_ohm,to_bus_p_kw,to_bus_q_kvar"
        )
    header = found.index(max(found))
    where = f"{file_name}, line {header + 1}"
    below = next((n for n in range(header + 1, len(rows)) if "".join(rows[n]).strip()), header)
    has_units = below > header and not any(map(is_quantity, rows[below]))
    headings = list(zip_longest(rows[header], rows[below] if has_units else [], fillvalue=""))
    roles = [_role(name) or _role(f"{name} {unit}") for name, unit in headings]
    columns: dict[str, BranchColumn] = {}
    for role in (*_REQUIRED, "capacitor", "rating", "status", "length"):
        per_km = any(column.unit == "ohm/km" for column in columns.values())
        if role == "length" and not per_km:
            continue
        candidates = [(n, *headings[n]) for n, its in enumerate(roles) if its == role]
        if candidates:
            columns[role] = _only_column(where, role, candidates)
        elif role in _REQUIRED or role == "length":
            raise InputError(f"{where}: a column is missing. Add one named {_NAMES[role]}.")
    return columns, (below if has_units else header) + 1


def is_quantity(cell: str) -> bool:
    """A number, with or without a unit after it."""
    unit = _UNIT_IN_A_CELL.search(cell)
    is_known = unit and re.fullmatch(_ANY_UNIT, words(unit[0]))
    return is_number(cell[: unit.start()] if unit and is_known else cell)


def without_unit(cell: str, role: str, column: BranchColumn) -> str:
    """A cell may repeat its column's unit. Any other unit stays, and makes it no number."""
    if cell[-1:].isdigit() or not (written := _UNIT_IN_A_CELL.search(cell)):
        return cell
    own = (pattern for pattern, *unit in _UNITS[role] if unit == [column.unit, column.scale])
    return cell[: written.start()] if re.fullmatch("|".join(own), words(written[0])) else cell


def stated_bases_kva(top_rows: list[Row], impedances: list[BranchColumn]) -> set[float]:
    """The bases of per unit that the impedances' headings give, or the titles above them."""
    titles = (plain(" ".join(row)) for row in top_rows)
    texts = [title for title in titles if re.search(r"(?<!data)base(?! (load|case))", title)]
    texts += [plain(column.heading) for column in impedances]
    return {
        parse_number(found["size"].rstrip(".,")) * (1 if found["prefix"] == "k" else 1000)
        for text in texts
        for found in list(re.finditer(_NAMED_BASE, text)) or re.finditer(_POWER, text)
    }


def _role(heading: str) -> str | None:
    text = re.sub(r"\b(p u|per unit)\b", "pu", words(heading))
    return next((role for role, pattern in _ROLES.items() if re.search(pattern, text)), None)


def _only_column(where: str, role: str, candidates: list[tuple[int, str, str]]) -> BranchColumn:
    columns = [
        BranchColumn(index, " ".join(name.split()), unit, scale)
        for index, name, below in candidates
        for unit, scale in _units(role, words(f"{name} {below}"))[:1]
    ]
    if not columns:
        raise InputError(
            f'{where}: column "{candidates[0][1].strip()}" has no unit that is known. '
            f"Put the unit in its name, as in {_NAMES[role]}."
        )
    if len(columns) > 1 and columns[0].unit == columns[1].unit:
        raise InputError(
            f'{where}: columns "{columns[0].heading}" and "{columns[1].heading}" seem to give '
            "the same thing. Remove or rename one."
        )
    return columns[0]


def _units(role: str, text: str) -> list[tuple[str, float]]:
    if role not in _UNITS:
        return [("", 1.0)]
    if re.search(_PREFIXED_OHMS, text):
        return []
    return [
        (u, scale) for pattern, u, scale in _UNITS[role] if re.search(rf"\b({pattern})\b", text)
    ]
