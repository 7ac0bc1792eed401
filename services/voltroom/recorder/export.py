"""A recorded run as CSV tables."""

import csv
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any, TextIO

import orjson

from voltroom import messages
from voltroom.recorder.journal import Entry, Journal
from voltroom_simulator.errors import InputError, suggestion

Row = list[Any]

# These differ between two runs of one scenario, and would spoil a diff of their exports.
_NOT_EXPORTED = {"version", "run", "published_s", "lag_s"}
_STARTS_A_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def table_rows(
    journal: Journal,
    run: str,
    table: str,
    progress: Callable[[str, int, int], None] = lambda *_: None,
) -> Iterator[Row]:
    """The header, then the rows. An unknown table is refused at once, before any row."""
    tables = {
        "states": ("state", _states),
        "setpoints": ("setpoints", _setpoints),
        "events": ("events", _events),
    }
    if table not in tables:
        raise InputError(f'there is no table "{table}". {suggestion(table, tables)}')
    kind, rows_of = tables[table]
    total = journal.count(run, kind)

    def entries() -> Iterator[Entry]:
        for done, entry in enumerate(journal.entries(run, kind), start=1):
            progress(table, done, total)
            yield entry

    return rows_of(journal.model(run), entries())


def write_csv(rows: Iterable[Row], stream: TextIO) -> int:
    """Returns the number of rows below the header."""
    writer, count = csv.writer(stream), -1
    for row in rows:
        writer.writerow([_as_text(cell) if isinstance(cell, str) else cell for cell in row])
        count += 1
    return max(count, 0)


def _as_text(cell: str) -> str:
    """A spreadsheet would run text that looks like a formula. An apostrophe stops it."""
    return f"'{cell}" if cell.startswith(_STARTS_A_FORMULA) else cell


def _states(model: dict[str, Any], entries: Iterator[Entry]) -> Iterator[Row]:
    """One row a step. An array becomes a column for each id, named like `bus.18.v_pu`."""
    states = (orjson.loads(entry.payload) for entry in entries)
    if (first := next(states, None)) is None:
        yield ["step", "time"]
        return
    plain = [key for key in first if key not in _NOT_EXPORTED and not isinstance(first[key], dict)]
    arrays = [(table, name) for table in ("bus", "pv") for name in first.get(table, ())]
    yield plain + [f"{table}.{id_}.{name}" for table, name in arrays for id_ in model[table]["id"]]
    for state in chain([first], states):
        cells = [_flat(state.get(key)) for key in plain]
        for table, name in arrays:
            cells += state.get(table, {}).get(name) or [None] * len(model[table]["id"])
        yield cells


def _setpoints(model: dict[str, Any], entries: Iterator[Entry]) -> Iterator[Row]:
    """One row a plant and message, as sent. One that cannot be read has only its fault."""
    keys = ["q_kvar", "p_limit_kw", "priority", "volt_var", "volt_watt"]
    yield ["step", "plant", *keys, "valid_s", "fault"]
    for entry in entries:
        try:
            setpoints = messages.decode_setpoints(entry.payload)
        except InputError as error:
            yield [entry.step, *[None] * (len(keys) + 2), str(error)]
            continue
        for plant, command in setpoints.pv.items():
            given = command.model_dump()
            yield [entry.step, plant, *(_flat(given[key]) for key in keys), setpoints.valid_s, None]


def _events(model: dict[str, Any], entries: Iterator[Entry]) -> Iterator[Row]:
    keys = ["time", "kind", "severity", "message"]
    yield ["step", *keys]
    for entry in entries:
        try:
            event = orjson.loads(entry.payload)
        except orjson.JSONDecodeError:
            event = None
        if not isinstance(event, dict):
            event = {"message": entry.payload.decode(errors="replace")}
        yield [entry.step, *(_flat(event.get(key)) for key in keys)]


def _flat(value: Any) -> Any:
    if isinstance(value, list):
        return " ".join(map(str, value))
    return orjson.dumps(value).decode() if isinstance(value, dict) else value
