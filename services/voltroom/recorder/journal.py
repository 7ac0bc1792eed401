"""The journal: every message of every run, as it was sent, in one SQLite file."""

import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple, Self

import orjson

from voltroom_simulator.base.errors import InputError

FILE_NAME = "journal.sqlite"
FORMAT_VERSION = 1  # kept in SQLite's user_version
_LAST = 2**63 - 1
_PAGE_BYTES = 256_000
_OF_A_GAP = "first_step", "last_step", "cause"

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
    time_s REAL NOT NULL,
    latency_s REAL,
    payload BLOB NOT NULL,
    UNIQUE (run, kind, step, key)
);
CREATE INDEX IF NOT EXISTS model_of_run ON message (id) WHERE kind = 'model';
CREATE INDEX IF NOT EXISTS message_of_run ON message (run);
CREATE TABLE IF NOT EXISTS cursor (
    run TEXT NOT NULL,
    destination TEXT NOT NULL,
    message_id INTEGER NOT NULL,
    PRIMARY KEY (run, destination)
);
CREATE TABLE IF NOT EXISTS set_aside (
    message_id INTEGER NOT NULL,
    destination TEXT NOT NULL,
    reason TEXT NOT NULL,
    PRIMARY KEY (message_id, destination)
);
CREATE TABLE IF NOT EXISTS identity AS SELECT lower(hex(randomblob(16))) AS id;
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""


class Entry(NamedTuple):
    feeder: str
    run: str
    kind: str  # model, state, setpoints, events, status or health
    step: int
    key: str  # tells apart the messages of one kind and step
    received_s: float
    time_s: float  # when it was sent, by the simulator's wall clock
    latency_s: float | None  # of setpoints: since the state that they answer
    payload: bytes


COLUMNS = ", ".join(Entry._fields)


class Journal:
    """Use it from one thread at a time. Several processes may share the file."""

    def __init__(self, data_dir: Path) -> None:
        self.path = data_dir / FILE_NAME
        try:
            data_dir.mkdir(parents=True, exist_ok=True)
            self.database = sqlite3.connect(self.path, timeout=30, check_same_thread=False)
            self._prepare()
        except (OSError, sqlite3.Error) as error:
            reason = error.strerror if isinstance(error, OSError) else error
            raise InputError(
                f"cannot open the journal {self.path}: {reason}. Choose another --data-dir."
            ) from None

    @staticmethod
    def exists(data_dir: Path) -> bool:
        return (data_dir / FILE_NAME).exists()

    @classmethod
    def existing(cls, data_dir: Path) -> Self:
        if not cls.exists(data_dir):
            raise InputError(f"no runs are recorded in {data_dir}. Give --data-dir.")
        return cls(data_dir)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.database.close()

    def append(self, entries: Sequence[Entry]) -> int:
        """Commit the entries together. Returns how many were new: a repeat is kept once."""
        insert = f"INSERT OR IGNORE INTO message ({COLUMNS}) VALUES (?,?,?,?,?,?,?,?,?)"
        with self.database:
            return self.database.executemany(insert, entries).rowcount

    def entries(self, run: str, kind: str) -> Iterator[Entry]:
        """In order of step, and within a step in order of arrival."""
        select = f"SELECT {COLUMNS} FROM message WHERE run = ? AND kind = ?"
        return map(Entry._make, self.database.execute(f"{select} ORDER BY step, id", (run, kind)))

    def entries_after(self, run: str, message_id: int) -> Iterator[tuple[int, Entry]]:
        """A run's later messages with their ids, in order of arrival, up to its newest now.

        The caller may take hours over them. No query stays open meanwhile, as SQLite could then
        not reuse its log, which would grow with all that a recorder writes.
        """
        (last_id,) = self.database.execute("SELECT max(id) FROM message").fetchone()
        while page := self._page(run, message_id, last_id):
            message_id = page[-1][0]
            yield from page

    def newest(self, run: str, kind: str, step: int = _LAST) -> Entry | None:
        """The last to arrive of the latest step that is not after `step`."""
        select = (
            f"SELECT {COLUMNS} FROM message WHERE run = ? AND kind = ? AND step <= ?"
            " ORDER BY step DESC, id DESC LIMIT 1"
        )
        found = self.database.execute(select, (run, kind, min(step, _LAST))).fetchone()
        return Entry._make(found) if found else None

    def state_before(self, run: str, message_id: int) -> Entry | None:
        select = (
            f"SELECT {COLUMNS} FROM message INDEXED BY message_of_run"
            " WHERE run = ? AND id < ? AND kind = 'state' ORDER BY id DESC LIMIT 1"
        )
        found = self.database.execute(select, (run, message_id)).fetchone()
        return Entry._make(found) if found else None

    def latest_of_each_feeder(self) -> list[Entry]:
        """The last model and the last state of each feeder's newest run."""
        select = "SELECT run, max(id) FROM message WHERE kind = 'model' GROUP BY feeder"
        runs = self.database.execute(select).fetchall()
        found = (self.newest(run, kind) for run, _ in runs for kind in ("model", "state"))
        return [entry for entry in found if entry]

    def gaps(self, run: str) -> list[dict[str, Any]]:
        """The steps that the recorder has reported as lost, and why."""
        select = "SELECT payload FROM message WHERE run = ? AND kind = 'events'"
        rows = self.database.execute(f"{select} AND key GLOB 'id gap-*' ORDER BY step, id", (run,))
        events = (orjson.loads(payload) for (payload,) in rows)
        found: list[dict[str, Any]] = []
        widening: dict[str, dict[str, Any]] = {}  # the latest of each cause
        for event in events:
            gap = {key: event.get(key) for key in _OF_A_GAP}
            if tuple(map(type, gap.values())) != (int, int, str):  # anyone may send an event
                continue
            earlier = widening.get(gap["cause"])
            if earlier and gap["first_step"] <= earlier["last_step"] + 1:
                earlier["last_step"] = max(earlier["last_step"], gap["last_step"])
            else:
                found.append(gap)
                widening[gap["cause"]] = gap
        return found

    def identity(self) -> str:
        return str(self.database.execute("SELECT id FROM identity").fetchone()[0])

    def used_bytes(self) -> int:
        """The file's size, less the freed space that new messages will take."""
        pages, free_pages, page_bytes = (
            self.database.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("page_count", "freelist_count", "page_size")
        )
        return int((pages - free_pages) * page_bytes)

    def count(self, run: str, kind: str) -> int:
        select = "SELECT count(*) FROM message WHERE run = ? AND kind = ?"
        return int(self.database.execute(select, (run, kind)).fetchone()[0])

    def model(self, run: str) -> dict[str, Any]:
        """The run's first. One that changed later has the first step that it holds for."""
        select = "SELECT payload FROM message WHERE run = ? AND kind = 'model' ORDER BY step, id"
        (payload,) = self.database.execute(f"{select} LIMIT 1", (run,)).fetchone()
        return dict(orjson.loads(payload))

    def run_ids(self) -> list[str]:
        """Oldest first. A model alone is no run: a broker may retain one that is long over."""
        select = (
            "SELECT run FROM message AS model WHERE kind = 'model' AND key = '' AND EXISTS"
            " (SELECT 1 FROM message WHERE run = model.run"
            " AND kind IN ('state', 'setpoints', 'events')) ORDER BY id"
        )
        return [run for (run,) in self.database.execute(select)]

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

    def _page(self, run: str, after_id: int, last_id: int) -> list[tuple[int, Entry]]:
        select = f"SELECT id, {COLUMNS} FROM message WHERE run = ? AND id > ? AND id <= ?"
        page, page_bytes = [], 0
        query = self.database.execute(f"{select} ORDER BY id", (run, after_id, last_id))
        with closing(query) as rows:
            for message_id, *fields in rows:
                page.append((message_id, entry := Entry(*fields)))
                page_bytes += len(entry.payload)
                if page_bytes >= _PAGE_BYTES:
                    break
        return page

    def _describe(self, run: str) -> dict[str, Any]:
        model, steps = self.model(run), self.count(run, "state")
        last_step, ending = self.database.execute(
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
            "gaps": self.gaps(run),
            "ended": summary is not None,
            "summary": summary,
        }

    def _prepare(self) -> None:
        (version,) = self.database.execute("PRAGMA user_version").fetchone()
        if version > FORMAT_VERSION:
            raise InputError(
                f"{self.path} has format {version}, and this Voltroom reads up to "
                f"{FORMAT_VERSION}. Upgrade Voltroom."
            )
        if version == 0:
            self.database.execute("PRAGMA journal_mode = WAL")
            self.database.executescript(_SCHEMA)
        # With a write-ahead log this survives a killed process, and skips a sync per commit.
        self.database.execute("PRAGMA synchronous = NORMAL")
        self.database.execute("PRAGMA journal_size_limit = 16000000")


class Cursor:
    def __init__(self, journal: Journal, destination: str) -> None:
        self._journal, self._database, self._destination = journal, journal.database, destination

    def position(self, run: str) -> int:
        """The id of the run's last message that was shipped or set aside."""
        select = "SELECT message_id FROM cursor WHERE run = ? AND destination = ?"
        found = self._database.execute(select, (run, self._destination)).fetchone()
        return found[0] if found else 0

    def advance(self, run: str, message_id: int, rejected: Mapping[int, str]) -> None:
        with self._database:
            self._database.execute(
                "INSERT INTO cursor VALUES (?, ?, ?) ON CONFLICT (run, destination)"
                " DO UPDATE SET message_id = max(message_id, excluded.message_id)",
                (run, self._destination, message_id),
            )
            self._database.executemany(
                "INSERT OR REPLACE INTO set_aside SELECT id, ?, ? FROM message WHERE id = ?",
                [(self._destination, reason, each) for each, reason in rejected.items()],
            )

    def rewind(self, run: str) -> None:
        with self._database:
            self._database.execute(
                "DELETE FROM cursor WHERE run = ? AND destination = ?", (run, self._destination)
            )
            self._database.execute(
                "DELETE FROM set_aside WHERE destination = ?"
                " AND (SELECT run FROM message WHERE id = message_id) = ?",
                (self._destination, run),
            )

    def waiting_runs(self) -> list[str]:
        """Oldest first."""
        select = "SELECT 1 FROM message WHERE run = ? AND id > ? LIMIT 1"
        return [
            run
            for run in self._journal.run_ids()
            if self._database.execute(select, (run, self.position(run))).fetchone()
        ]

    def waiting(self, run: str) -> int:
        select = "SELECT count(*) FROM message WHERE run = ? AND id > ?"
        return int(self._database.execute(select, (run, self.position(run))).fetchone()[0])

    def set_aside(self, run: str) -> Iterator[tuple[int, Entry]]:
        select = f"SELECT {COLUMNS} FROM message WHERE id = ?"
        for message_id in self.set_aside_ids(run):
            if row := self._database.execute(select, (message_id,)).fetchone():
                yield message_id, Entry._make(row)

    def set_aside_ids(self, run: str) -> list[int]:
        select = (
            "SELECT id FROM set_aside CROSS JOIN message ON id = message_id"
            " WHERE destination = ? AND run = ? ORDER BY message_id"
        )
        return [each for (each,) in self._database.execute(select, (self._destination, run))]

    def release(self, message_id: int) -> None:
        """A message that was set aside has now been taken."""
        with self._database:
            self._database.execute(
                "DELETE FROM set_aside WHERE message_id = ? AND destination = ?",
                (message_id, self._destination),
            )
