"""Reading a table's records in file order: their written times, and the wanted columns.

One pass, block by block, keeps only those. Rows that cannot be read are counted and described.
"""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voltroom_simulator.base.arrays import BoolArray, FloatArray, IntArray
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.readers.tables import metadata
from voltroom_simulator.readers.tables.headings import (
    Column,
    compact,
    normalised,
    without_brackets,
)
from voltroom_simulator.readers.tables.layout import FLOW_WORDS, UNIT_NAME, LongTable, find_layout
from voltroom_simulator.readers.tables.numbers import (
    NumberReader,
    is_blank,
    is_number,
    is_totals_row,
    shown_power_unit,
    shown_weather_unit,
)
from voltroom_simulator.readers.tables.reshaping import numbered, one_record_a_row
from voltroom_simulator.readers.tables.rows import (
    Block,
    Blocks,
    Row,
    cell_at,
    column_cells,
)
from voltroom_simulator.readers.tables.time_columns import TimeColumns, find_time_columns
from voltroom_simulator.readers.tables.timestamps import ABSENT, Stamps, TimeOptions, shape_of

MAX_RECORDS = 40_000_000
MAX_VALUES = 160_000_000
"""Limits on memory: a leap year of seconds (31.6 million records) fits, in up to four columns."""
_SAMPLE_ROWS = 3000
_MAX_FOOTER_ROWS = 100
"""The rows that decide which columns are times, and those kept from below the table. Both are
judgements that trade time against certainty.
"""
_IN_CELLS = "shown in"
_STATION_NAMES = re.compile(r"(stations?|site|plant|sensor|source|location)(id|key|name)?")
_METER_NAMES = re.compile(
    rf"{_STATION_NAMES.pattern}|\w+(?<!gr)id|serial\w*|inverter|meter|customer"
)

ColumnChooser = Callable[[list[Column]], list[Column]]


@dataclass
class _BadRows:
    """Counts the rows with one kind of defect, and remembers the first."""

    count: int = 0
    first: str = ""

    def add(self, line: int, text: str) -> None:
        self.count += 1
        self.first = self.first or f'line {line}: "{text.strip()[:50]}"'


def refuse_size(file_name: str, records: int, columns: int = 1) -> None:
    if records > MAX_RECORDS or records * columns > MAX_VALUES:
        raise InputError(
            f"{file_name} is over the limit of {MAX_RECORDS:,} records, or of {MAX_VALUES:,} "
            "values in the columns used. Cut it down to the days you need."
        )


def _without_totals(rows: list[Row]) -> list[Row]:
    """Blank a last row of totals: a spreadsheet sums time columns too, and a sum may look valid."""
    ending = (
        [] if is_totals_row(row) and not any(map(shape_of, row)) else row for row in rows[-5:]
    )
    return [*rows[:-5], *ending]


def _value_columns(
    columns: list[Column], sample: list[Row], time: TimeColumns, statements: list[str]
) -> dict[Column, int]:
    """Return the columns that are not times, with their indices. Any renaming reaches `columns`."""
    available: dict[Column, int] = {}
    for index, column in enumerate(columns):
        cells = column_cells(sample[:5], index)
        if index not in time.indices.values() and column.name and not any(map(shape_of, cells)):
            if column in available:  # a second column of the same name must be reachable
                column = columns[index] = column._replace(name=f"{column.name} #{index + 1}")
            if len(column.name) <= 2:  # a letter means nothing without its legend
                legend = rf"\W*{re.escape(normalised(column.name))} ?[:=-](.*)"
                legends = [match[1] for line in statements if (match := re.match(legend, line))]
                column = columns[index] = Column(column.name, " ".join([column.detail, *legends]))
            cells = column_cells(sample[:: len(sample) // 50 + 1], index)
            if unit := shown_power_unit(cells):
                column = Column(without_brackets(column.name), f"{_IN_CELLS} {unit}")
            elif unit := shown_weather_unit(cells):
                column = column._replace(detail=unit)
            elif not any(map(is_number, cells)) and not all(map(is_blank, cells)):
                column = column._replace(
                    is_text=not any(map(is_number, column_cells(sample, index)))
                )
            columns[index] = column
            available[column] = index
    return available


def _constant_columns(available: dict[Column, int], sample: list[Row]) -> list[str]:
    """State the unit or the site where a column repeats it on every row."""
    stated = []
    for column, index in available.items():
        is_unit = re.fullmatch(UNIT_NAME, compact(column.name))
        if is_unit or re.fullmatch(r"lat(itude)?|lon(gitude)?", compact(column.name)):
            cells = Counter(normalised(cell) for cell in column_cells(sample, index))
            filled = [(cell, n) for cell, n in cells.most_common() if not is_blank(cell)]
            rivals = [cell for cell, _ in filled[1:] if re.fullmatch(r"[kmg]?wh?", cell)]
            if filled and filled[0][1] > 0.8 * sum(n for _, n in filled) and not rivals:
                stated.append(f"{'unit' if is_unit else normalised(column.name)}: {filled[0][0]}")
    return stated


class Records:
    """A table's records in file order, with their dates as written, read block by block.

    `choose` is given the columns that are not times, and returns those to read.
    """

    def __init__(
        self, file_name: str, rows: Blocks, choose: ColumnChooser, options: TimeOptions
    ) -> None:
        blocks = numbered(rows)
        as_written = next(blocks, Block([]))
        blocks = one_record_a_row(file_name, as_written, blocks)
        head = next(blocks)
        layout = find_layout(file_name, head)
        columns, first = layout.columns, layout.first_record
        body = Block(head[first:], head.lines[first:])
        sample = _without_totals(body)[:_SAMPLE_ROWS]
        sample = [row for row in sample if len(row) > 1] if len(columns) > 1 else sample
        self.file_name = file_name
        cells = list(chain.from_iterable(sample[:200]))
        self._numbers = NumberReader(file_name, cells, as_written.separator, options.decimal)
        self.time = find_time_columns(file_name, columns, sample, self._numbers, options)
        self.time_heading = " ".join(columns[k].heading for k in self.time.indices.values())
        available = _value_columns(columns, sample, self.time, metadata.statements(layout.preamble))
        self.names_stations = any(_STATION_NAMES.fullmatch(compact(c.name)) for c in available)
        self.has_several_meters = options.is_profile and any(
            _METER_NAMES.fullmatch(compact(column.name))
            and 1 < len({*column_cells(sample, index)}) <= len(sample) / 2
            for column, index in available.items()
        )
        self._names = [column.name for column in columns]
        self._with_units = {k for c, k in available.items() if c.detail.startswith(_IN_CELLS)}
        self._long = long = LongTable.find(available, sample)
        self._indices = [long.value_index] if long else [available[c] for c in choose([*available])]
        # The blocks of: dates, clocks, offsets, lines, a long table's sensors, and each column.
        self._parts: list[list[NDArray[Any]]] = [[] for _ in range(5 + len(self._indices))]
        self._untimed, self._too_wide, self._not_numbers = _BadRows(), _BadRows(), _BadRows()
        self._footer: list[Row] = []
        self._foreign, self._in_other_section = _BadRows(), False
        self._count = self._next_table_line = 0

        for block in chain([body], blocks):
            self._read_block(_without_totals(block), block.lines)
            refuse_size(file_name, self._count + self._untimed.count, len(self._indices))
            if self._next_table_line:
                break
        self.notes = [*self._skipped_row_notes(), *filter(None, [self._numbers.note])]
        self.doubt = self._numbers.doubt
        self.statements = metadata.statements(layout.preamble + self._footer)
        self.statements += _constant_columns(available, sample)
        # Each array's blocks are released as it is joined, which halves the peak memory.
        joined = [np.concatenate(self._parts.pop(0)) for _ in range(len(self._parts))]
        times, (self.lines, sensor, *values) = joined[:3], joined[3:]
        self.values = dict(zip((columns[k] for k in self._indices), values, strict=True))
        if long:
            named = long.sensors(columns[long.value_index])
            wanted = choose(list(named))
            refuse_size(file_name, len(self.lines), len(wanted))
            kept = np.isin(sensor, [named[column] for column in wanted])
            self.values = {c: np.where(sensor == named[c], values[0], np.nan)[kept] for c in wanted}
            times, self.lines = [each[kept] for each in times], self.lines[kept]
        self.stamps = Stamps(*times)

    def _read_block(self, rows: list[Row], lines: IntArray) -> None:
        stamps = self.time.read(rows, self._numbers)
        good = (stamps.date != ABSENT) & (stamps.clock_ms != ABSENT)
        is_foreign = np.full(len(rows), self._in_other_section)
        for n in np.flatnonzero(~good).tolist():
            self._skip_row(rows[n], lines.item(n))
            if self._next_table_line:
                good[n:] = False
                break
            if is_foreign[n] != self._in_other_section:
                is_foreign[n:] = self._in_other_section
        self._foreign.count += int((good & is_foreign).sum())
        good &= ~is_foreign
        if max(map(len, rows), default=0) > len(self._names):
            self._drop_wide_rows(rows, lines, good)
        kept = np.flatnonzero(good)
        rows = rows if good.all() else [rows[n] for n in kept.tolist()]
        lines = lines[kept]
        self._count += len(rows)
        times = (field[kept] for field in stamps)
        values = (self._values(rows, index, lines) for index in self._indices)
        keys = self._long.sensor_numbers(rows) if self._long else kept[:0]
        arrays: list[NDArray[Any]] = [*times, lines.astype(np.int32), keys, *values]
        for part, array in zip(self._parts, arrays, strict=True):
            part.append(array)

    def _skipped_row_notes(self) -> list[str]:
        """Describe the skipped rows. Over 2 % are judged to mean a misread table, and refused."""
        notes = []
        for bad, what, fix in (
            (self._untimed, "no readable time", "Write times as 2024-06-21 12:00:00."),
            (
                self._too_wide,
                "more values than the header has names",
                "If commas mark decimals, separate the columns with semicolons.",
            ),
        ):
            if bad.count > 2 + 0.02 * self._count or (bad.count and not self._count):
                raise InputError(
                    f"{self.file_name}, {bad.first} has {what}, as do "
                    f"{bad.count - 1:,} more rows. {fix}"
                )
            if bad.count:
                notes.append(f"Left out {bad.count} row(s) with {what}; first, {bad.first}.")
        if self._foreign.count:
            notes.append(
                f"Left out {self._foreign.count:,} row(s) under another heading; first, "
                f"{self._foreign.first}."
            )
        if self._next_table_line:
            notes.append(f"Another table starts on line {self._next_table_line}, and is not read.")
        if self._not_numbers.count:
            notes.append(
                f"Took {self._not_numbers.count:,} value(s) that are not numbers as missing; "
                f"first, {self._not_numbers.first}."
            )
        return notes

    def _skip_row(self, row: Row, line: int) -> None:
        cells = [cell.strip() for cell in row]
        times = [cells[index] for index in self.time.indices.values() if index < len(cells)]
        if any(re.match(r"\d", cell) for cell in times) and not cells[0].startswith("#"):
            self._untimed.add(line, " ".join(times))
        elif times and all(self._names[index] in cells for index in self.time.indices.values()):
            self._in_other_section = False
            self._check_repeated_header(cells, line)
        elif self._heads_another_flow(cells):
            self._in_other_section = True
            self._foreign.first = self._foreign.first or f'line {line}: "{times[0][:50]}"'
        elif len(self._footer) < _MAX_FOOTER_ROWS:
            self._footer.append(row)

    def _heads_another_flow(self, cells: list[str]) -> bool:
        """Tell whether a row is the header with another direction of energy in its time's name."""
        times = [cell_at(cells, index) for index in self.time.indices.values()]
        has_our_values = all(cell_at(cells, index) == self._names[index] for index in self._indices)
        return has_our_values and any(FLOW_WORDS.search(cell.lower()) for cell in times)

    def _check_repeated_header(self, cells: list[str], line: int) -> None:
        used = [*self.time.indices.values(), *self._indices]
        moved = any(self._names[p].split(" #")[0] not in cells[p : p + 1] for p in used)
        if moved and all(self._names[index] for index in used):
            self._next_table_line = line

    def _drop_wide_rows(self, rows: list[Row], lines: IntArray, good: BoolArray) -> None:
        width = len(self._names)
        for n, row in enumerate(rows):
            if len(row) > width and good[n] and any(row[width:]) and is_number(row[width]):
                self._too_wide.add(lines.item(n), ",".join(row))
                good[n] = False

    def _values(self, rows: list[Row], index: int, lines: IntArray) -> FloatArray:
        cells = column_cells(rows, index)
        has_units = index in self._with_units
        values = (self._numbers.read_with_units if has_units else self._numbers.read)(cells)
        if not self._long:  # a long table may also hold states such as "on"
            for n in np.flatnonzero(np.isnan(values)).tolist():
                if cells[n] and not is_blank(cells[n]):
                    self._not_numbers.add(lines[n], cells[n])
        return values
