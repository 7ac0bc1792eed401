"""Tables that do not have one record a row, rewritten so that they do.

These are tables with the times across the header, those with one row a day, and NEM12.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import chain, takewhile, zip_longest
from typing import NamedTuple, Self

import numpy as np

from voltroom_simulator.base.errors import InputError
from voltroom_simulator.readers.tables.headings import as_id, without_brackets, words
from voltroom_simulator.readers.tables.numbers import is_number, parse_number
from voltroom_simulator.readers.tables.rows import Block, Blocks, Row, cell_at, column_cells
from voltroom_simulator.readers.tables.timestamps import parse_stamps, shape_of

_SEARCH_ROWS = 40
"""How far down a header of times is looked for. It is a judgement of the longest preamble."""


def one_record_a_row(file_name: str, head: Block, others: Iterator[Block]) -> Iterator[Block]:
    """Return a table's blocks with one record a row. `head` is the first block."""
    if _is_nem12(head):
        return _nem12_blocks(file_name, chain([head], others))
    if not (days := _DayRows.find(head)):
        head = _times_in_rows(head)
        days = _DayRows.find(head)  # it had one column a day
    return days.blocks(head, others) if days else chain([head], others)


def numbered(blocks: Blocks) -> Iterator[Block]:
    """Give the rows their lines in the file, where the reader has not."""
    line = 1
    for rows in blocks:
        block = rows if isinstance(rows, Block) else Block(rows)
        if not len(block.lines):
            block.lines = np.arange(line, line + len(block))
        line += len(block)
        yield block


def _block(records: list[tuple[int, Row]]) -> Block:
    return Block([row for _, row in records], np.array([n for n, _ in records], dtype=np.int64))


def _times_in_rows(rows: Block) -> Block:
    """Transpose a table whose times run across its header, so that they run down."""
    for n, row in enumerate(rows[:20]):
        others = [index for index, cell in enumerate(row) if cell.strip() and not shape_of(cell)]
        times = sum(bool(cell.strip()) for cell in row) - len(others)
        if others and times > 3 * len(others):
            filled = [other for other in rows[n:] if any(cell.strip() for cell in other[1:])]
            transposed = [*map(list, zip_longest(*filled, fillvalue=""))]
            table = [*rows[:n], transposed[others[0]], *(r for r in transposed if shape_of(r[0]))]
            return Block(table, np.minimum(np.arange(len(table)), n) + 1)
    return rows


_INTERVALS_IN_A_DAY = {24: 24, 25: 24, 48: 48, 50: 48, 96: 96, 100: 96, 144: 144, 288: 288}
"""By the number of columns, which may include spare ones for the day that has 25 hours."""
_NOT_A_KEY = (
    r"\b(total|sum\w*|mean|average|max\w*|min\w*|quality|status|flag|week\w*|day|holiday)\b"
)


def _interval_starts(count: int) -> list[str]:
    return [f"{minute // 60:02}:{minute % 60:02}" for minute in range(0, 1440, 1440 // count)]


class _DayRows(NamedTuple):
    """A table with one row a day, or one for each day and meter."""

    first_row: int
    preamble: list[Row]
    header: Row  # of the rewritten table
    dates: list[int]  # the columns that give the date
    keys: list[int]  # those that tell a day's rows apart
    clocks: dict[int, str]

    @classmethod
    def find(cls, head: Block) -> Self | None:
        for n, row in enumerate(head[:_SEARCH_ROWS]):
            if len(row) < 12:
                continue
            filled = [index for index, cell in enumerate(row) if cell.strip()]
            has_header = not any((shape := shape_of(c)) and shape.has_date for c in row[:8])
            if has_header:
                clocks, clock_name = _clocks_across(row)
            elif len(filled) in (25, 49, 97) and all(is_number(row[k]) for k in filled[1:]):
                starts = _interval_starts(len(filled) - 1)
                clocks, clock_name = dict(zip(filled[1:], starts, strict=True)), "start time"
            else:
                return None
            if not clocks:
                continue
            names = row if has_header else ["date"] * len(row)
            body = [r for r in head[n + has_header :] if any(map(is_number, r[min(clocks) :]))]
            if dates := _date_columns(names, body[:50], clocks):
                keys = _key_columns(names, body, dates, clocks)
                # A unit may be in each column's label, or in that of the day's total.
                totals = [name for name in names if words(name).startswith("total")]
                labels = " ".join([names[min(clocks)], *totals])
                label = "".join(re.findall(r"(?i)[kmg]?wh?(?![a-z])|%", labels)[:1])
                header = [*(names[k] or "date" for k in dates), clock_name]
                header += ["series", f"value ({label})"] if keys else [f"values {label}".strip()]
                return cls(n + has_header, head[:n], header, dates, keys, clocks)
            if not has_header:
                return None
        return None

    def blocks(self, head: Block, others: Iterator[Block]) -> Iterator[Block]:
        records = [*enumerate([*self.preamble, self.header], 1)]
        body = Block(head[self.first_row :], head.lines[self.first_row :])
        for block in chain([body], others):
            for line, row in zip(block.lines.tolist(), block, strict=True):
                date = [cell_at(row, index) for index in self.dates]
                if any(map(str.isdigit, date[0])):
                    key = " ".join(cell_at(row, index).strip() for index in self.keys)
                    records += [
                        (line, [*date, clock, *([key] if self.keys else []), cell_at(row, index)])
                        for index, clock in self.clocks.items()
                    ]
            yield _block(records)
            records = []


def _clocks_across(row: Row) -> tuple[dict[int, str], str]:
    """Return the time of day of each column of a header, and a name for such times."""
    bare = (re.sub(r"(?i)^[^\W\d]+[ _]*| ?[kmg]?wh?$", "", without_brackets(cell)) for cell in row)
    clocks = {k: c for k, c in enumerate(bare) if (shape := shape_of(c)) and not shape.has_date}
    if len(clocks) >= 12:
        return clocks, "end time" if re.match(r"(?i)he|end", row[min(clocks)]) else "time"
    numbered_alike: dict[str, dict[int, int]] = defaultdict(dict)  # such as H1 to H24
    for index, cell in enumerate(row):
        if found := re.fullmatch(r"(\D*)(\d{1,3})(?:[.,]0+)?(\D*)", cell.strip()):
            numbered_alike[found[1] + found[3]][index] = int(found[2])
    for numbers in numbered_alike.values():
        first, count = min(numbers.values()), _INTERVALS_IN_A_DAY.get(len(numbers))
        if count and first <= 1 and [*numbers.values()] == [*range(first, first + len(numbers))]:
            return dict(zip(numbers, _interval_starts(count), strict=False)), "start time"
    return {}, ""


def _date_columns(names: Row, body: list[Row], clocks: dict[int, str]) -> list[int]:
    """Find a column of dates with no time of day, or columns of the year, month and day."""
    others = [index for index in range(len(names)) if index not in clocks]
    cells = {index: column_cells(body, index) for index in others}
    for stamps in map(parse_stamps, cells.values()):
        if (stamps.clock_ms > 0).sum() > len(body) / 2:  # the rows have times of their own
            return []
    for index in others:
        is_named = re.search(r"\b(date|datum|day)\b", words(names[index]))
        dates = [
            ((shape := shape_of(cell)) and shape.has_date)
            or (is_named and re.fullmatch(r"\d{8}|[2-5]\d{4}(\.0)?", cell.strip()))
            for cell in cells[index]
        ]
        if 2 * sum(map(bool, dates)) > len(body):
            return [index]
    parts = [index for index in others if words(names[index]) in ("year", "month", "day")]
    return parts if len(parts) >= 2 else []


def _key_columns(
    names: Row, body: list[Row], dates: list[int], clocks: dict[int, str]
) -> list[int]:
    """Find the columns that name a row's meter or quantity: they repeat from day to day."""
    days = Counter(zip(*(column_cells(body, index) for index in dates), strict=True))
    rows_a_day, keys, distinct = max(days.values()), list[int](), 1
    for index in range(min(clocks)):
        cells = column_cells(body, index)
        if index in dates or re.search(_NOT_A_KEY, words(names[index])) or not cells[0].strip():
            continue
        count = len(set(zip(*(column_cells(body, k) for k in [*keys, index]), strict=True)))
        is_text = not (is_number(cells[0]) or shape_of(cells[0]))
        if len(set(cells)) <= rows_a_day and (is_text or count > distinct):
            keys.append(index)
            distinct = count
    return keys


_NEM12_CHANNELS = {"E": "import", "B": "export", "Q": "reactive import", "K": "reactive export"}
NEM12_TITLE = "NEM12 interval data"


def _is_nem12(head: Block) -> bool:
    kinds = [as_id(cell_at(row, 0).strip()) for row in head[:_SEARCH_ROWS]]
    if "200" not in kinds or "300" not in kinds:
        return False
    details, day = head[kinds.index("200")], head[kinds.index("300")]
    return not is_number(cell_at(details, 4)) and len(day) > 24


def _nem12_blocks(file_name: str, blocks: Iterator[Block]) -> Iterator[Block]:
    """Rewrite Australian interval meter data, with a series for each meter's channel.

    A 200 record names a channel, its unit and its interval in minutes. Each 300 record below it has
    a date and that day's values. Source: AEMO, Meter Data File Format Specification.
    """
    records = [(1, [NEM12_TITLE]), (1, ["date", "start time", "channel", "value", "unit"])]
    meters: list[str] = []
    channel, unit, clocks = "", "", list[str]()
    for block in blocks:
        for line, row in zip(block.lines.tolist(), block, strict=True):
            kind = as_id(cell_at(row, 0).strip())
            if kind == "200":
                meter, suffix, unit = (cell_at(row, index).strip() for index in (1, 4, 7))
                if (minutes := parse_number(cell_at(row, 8))) not in (1, 5, 10, 15, 30, 60):
                    raise InputError(
                        f"{file_name}, line {line}: this NEM12 record has no interval length in "
                        "its ninth field. Fetch the file again."
                    )
                meters += [] if meter in meters else [meter]
                owner = "" if meter == meters[0] else f" of {meter}"
                channel = f"{suffix} {_NEM12_CHANNELS.get(suffix[:1].upper(), 'status')}{owner}"
                clocks = _interval_starts(1440 // int(minutes))
            elif kind == "300":
                if sum(1 for _ in takewhile(is_number, row[2:])) > len(clocks) > 0:
                    raise InputError(
                        f"{file_name}, line {line}: this NEM12 record has more values than the "
                        f"{len(clocks)} that its interval gives a day. Fetch the file again."
                    )
                values = zip(clocks, row[2:], strict=False)
                records += [
                    (line, [cell_at(row, 1), clock, channel, cell, unit]) for clock, cell in values
                ]
        yield _block(records)
        records = []
