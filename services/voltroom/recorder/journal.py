"""The journal: every message of every run, as it was sent, in one SQLite file."""

import sqlite3
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import orjson

from voltroom_simulator.errors import InputError

FILE_NAME = "journal.sqlite"
FORMAT_VERSION = 1  # kept in SQLite's user_version

_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS message (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    feeder TEXT NOT NULL,
    run TEXT NOT NULL,
    kind TEXT NOT NULL,
    step INTEGER NOT NULL,
    key TEXT NOT NULL,
    received_s REAL NOT NULL,
    payload BLOB NOT NULL,
    UNIQUE (run, kind, step, key)
);
CREATE INDEX IF NOT EXISTS model_of_run ON message (id) WHERE kind = 'model';
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""


class Entry(NamedTuple):
    feeder: str
    run: str
    kind: str  # model, state, setpoints or events
    step: int
    key: str  # tells apart the messages of one kind and step
    received_s: float
    payload: bytes


class Journal:
    """Use it from one thread at a time. Several processes may share the file."""

    def __init__(self, data_dir: Path) -> None:
        self.path = data_dir / FILE_NAME
        try:
            data_dir.mkdir(parents=True, exist_ok=True)
            self._database = sqlite3.connect(self.path, timeout=30, check_same_thread=False)
            self._prepare()
        except (OSError, sqlite3.Error) as error:
            reason = error.strerror if isinstance(error, OSError) else error
            raise InputError(
                f"cannot open the journal {self.path}: {reason}. Choose another --data-dir."
            ) from None

    @staticmethod
    def exists(data_dir: Path) -> bool:
        return (data_dir / FILE_NAME).exists()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._database.close()

    def append(self, entries: Sequence[Entry]) -> int:
        """Commit the entries together. Returns how many were new: a repeat is kept once."""
        insert = (
            f"INSERT OR IGNORE INTO message ({', '.join(Entry._fields)}) VALUES (?,?,?,?,?,?,?)"
        )
        with self._database:
            return self._database.executemany(insert, entries).rowcount

    def entries(self, run: str, kind: str) -> Iterator[Entry]:
        """In order of step, and within a step in order of arrival."""
        select = f"SELECT {', '.join(Entry._fields)} FROM message WHERE run = ? AND kind = ?"
        return map(Entry._make, self._database.execute(f"{select} ORDER BY step, id", (run, kind)))

    def count(self, run: str, kind: str) -> int:
        select = "SELECT count(*) FROM message WHERE run = ? AND kind = ?"
        return int(self._database.execute(select, (run, kind)).fetchone()[0])

    def model(self, run: str) -> dict[str, Any]:
        return dict(orjson.loads(next(self.entries(run, "model")).payload))

    def run_ids(self) -> list[str]:
        select = "SELECT run FROM message WHERE kind = 'model' ORDER BY id"
        return [run for (run,) in self._database.execute(select)]

    def runs(self) -> list[dict[str, Any]]:
        return [self._describe(run) for run in self.run_ids()]

    def find_run(self, wanted: str) -> str:
        """The run with this id, or the only one that starts so, or the `latest`."""
        ids = self.run_ids()
        if wanted in ids:
            return wanted
        found = ids[-1:] if wanted == "latest" else [run for run in ids if run.startswith(wanted)]
        if len(found) != 1:
            raise InputError(
                f'{len(found) or "no"} runs in {self.path} match "{wanted}". '
                "`voltroom runs` lists them."
            )
        return found[0]

    def _describe(self, run: str) -> dict[str, Any]:
        model, steps = self.model(run), self.count(run, "state")
        last_step, ending = self._database.execute(
            "SELECT (SELECT max(step) FROM message WHERE run = ?1 AND kind = 'state'),"
            " (SELECT payload FROM message WHERE run = ?1 AND kind = 'events' AND key = 'end')",
            (run,),
        ).fetchone()
        summary = orjson.loads(ending)["summary"] if ending else None
        published = summary["steps"] if summary else 0 if last_step is None else last_step + 1
        return {
            "run": run,
            "feeder": model["name"],
            "controller": model["controller"]["name"],
            "start": model.get("start"),
            "steps": steps,
            "missing_steps": published - steps,
            "ended": summary is not None,
            "summary": summary,
        }

    def _prepare(self) -> None:
        (version,) = self._database.execute("PRAGMA user_version").fetchone()
        if version > FORMAT_VERSION:
            raise InputError(
                f"{self.path} has format {version}, and this Voltroom reads up to "
                f"{FORMAT_VERSION}. Upgrade Voltroom."
            )
        if version == 0:
            self._database.execute("PRAGMA journal_mode = WAL")
            self._database.executescript(_SCHEMA)
        # With a write-ahead log this survives a killed process, and skips a sync per commit.
        self._database.execute("PRAGMA synchronous = NORMAL")
