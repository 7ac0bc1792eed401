"""Any table file as rows of text cells. Its content tells its kind; its suffix does not."""

import re
from collections.abc import Iterator
from pathlib import Path

from voltroom_simulator.base.errors import InputError
from voltroom_simulator.readers.tables.delimited import Row, split_blocks
from voltroom_simulator.readers.tables.json_table import json_rows
from voltroom_simulator.readers.tables.text import line_blocks, opening_bytes, opening_text
from voltroom_simulator.readers.tables.workbook import is_workbook, workbook_blocks


def row_blocks(path: Path, max_bytes: int) -> Iterator[list[Row]]:
    """Every row, empty ones included, in blocks that keep memory flat."""
    magic = opening_bytes(path, max_bytes)
    if not magic:
        raise InputError(f"{path.name} is empty. Export or save it again.")
    if magic.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path.name} is an old or locked workbook. Save it as .xlsx or CSV.")
    if magic.startswith(b"PK") and is_workbook(path):
        return workbook_blocks(path)
    opening = opening_text(path, max_bytes)
    if re.match(r'\s*(\[\s*)*\{\s*"', opening):
        return iter([json_rows(path)])
    if re.match(r"(?i)\s*<(!doctype|html|\?xml)", opening):
        raise InputError(f"{path.name} is a web page or XML. Fetch or export the table as CSV.")
    return split_blocks(line_blocks(path, max_bytes))


def column_cells(rows: list[Row], column: int) -> list[str]:
    """One column, blank where a row stops short of it."""
    try:
        return [row[column] for row in rows]
    except IndexError:
        return [row[column] if column < len(row) else "" for row in rows]
