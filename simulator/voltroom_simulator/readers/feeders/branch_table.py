"""Reading a feeder from a table with a row for each branch and the load at its to-bus."""

import re
from itertools import chain, compress, zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from voltroom_simulator.base.arrays import BoolArray, FloatArray
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.network.builder import base_ohm
from voltroom_simulator.network.equipment import SWITCH_PU, Capacitor, Switch
from voltroom_simulator.network.feeder import BASE_KVA, MAX_BUSES, Feeder, refuse_too_many_buses
from voltroom_simulator.readers.tables.headings import as_id, normalised, words
from voltroom_simulator.readers.tables.numbers import (
    NumberReader,
    is_number,
    is_totals_row,
    parse_number,
)
from voltroom_simulator.readers.tables.rows import Row, cell_at, column_cells, row_blocks


class BranchColumn(NamedTuple):
    """A column whose role and unit have been recognised."""

    position: int
    heading: str
    spelling: str  # the pattern of its unit, which a cell may repeat
    unit: str
    scale: float  # to kW, kvar, kVA or km


_HEADER_SEARCH_ROWS = 100
"""How far down the header may be. It is a judgement that leaves room for titles and notes."""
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
    """Return the columns by role, and the index of the first row below the header."""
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
        if role == "length" and not any(column.unit == "ohm/km" for column in columns.values()):
            continue
        if candidates := [(n, *headings[n]) for n, each in enumerate(roles) if each == role]:
            columns[role] = _only_column(where, role, candidates)
        elif role in _REQUIRED or role == "length":
            raise InputError(f"{where}: a column is missing. Add one named {_NAMES[role]}.")
    return columns, (below if has_units else header) + 1


def is_quantity(cell: str) -> bool:
    """Tell whether a cell is a number, with or without a known unit after it."""
    return is_number(_without_unit(cell, _ANY_UNIT))


def _without_unit(cell: str, pattern: str) -> str:
    """Strip a unit that matches the pattern. Any other unit stays, so the cell is no number."""
    written = None if cell[-1:].isdigit() else _UNIT_IN_A_CELL.search(cell)
    return cell[: written.start()] if written and re.fullmatch(pattern, words(written[0])) else cell


def _base_kva(file_name: str, top_rows: list[Row], columns: dict[str, BranchColumn]) -> float:
    """Return the base of per-unit impedances, from their headings or the titles above them."""
    headings = [normalised(column.heading) for column in columns.values() if column.unit == "pu"]
    if not headings:
        return _DEFAULT_BASE_KVA
    titles = (normalised(" ".join(row)) for row in top_rows)
    texts = [title for title in titles if re.search(r"(?<!data)base(?! (load|case))", title)]
    bases_kva = {
        parse_number(found["size"].rstrip(".,")) * (1 if found["prefix"] == "k" else 1000)
        for text in texts + headings
        for found in list(re.finditer(_NAMED_BASE, text)) or re.finditer(_POWER, text)
    }
    if len(bases_kva) > 1 or not all(1 <= base_kva <= 1e9 for base_kva in bases_kva):
        raise InputError(
            f"{file_name}: its title and headings do not give one base for per unit. "
            'Leave one, such as "Base: 10 MVA".'
        )
    return min(bases_kva, default=_DEFAULT_BASE_KVA)


def _role(heading: str) -> str | None:
    text = re.sub(r"\b(p u|per unit)\b", "pu", words(heading))
    return next((role for role, pattern in _ROLES.items() if re.search(pattern, text)), None)


def _only_column(where: str, role: str, candidates: list[tuple[int, str, str]]) -> BranchColumn:
    columns = [
        BranchColumn(index, " ".join(name.split()), *unit)
        for index, name, below in candidates
        for unit in _units(role, words(f"{name} {below}"))[:1]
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


def _units(role: str, text: str) -> list[tuple[str, str, float]]:
    """Return the entries of `_UNITS` that a heading's words mention."""
    if role not in _UNITS:
        return [("", "", 1.0)]
    if re.search(_PREFIXED_OHMS, text):
        return []
    return [unit for unit in _UNITS[role] if re.search(rf"\b({unit[0]})\b", text)]


MAX_BYTES = 100_000_000
"""A guard against a wrong file. It is a judgement, meant to hold a feeder of `MAX_BUSES`."""
_MAX_LINES = 3 * MAX_BUSES
_DEFAULT_BASE_KVA = 100_000.0
_BLANKS = ("", "-", "–", "—")
_OPEN = {"0", "false", "no", "open", "off"}
_CLOSED = {"", "1", "true", "yes", "closed", "on"}


class _BranchTable:
    """The branch rows of a file, with their line numbers for error messages."""

    def __init__(self, path: Path) -> None:
        self.file_name = path.name
        rows: list[Row] = []
        for block in row_blocks(path, MAX_BYTES):
            rows += block
            if len(rows) > _MAX_LINES:
                raise InputError(f"{path.name} has over {_MAX_LINES:,} lines, the limit. Split it.")
        self.columns, first = find_branch_columns(path.name, rows)
        top = rows[:first]  # which joined exports repeat further down
        self.lines = [n for n, row in enumerate(rows, 1) if _is_branch(row) and row not in top]
        while self.lines and _is_footer(rows[self.lines[-1] - 1], self.columns):
            self.lines.pop()
        if not self.lines:
            raise InputError(f"{path.name} has no branches below its header. Add a row for each.")
        self.rows = [rows[line - 1] for line in self.lines]
        numeric = [c.position for role, c in self.columns.items() if role not in ("from", "to")]
        sample = [cell_at(row, index) for row in self.rows[:2000] for index in numeric]
        self._reader = NumberReader(path.name, sample)
        self.base_kva = _base_kva(path.name, top, self.columns)
        width = max(map(len, top))
        self.refuse(
            [any(map(is_number, row[width:])) for row in self.rows],
            "the row has more values than the header has names. If commas mark decimals, "
            "separate the columns with semicolons.",
        )
        self.ends = self._bus_ids("from"), self._bus_ids("to")

    def error(self, row: int, message: str) -> InputError:
        return InputError(f"{self.file_name}, line {self.lines[row]}: {message}")

    def refuse(self, wrong: ArrayLike, message: str) -> None:
        """Raise an error for the first row that is marked as wrong, if any is."""
        if np.any(wrong):
            raise self.error(int(np.argmax(wrong)), message)

    def cells(self, role: str) -> list[str]:
        return [cell.strip() for cell in column_cells(self.rows, self.columns[role].position)]

    def numbers(self, role: str, blank: float | None = None) -> FloatArray:
        if role not in self.columns:
            return np.full(len(self.rows), blank, dtype=np.float64)
        column = self.columns[role]
        cells = [_without_unit(cell, column.spelling) for cell in self.cells(role)]
        values = self._reader.read(cells) * column.scale
        for row in np.flatnonzero(~(np.abs(values) < 1e12)).tolist():
            if blank is None or cells[row] not in _BLANKS:
                found = f'"{cells[row][:40]}", which is not a usable number'
                fault = found if cells[row] else "empty"
                raise self.error(row, f"{column.heading} is {fault}. Write a plain number there.")
            values[row] = blank
        return values

    def _bus_ids(self, role: str) -> list[str]:
        ids = [as_id(cell) for cell in self.cells(role)]
        if "" in ids:
            raise self.error(ids.index(""), f"{self.columns[role].heading} is empty. Name a bus.")
        return ids


def read_branch_table(path: Path, kv: float | None = None) -> Feeder:
    """Read a feeder from a branch table in any format that `row_blocks` reads.

    Impedances in ohms and ratings in amperes need `kv`, line to line. Per-unit impedances are on
    100 MVA unless the file gives a base.
    """
    if kv is not None and not 0.01 <= kv < 2000:
        raise InputError(f"--kv (the scenario's kv) is {kv:g}. Give kilovolts, such as 12.66.")
    table = _BranchTable(path)
    from_ids, to_ids = table.ends
    is_loop = [a == b for a, b in zip(from_ids, to_ids, strict=True)]
    table.refuse(is_loop, "the branch starts and ends at one bus. Correct an end.")
    closed = _closed(table)
    notes = []
    if table.base_kva != _DEFAULT_BASE_KVA:
        notes.append(f"Per unit is on {table.base_kva / 1000:g} MVA, as the file says.")
    bus_ids = _ordered_buses(table, _source(table, closed, notes))
    index = {bus_id: k for k, bus_id in enumerate(bus_ids)}
    from_bus, to_bus = (np.array([index[b] for b in ids], dtype=np.int64) for ids in table.ends)
    r_pu, x_pu = _impedance_pu(table, "r", kv), _impedance_pu(table, "x", kv)
    table.refuse(r_pu < 0, "the resistance is negative. Correct its sign.")
    is_ideal = (r_pu == 0) & (x_pu == 0)
    table.refuse(
        closed & is_ideal,
        "the branch has zero impedance. Give it a small one, or merge its two buses.",
    )
    rating_kva = _rating_kva(table, kv)
    feeder = Feeder(
        name=path.stem,
        bus_ids=bus_ids,
        base_kv=np.full(len(bus_ids), kv or 1.0, dtype=np.float64),
        load_kw=_by_to_bus(table, "p", bus_ids),
        load_kvar=_by_to_bus(table, "q", bus_ids),
        from_bus=from_bus[closed],
        to_bus=to_bus[closed],
        r_pu=r_pu[closed],
        x_pu=x_pu[closed],
        rating_kva=np.where(rating_kva > 0, rating_kva, np.inf)[closed],
        switches=tuple(
            Switch(
                from_bus=from_ids[row],
                to_bus=to_ids[row],
                r_pu=r_pu[row],
                x_pu=SWITCH_PU if is_ideal[row] else x_pu[row],
                rating_kva=rating_kva[row] or None,
            )
            for row in np.flatnonzero(~closed)
        ),
        notes=tuple(notes),
    )
    if (unreached := feeder.unreached_buses()).size:
        row = int(np.isin([from_bus, to_bus], unreached).any(axis=0).argmax())
        bus = from_ids[row] if from_bus[row] in unreached else to_ids[row]
        raise table.error(
            row,
            f'bus "{bus}" is not connected to the source, bus "{bus_ids[0]}". '
            "Add a branch to it, or remove its rows.",
        )
    capacitors = zip(bus_ids, _by_to_bus(table, "capacitor", bus_ids), strict=True)
    return feeder.with_equipment([Capacitor(bus=bus, kvar=q) for bus, q in capacitors if q])


def _is_branch(row: Row) -> bool:
    text = "".join(row).strip()
    return bool(text) and not text.startswith(("#", "```"))


def _is_footer(row: Row, columns: dict[str, BranchColumn]) -> bool:
    """Tell whether a last row is a note or totals. Anything more like a branch is kept."""
    key_cells = [cell_at(row, columns[role].position).strip() for role in ("from", "to", "r", "x")]
    names_both_buses = all(key_cells[:2])
    return is_totals_row(row) or not any(map(is_quantity, row if names_both_buses else key_cells))


def _closed(table: _BranchTable) -> BoolArray:
    if "status" not in table.columns:
        return np.ones(len(table.rows), dtype=np.bool_)
    states = [as_id(normalised(cell)).rstrip(".") for cell in table.cells("status")]
    table.refuse(
        [state not in _OPEN and state not in _CLOSED for state in states],
        f"{table.columns['status'].heading} must be closed or open (or 1 or 0).",
    )
    return np.array([state in _CLOSED for state in states])


def _source(table: _BranchTable, closed: BoolArray, notes: list[str]) -> str:
    """Find the source: a named bus or bus 0 that nothing feeds, or else bus 1."""
    from_ids, to_ids = table.ends
    fed = set(compress(to_ids, closed))
    sources = [bus for bus in dict.fromkeys(compress(from_ids, closed)) if bus not in fed]
    # Another number before bus 1 may be a branch that was written backwards. 0 or a name is not.
    if len(sources) == 1 and (sources == ["0"] or not sources[0].isdigit()):
        return sources[0]
    if "1" in fed and len(sources) == 1:
        notes.append(
            f'Bus "1" is taken as the source, though it is fed from bus "{sources[0]}". '
            'If that is the source, name it "0".'
        )
    if "1" in from_ids or "1" in to_ids:
        return "1"
    if not sources:
        raise InputError(f'{table.file_name}: every bus is a to_bus. Name the source bus "1".')
    if len(sources) > 1:
        raise table.error(
            from_ids.index(sources[1]),
            f'no branch feeds bus "{sources[1]}" or bus "{sources[0]}", and only one can be the '
            'source. Connect the other, or name the source bus "1".',
        )
    return sources[0]


def _ordered_buses(table: _BranchTable, source: str) -> tuple[str, ...]:
    ids = list(dict.fromkeys(chain.from_iterable(zip(*table.ends, strict=True))))
    refuse_too_many_buses(table.file_name, len(ids))
    if all(re.fullmatch(r"[0-9]{1,18}", bus) for bus in ids):
        ids.sort(key=int)
    return (source, *(bus for bus in ids if bus != source))


def _needed_kv(table: _BranchTable, role: str, kv: float | None) -> float:
    if kv is None:
        raise InputError(
            f"{table.file_name}: {table.columns[role].heading} needs the feeder's voltage. Give "
            "it in kV, line to line, with --kv or the scenario key kv."
        )
    return kv


def _impedance_pu(table: _BranchTable, role: str, kv: float | None) -> FloatArray:
    """Return R or X on the system base: ohms / Z_base, or pu × S_base / the file's base."""
    values, unit = table.numbers(role), table.columns[role].unit
    if unit == "pu":
        return values * (BASE_KVA / table.base_kva)
    if unit == "ohm/km":
        values = values * table.numbers("length")
    return values / base_ohm(_needed_kv(table, role, kv))


def _rating_kva(table: _BranchTable, kv: float | None) -> FloatArray:
    """Return each row's rating, or 0 where it has none. One in amperes is √3 kV I."""
    rating = table.numbers("rating", blank=0.0)
    table.refuse(rating < 0, "the rating is negative. Correct it, or leave it empty.")
    if "rating" in table.columns and table.columns["rating"].unit == "a":
        return rating * np.sqrt(3) * _needed_kv(table, "rating", kv)
    return rating


def _by_to_bus(table: _BranchTable, role: str, bus_ids: tuple[str, ...]) -> FloatArray:
    """Return a column by to-bus. If two branches feed a bus, either or both may give its value."""
    by_bus: dict[str, float] = {}
    for row, value in enumerate(table.numbers(role, blank=0.0).tolist()):
        bus = table.ends[1][row]
        if value and by_bus.setdefault(bus, value) != value:
            raise table.error(
                row,
                f'an earlier row gives bus "{bus}" another {table.columns[role].heading}. '
                "Give the bus's total in one row, and 0 in the others.",
            )
    return np.array([by_bus.get(bus, 0.0) for bus in bus_ids])
