"""An Excel workbook's data sheet as rows of text."""

import warnings
import zipfile
from collections.abc import Iterator
from datetime import datetime, time, timedelta
from itertools import chain, islice
from pathlib import Path
from typing import Any

from voltroom_simulator.base.errors import InputError
from voltroom_simulator.readers.tables.delimited import Row, split_blocks

MAX_UNPACKED_BYTES = 1_000_000_000
_BLOCK_ROWS = 20_000
_SNIFF_ROWS = 200


def is_workbook(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except (zipfile.BadZipFile, OSError):
        return False


def workbook_blocks(path: Path) -> Iterator[list[Row]]:
    """The first sheet that holds a table of numbers: a cover or notes sheet is passed over."""
    blocks = _sheet_blocks(path)
    first = next(blocks, [])
    blocks = chain([first], blocks)
    if any(any(row[1:]) for row in first):
        return blocks
    # A CSV file that Excel opened with the wrong separator has each line in column A.
    return split_blocks([row[0] if row else "" for row in rows] for rows in blocks)


def _sheet_blocks(path: Path) -> Iterator[list[Row]]:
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
            while block := [[_text(cell) for cell in row] for row in islice(rows, _BLOCK_ROWS)]:
                yield block
    except Exception as error:  # openpyxl passes on whatever its XML and zip layers raise
        raise InputError(
            f"{path.name} cannot be read as a workbook ({error}). Save it again, or as CSV."
        ) from None


def _numeric_rows(sheet: Any) -> int:
    sheet.reset_dimensions()  # some programs record a wrong size
    rows = islice(sheet.iter_rows(values_only=True), _SNIFF_ROWS)
    return sum(sum(c.isdigit() for cell in row for c in _text(cell)) >= 4 for row in rows)


def _text(cell: object) -> str:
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
