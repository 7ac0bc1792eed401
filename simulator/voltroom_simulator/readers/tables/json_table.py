"""The largest table inside a JSON document, as rows under a preamble of everything else."""

import json
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

from voltroom_simulator.base.errors import InputError
from voltroom_simulator.readers.tables.delimited import Row
from voltroom_simulator.readers.tables.text import read_text

MAX_BYTES = 200_000_000  # a document has to be in memory whole
_MAX_FACTS = 200
_MAX_COLUMNS = 2000

_Columns = dict[str, list[Any]]


def json_rows(path: Path) -> list[Row]:
    try:
        document = _parse(read_text(path, MAX_BYTES))
        holder, table = max(_tables(document), key=lambda t: _length(t[1]), default=(None, {}))
        facts = [[fact] for fact in islice(_facts(document, holder, ""), _MAX_FACTS)]
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path.name}, line {error.lineno}: the JSON is broken ({error.msg}). Fetch it again."
        ) from None
    except RecursionError:
        raise InputError(f"{path.name} is nested too deeply to be a table.") from None
    if not table:
        raise InputError(f"{path.name} holds no list of records. Export the data as CSV.")
    rows = zip(*table.values(), strict=True)
    return [*facts, list(table), *(["" if v is None else str(v) for v in row] for row in rows)]


def _parse(text: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
        return [json.loads(line) for line in text.splitlines() if line.strip()]


def _length(table: _Columns) -> int:
    return len(next(iter(table.values())))


def _is_scalar(value: Any) -> bool:
    return not isinstance(value, dict | list)


def _tables(node: Any) -> Iterator[tuple[Any, _Columns]]:
    if _is_scalar(node) or not node:
        return
    table = _from_records(node) if isinstance(node, list) else _from_columns(node)
    if table and 1 < len(table) <= _MAX_COLUMNS:
        yield node, table
    if not table or _length(table) < 100:
        for child in node if isinstance(node, list) else node.values():
            yield from _tables(child)


def _from_records(items: list[Any]) -> _Columns:
    if all(isinstance(item, list) for item in items):  # one list of records for each sensor
        items = list(chain.from_iterable(items))
    if not all(isinstance(item, dict) for item in items):
        return {}
    keys = dict.fromkeys(key for item in items for key in item if _is_scalar(item[key]))
    return {key: [item.get(key) for item in items] for key in islice(keys, _MAX_COLUMNS + 1)}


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


def _facts(node: Any, table: Any, trail: str) -> Iterator[str]:
    if node is table:
        return
    if _is_scalar(node):
        yield f"{trail.strip()}: {node}"
    elif isinstance(node, dict):
        for key, child in node.items():
            yield from _facts(child, table, f"{trail} {key}")
    elif trail.endswith("coordinates") and len(node) >= 2:  # GeoJSON
        yield from (f"longitude: {node[0]}", f"latitude: {node[1]}")
