"""How far each run has been shipped to one destination. It is kept in the journal."""

from collections.abc import Iterator, Mapping

from voltroom.recorder.journal import COLUMNS, Entry, Journal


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
