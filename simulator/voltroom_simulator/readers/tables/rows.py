"""Reading delimited text, a workbook or JSON as rows of text cells.

The format is detected from the content, and not from the suffix. The sample sizes and limits here
are judgements: larger ones cost time and memory, and rarely change what is detected.
"""

import csv
import json
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import datetime, time, timedelta
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from voltroom_simulator.base.arrays import IntArray
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.readers.tables.numbers import is_number
from voltroom_simulator.readers.tables.text import (
    line_blocks,
    opening_bytes,
    opening_text,
    read_text,
)
from voltroom_simulator.readers.tables.timestamps import shape_of

_JSON = re.compile(r'\s*(\[\s*)*\{\s*"')

Row = list[str]
Blocks = Iterator[list[Row]]


class Block(list[Row]):
    """Rows, with their lines in the file and the separator that they had there, where known."""

    def __init__(self, rows: Iterable[Row], lines: IntArray | None = None, separator: str = ""):
        super().__init__(rows)
        self.lines = np.empty(0, np.int64) if lines is None else lines
        self.separator = separator


def row_blocks(path: Path, max_bytes: int) -> Blocks:
    """Yield every row, empty ones included, in blocks that keep memory use flat."""
    magic = opening_bytes(path, max_bytes)
    if not magic:
        raise InputError(f"{path.name} is empty. Export or save it again.")
    if magic.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path.name} is an old or locked workbook. Save it as .xlsx or CSV.")
    if magic.startswith(b"PK") and is_workbook(path):
        return workbook_blocks(path)
    opening = opening_text(path, max_bytes)
    if _JSON.match(opening) and '"pandapowerNet"' in opening[:300]:
        from voltroom_simulator.readers.feeders.simbench_profiles import generation_rows

        return iter([generation_rows(path)])
    if _JSON.match(opening):
        return iter([json_rows(path)])
    if re.match(r"(?i)\s*<(!doctype|html|\?xml)", opening):
        raise InputError(f"{path.name} is a web page or XML. Fetch or export the table as CSV.")
    return split_blocks(line_blocks(path, max_bytes))


def is_delimited_text(path: Path, max_bytes: int) -> bool:
    magic = opening_bytes(path, max_bytes)
    if magic.startswith(b"\xd0\xcf") or (magic.startswith(b"PK") and is_workbook(path)):
        return False
    return not _JSON.match(opening_text(path, max_bytes))


def cell_at(row: Row, column: int) -> str:
    """Return one cell, or a blank if the row is too short."""
    return row[column] if column < len(row) else ""


def column_cells(rows: list[Row], column: int) -> list[str]:
    try:
        return [row[column] for row in rows]  # the quick way, for the usual full rows
    except IndexError:
        return [cell_at(row, column) for row in rows]


_SEPARATORS = ("\t", ";", "|", ",", " ")  # the likelier to be part of a value, the later
_NO_SEPARATOR = "\x1f"
_SPACED_CELL = r"(?i)\d\d?:\d\d(?::\d\d)? [ap]m?\b|\S+"  # 1:30 pm is one cell
_SNIFF_LINES = 500
"""The sample that the separator is found from. A judgement: it reaches past a long preamble."""


def split_blocks(blocks: Iterator[list[str]]) -> Iterator[Block]:
    """Split lines into cells. Each line gives one row, so a row's index gives its line number."""
    first = next(blocks, [])
    sample = _data_lines(first[:_SNIFF_LINES])
    are_quoted = 2 * sum(_unquote(line) != line for line in sample) > len(sample)
    separator = _find_separator([_unquote(line) for line in sample] if are_quoted else sample)
    if _is_one_column(first[:_SNIFF_LINES], separator):
        separator = _NO_SEPARATOR
    # A spreadsheet that expected another separator pads each line with its own.
    padding = ";,\t".replace(separator, "")
    padded = any(line.endswith(tuple(padding)) for line in sample)
    for lines in chain([first], blocks):
        if are_quoted:
            lines = [_unquote(line) for line in lines]
        if padded:
            lines = [line.rstrip(padding) for line in lines]
        rows = _split_lines(lines, separator)
        if separator == " " and first:
            _align_headings(lines, rows)
            first = []
        yield Block(rows, separator=separator)


def _is_one_column(lines: list[str], separator: str) -> bool:
    """Tell whether each line is one number, in which a comma or a space is then no separator."""
    filled = [text for line in lines if (text := _unquote(line).strip(' \t,;"'))]
    are_numbers = [is_number(line) for line in filled]
    if 2 * sum(are_numbers) <= len(filled):
        return False
    first = are_numbers.index(True)
    body = [line for line in filled[first:] if line[0].isdigit() or line[0] == "-"]
    if not all(map(is_number, body)) or separator not in ", ":
        return all(map(is_number, body))
    starts = [line.partition(separator)[0] for line in body]
    counts_rows = len(set(starts)) == len(starts) and starts[:2] in (["0", "1"], ["1", "2"])
    has_two_names = first > 0 and separator == "," and re.search(r"\S,\S", filled[first - 1])
    return not (counts_rows or (has_two_names and all("," in line for line in body)))


def _align_headings(lines: list[str], rows: list[Row]) -> None:
    """In a table laid out with spaces, put each word of a heading in the column that it is over."""
    is_data = (len(row) > 2 and any(map(shape_of, row[:2])) and is_number(row[-1]) for row in rows)
    first = next((n for n, found in enumerate(islice(is_data, 50)) if found), 0)
    below = lines[first]
    for n in [n for n in reversed(range(first)) if re.search(r"\w", lines[n])][:3]:
        columns = [token.span() for token in re.finditer(_SPACED_CELL, below)]
        tokens = list(re.finditer(r"\S+", lines[n]))
        if len(tokens) == len(columns):
            below = lines[n]
            continue
        starts, ends = np.array(columns).T
        on_left = sum(token.start() in starts for token in tokens)
        on_right = sum(token.end() in ends for token in tokens)
        if max(on_left, on_right) < max(2, 0.6 * len(tokens)) or "  " not in lines[n]:
            return
        rows[n] = [""] * len(columns)
        for token in tokens:
            middle = (token.start() + token.end()) / 2
            edges = ends[:-1] if on_right >= on_left else starts[1:]
            column = int(np.searchsorted(edges, middle))
            rows[n][column] = f"{rows[n][column]} {token[0]}".strip()


def _data_lines(lines: list[str]) -> list[str]:
    """Select the lines that look like data, since titles and notes would outvote a short table."""
    filled = [line for line in lines if line.strip(' \t,;"') and not line.startswith("#")]
    numeric = [
        line for line in filled if 4 * sum(map(str.isdigit, line)) > sum(map(str.isalpha, line))
    ]
    return numeric or filled


def _unquote(line: str) -> str:
    quoted = re.fullmatch(r'"((?:[^"]|"")*)"[;,\t ]*', line)
    return quoted[1].replace('""', '"') if quoted else line


def _find_separator(lines: list[str]) -> str:
    """Choose the first of `_SEPARATORS` that splits at least 60 % as many lines as the best."""
    # Separators at a line's end are padding, unless they are all that follows its time.
    trimmed = [line if shape_of(bare := line.rstrip(" \t;,")) else bare for line in lines]
    votes = {}
    for separator in _SEPARATORS:
        rows = _split_lines(trimmed, separator)
        widths = Counter(len(row) for row in rows if len(row) > 1)
        votes[separator] = widths.total() if separator != " " else max([0, *widths.values()])
    best = max(votes.values())
    return next(s for s in _SEPARATORS if votes[s] >= 0.6 * best) if best else ","


def _split_lines(lines: list[str], separator: str) -> list[Row]:
    if separator == " ":
        lines = [" ".join(line.split()) for line in lines]
        if re.search(r"(?i):\d\d [ap]m? ", "\n".join(lines[:_SNIFF_LINES])):
            lines = [re.sub(r"(?i)(?<=:\d\d) (?=[ap]m? )", "", line) for line in lines]
    if '"' not in "".join(lines):
        return [line.split(separator) for line in lines]
    reader = csv.reader(
        (line + "\n" for line in lines), delimiter=separator, skipinitialspace=True, strict=True
    )
    rows: list[Row] = []
    try:
        for row in reader:
            rows.append(row)
            while len(rows) < reader.line_num:  # a cell with a line break in it
                rows.append([])
    except csv.Error:  # a stray quote must not swallow the lines after it
        return [_split_line(line, separator) for line in lines]
    return rows


def _split_line(line: str, separator: str) -> Row:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return line.split(separator)


MAX_UNPACKED_BYTES = 1_000_000_000
_BLOCK_ROWS = 20_000
_SNIFF_ROWS = 200
"""Rows read at once, and rows that a sheet is chosen by. Judgements, to bound memory and time."""


def is_workbook(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except (zipfile.BadZipFile, OSError):
        return False


def workbook_blocks(path: Path) -> Blocks:
    """Yield the rows of the first sheet that holds a table of numbers, skipping cover sheets."""
    blocks = _sheet_blocks(path)
    first = next(blocks, [])
    blocks = chain([first], blocks)
    if any(any(row[1:]) for row in first):
        return blocks
    # A CSV file that Excel opened with the wrong separator has each line in column A.
    return split_blocks(column_cells(rows, 0) for rows in blocks)


def _sheet_blocks(path: Path) -> Blocks:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise InputError(f"{path.name} unpacks to over the limit of 1 GB. Save it as CSV.")
    try:
        with path.open("rb") as stream:  # by stream, since openpyxl judges a path by its suffix
            with warnings.catch_warnings(action="ignore"):
                book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            counts = [_numeric_rows(sheet) for sheet in sheets]
            sheet = next(s for s, n in zip(sheets, counts, strict=True) if 2 * n >= max(counts))
            rows = sheet.iter_rows(values_only=True)
            while block := [[_as_text(cell) for cell in row] for row in islice(rows, _BLOCK_ROWS)]:
                yield block
    except Exception as error:  # openpyxl passes on whatever its XML and zip layers raise
        raise InputError(
            f"{path.name} cannot be read as a workbook ({error}). Save it again, or as CSV."
        ) from None


def _numeric_rows(sheet: Any) -> int:
    sheet.reset_dimensions()  # some programs record a wrong size
    rows = islice(sheet.iter_rows(values_only=True), _SNIFF_ROWS)
    return sum(sum(c.isdigit() for cell in row for c in _as_text(cell)) >= 4 for row in rows)


def _as_text(cell: object) -> str:
    if isinstance(cell, time):
        cell = timedelta(
            hours=cell.hour, minutes=cell.minute, seconds=cell.second + cell.microsecond / 1e6
        )
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(cell, datetime):
        # Excel keeps times as fractions of a day, and a dragged series drifts off the second.
        if not 10_000 < cell.microsecond < 990_000:
            cell = (cell + timedelta(seconds=0.5)).replace(microsecond=0)
        return cell.isoformat()
    return "" if cell is None else str(cell)


MAX_JSON_BYTES = 200_000_000  # a document has to be in memory whole
_MAX_JSON_METADATA = 200
_MAX_JSON_COLUMNS = 2000

_Columns = dict[str, list[Any]]


def json_rows(path: Path) -> list[Row]:
    """Return the largest table in a JSON document, below rows that state the other values."""
    try:
        document = _parse_json(read_text(path, MAX_JSON_BYTES))
        node, table = max(_tables_in(document), key=lambda t: _row_count(t[1]), default=(None, {}))
        statements = [[s] for s in islice(_other_values(document, node, ""), _MAX_JSON_METADATA)]
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path.name}, line {error.lineno}: the JSON is broken ({error.msg}). Fetch it again."
        ) from None
    except RecursionError:
        raise InputError(f"{path.name} is nested too deeply to be a table.") from None
    if not table:
        raise InputError(f"{path.name} holds no list of records. Export the data as CSV.")
    rows = zip(*table.values(), strict=True)
    return [*statements, list(table), *(["" if v is None else str(v) for v in row] for row in rows)]


def _parse_json(text: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
        return [json.loads(line) for line in text.splitlines() if line.strip()]


def _row_count(table: _Columns) -> int:
    return len(next(iter(table.values())))


def _is_scalar(value: Any) -> bool:
    return not isinstance(value, dict | list)


def _tables_in(node: Any) -> Iterator[tuple[Any, _Columns]]:
    if _is_scalar(node) or not node:
        return
    table = _from_records(node) if isinstance(node, list) else _from_columns(node)
    if table and 1 < len(table) <= _MAX_JSON_COLUMNS:
        yield node, table
    if not table or _row_count(table) < 100:  # a small one may only be a list of the real tables
        for child in node if isinstance(node, list) else node.values():
            yield from _tables_in(child)


def _from_records(items: list[Any]) -> _Columns:
    if all(isinstance(item, list) for item in items):  # one list of records for each sensor
        items = list(chain.from_iterable(items))
    if not all(isinstance(item, dict) for item in items):
        return {}
    keys = dict.fromkeys(key for item in items for key in item if _is_scalar(item[key]))
    return {key: [item.get(key) for item in items] for key in islice(keys, _MAX_JSON_COLUMNS + 1)}


def _from_columns(node: dict[str, Any]) -> _Columns:
    names, rows = node.get("columns"), node.get("values", node.get("data"))
    if isinstance(names, list) and isinstance(rows, list):
        whole = [row for row in rows if isinstance(row, list) and len(row) == len(names)]
        return {str(name): [row[n] for row in whole] for n, name in enumerate(names)}
    lists = {k: v for k, v in node.items() if isinstance(v, list) and v and _is_scalar(v[0])}
    if lists:
        longest = max(map(len, lists.values()))
        return {name: values for name, values in lists.items() if len(values) == longest}
    first = next(iter(node.values()))
    keyed_by_time = isinstance(first, dict) and first and all(k[:4].isdigit() for k in first)
    if keyed_by_time and all(isinstance(series, dict) for series in node.values()):
        return {"time": list(first)} | {n: [s.get(t) for t in first] for n, s in node.items()}
    return {}


def _other_values(node: Any, table: Any, key_path: str) -> Iterator[str]:
    if node is table:
        return
    if _is_scalar(node):
        yield f"{key_path.strip()}: {node}"
    elif isinstance(node, dict):
        for key, child in node.items():
            yield from _other_values(child, table, f"{key_path} {key}")
    elif key_path.endswith("coordinates") and len(node) >= 2:  # GeoJSON
        yield from (f"longitude: {node[0]}", f"latitude: {node[1]}")
