"""Lines of text into rows of cells, whatever separates them."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain

Row = list[str]

_SEPARATORS = ("\t", ";", "|", ",", " ")  # the likelier to be part of a value, the later
_SNIFF_LINES = 500


def split_blocks(blocks: Iterator[list[str]]) -> Iterator[list[Row]]:
    """One row for each line, so that a row's place gives its line number."""
    first = next(blocks, [])
    sample = _data_lines(first[:_SNIFF_LINES])
    wrapped = _mostly_wrapped(sample)
    separator = _separator([_unwrap(line) for line in sample] if wrapped else sample)
    # A spreadsheet that expected another separator pads each line with its own.
    padding = ";,\t".replace(separator, "")
    padded = any(line.endswith(tuple(padding)) for line in sample)
    for lines in chain([first], blocks):
        if wrapped:
            lines = [_unwrap(line) for line in lines]
        if padded:
            lines = [line.rstrip(padding) for line in lines]
        yield _split(lines, separator)


def _data_lines(lines: list[str]) -> list[str]:
    """Titles, comments and footers are prose, and would outvote a short table."""
    filled = [line for line in lines if line.strip(' \t,;"') and not line.startswith("#")]
    numeric = [
        line for line in filled if 4 * sum(map(str.isdigit, line)) > sum(map(str.isalpha, line))
    ]
    return numeric or filled


def _unwrap(line: str) -> str:
    quoted = re.fullmatch(r'"((?:[^"]|"")*)"[;,\t ]*', line)
    return quoted[1].replace('""', '"') if quoted else line


def _mostly_wrapped(lines: list[str]) -> bool:
    return 2 * sum(_unwrap(line) != line for line in lines) > len(lines)


def _separator(lines: list[str]) -> str:
    agreeing = {}
    for separator in _SEPARATORS:
        rows = _split([line.rstrip(" \t;,") for line in lines], separator)
        widths = Counter(len(row) for row in rows if len(row) > 1)
        agreeing[separator] = widths.total() if separator != " " else max([0, *widths.values()])
    best = max(agreeing.values())
    return next(s for s in _SEPARATORS if agreeing[s] >= 0.6 * best) if best else ","


def _split(lines: list[str], separator: str) -> list[Row]:
    if separator == " ":
        lines = [" ".join(line.split()) for line in lines]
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
        return [_split_alone(line, separator) for line in lines]
    return rows


def _split_alone(line: str, separator: str) -> Row:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return line.split(separator)
