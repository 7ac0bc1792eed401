"""What a simulator keeps on disk so that it can go on with its run after being killed."""

import logging
import sqlite3
import threading
from pathlib import Path
from typing import Any, NamedTuple, Self

import orjson

from voltroom_simulator.base.errors import InputError
from voltroom_simulator.model.events import Event

log = logging.getLogger(__name__)

FORMAT_VERSION = 1  # kept in SQLite's user_version
_APPLICATION_ID = 0x56524350  # "VRCP": tells it from a journal, or anyone else's database
_LOOK_AGAIN_S = 0.2
_NUMPY = orjson.OPT_SERIALIZE_NUMPY
_SCHEMA = f"""
BEGIN;
CREATE TABLE run (id TEXT NOT NULL, origin BLOB NOT NULL, resumes INTEGER NOT NULL);
CREATE TABLE action (step INTEGER NOT NULL, action BLOB NOT NULL, upload TEXT);
CREATE TABLE latest (
    id INTEGER PRIMARY KEY, progress BLOB NOT NULL, setpoints BLOB NOT NULL, state BLOB NOT NULL
);
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""

Json = dict[str, Any]


class Saved(NamedTuple):
    run: str
    resumes: int  # this one included
    actions: list[tuple[int, Json, str | None]]  # the step that each followed, and its upload
    progress: Json
    setpoints: bytes  # the last that were obeyed
    state: bytes


class Checkpoint:
    """One process has the file at a time. Another waits here for as long as that one lives."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.fault: str | None = None
        self._events: list[Event] = []
        self._unwritten: list[tuple[str, tuple[object, ...]]] = []
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._database = self._wait_for_file()
            self._prepare()
        except (OSError, sqlite3.Error) as error:
            raise self.unusable(error.strerror if isinstance(error, OSError) else error) from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._database.close()

    def unusable(self, reason: object) -> InputError:
        return InputError(
            f"cannot use the checkpoint {self.path}: {str(reason).rstrip('.')}. "
            "Name another file, or delete this one to start a new run."
        )

    def unfinished(self, origin: Json) -> Saved | None:
        """The run that was cut short, if it is of this scenario."""
        try:
            found = self._database.execute("SELECT run.*, latest.* FROM run, latest").fetchone()
            if found is None:
                return None
            run, its_origin, resumes, _, progress, setpoints, state = found
            if orjson.loads(its_origin) != origin:
                log.warning("Run %s is not resumed: its scenario or files have changed.", run)
                return None
            rows = self._database.execute("SELECT * FROM action ORDER BY rowid")
            actions = [(step, orjson.loads(action), upload) for step, action, upload in rows]
            saved = Saved(run, resumes + 1, actions, orjson.loads(progress), setpoints, state)
        except (sqlite3.Error, ValueError) as error:
            raise self.unusable(error) from None
        self._write("UPDATE run SET resumes = ?", saved.resumes)
        return saved

    def begin(self, run: str, origin: Json) -> None:
        self.clear()
        self._write("INSERT INTO run VALUES (?, ?, 0)", run, orjson.dumps(origin))

    def clear(self) -> None:
        self._unwritten = [("DELETE FROM latest", ()), ("DELETE FROM action", ())]
        self._write("DELETE FROM run")

    def add_action(self, step: int, action: Json, upload: str | None) -> None:
        self._write("INSERT INTO action VALUES (?, ?, ?)", step, orjson.dumps(action), upload)

    def save(self, progress: Json, setpoints: bytes, state: bytes) -> None:
        replace = "INSERT OR REPLACE INTO latest VALUES (1, ?, ?, ?)"
        self._write(replace, orjson.dumps(progress, option=_NUMPY), setpoints, state)
        if self.fault:
            self._unwritten.pop()  # the next step's takes its place

    def take_events(self) -> list[Event]:
        events, self._events = self._events, []
        return events

    def _write(self, statement: str, *values: object) -> None:
        """A full disk does not stop the run. What could not be written goes with the next."""
        self._unwritten.append((statement, values))
        try:
            with self._database:
                for each in self._unwritten:
                    self._database.execute(*each)
        except sqlite3.Error as error:
            if self.fault is None:
                message = f"Cannot write {self.path}: {error}. The run goes on."
                self._events.append(Event("checkpoint_failed", "alarm", message, {"active": True}))
            self.fault = f"cannot write the checkpoint: {error}"
            return
        if self.fault:
            message = "The checkpoint is written again."
            self._events.append(Event("checkpoint_failed", "info", message, {"active": False}))
        self._unwritten, self.fault = [], None

    def _wait_for_file(self) -> sqlite3.Connection:
        """SQLite's lock works on every system, and ends with the process however that ends."""
        is_told = False
        while True:
            database = sqlite3.connect(self.path, timeout=0)
            try:
                database.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE; COMMIT;")
            except sqlite3.Error as error:
                database.close()
                if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_BUSY:
                    raise
            else:
                return database
            if not is_told:
                log.info("Another process has %s, so this simulator stands by.", self.path)
            is_told = True
            threading.Event().wait(_LOOK_AGAIN_S)  # time.sleep fails under libfaketime 0.9.10

    def _prepare(self) -> None:
        asked = "PRAGMA application_id", "PRAGMA user_version", "SELECT count(*) FROM sqlite_master"
        application, version, tables = (self._database.execute(q).fetchone()[0] for q in asked)
        if tables and application != _APPLICATION_ID:
            raise InputError(f"{self.path} is not a checkpoint. Name another file.")
        if version > FORMAT_VERSION:
            raise self.unusable(f"it has format {version}, and this reads up to {FORMAT_VERSION}")
        # A write survives a killed process. Waiting for the disk as well would make steps late.
        self._database.executescript(
            "PRAGMA synchronous = OFF; PRAGMA journal_mode = WAL; PRAGMA wal_autocheckpoint = 100;"
        )
        if not tables:
            self._database.executescript(_SCHEMA)
