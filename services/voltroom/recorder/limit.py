"""The journal's size limit. What has been shipped goes first, and the rest never goes quietly."""

import math
import os
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass

from voltroom.recorder.journal import Entry, Journal
from voltroom_simulator.base.errors import InputError

VARIABLE = "VOLTROOM_JOURNAL_LIMIT_MB"
DEFAULT_MB = 2000.0
SMALLEST_MB = 1.0
_MOST_FREED_BYTES = 16_000_000  # at a time, so that no commit is held up for long

# With no destination, a message counts as shipped once any database has it.
_SHIPPED = """
    id <= (SELECT coalesce(max(message_id), 0) FROM cursor
           WHERE run = :run AND destination = coalesce(:destination, destination))
    AND NOT EXISTS (SELECT 1 FROM set_aside
           WHERE message_id = id AND destination = coalesce(:destination, destination))
"""
# It hops from run to run along the index, where GROUP BY would read every message.
_RUNS_OLDEST_FIRST = """
    WITH RECURSIVE runs (name) AS (
        SELECT min(run) FROM message
        UNION ALL
        SELECT (SELECT min(run) FROM message WHERE run > name) FROM runs WHERE name IS NOT NULL)
    SELECT name FROM runs WHERE name IS NOT NULL
    ORDER BY (SELECT min(id) FROM message WHERE run = name)
"""
_FIRST_LOST_STEP = """
    SELECT min(step) FROM message INDEXED BY message_of_run
    WHERE run = ? AND id <= ? AND (kind = 'state' OR key GLOB 'id gap-*')
"""
# A model stays for as long as its run has messages, or may get more.
_FORGET_EMPTY_RUNS = """
    DELETE FROM message WHERE id IN (
        SELECT id FROM message AS model WHERE kind = 'model'
        AND NOT EXISTS (SELECT 1 FROM message WHERE run = model.run AND kind != 'model')
        AND run NOT IN (SELECT run FROM (
            SELECT run, max(id) FROM message WHERE kind = 'model' GROUP BY feeder)))
"""


@dataclass
class _Loss:
    first_step: int = 2**62
    last_state: Entry | None = None

    def note(self, journal: Journal, run: str, last_id: int) -> None:
        """A gap's own event may be among the lost, so the new gap takes that one in."""
        (first_step,) = journal.database.execute(_FIRST_LOST_STEP, (run, last_id)).fetchone()
        if first_step is not None:
            self.first_step = min(self.first_step, first_step)
        self.last_state = journal.state_before(run, last_id + 1) or self.last_state


def limit_bytes() -> int:
    text = os.environ.get(VARIABLE) or str(DEFAULT_MB)
    try:
        megabytes = float(text)
    except ValueError:
        megabytes = math.nan
    if not SMALLEST_MB <= megabytes < 1e12:
        raise InputError(
            f'{VARIABLE} is "{text}". Give a number of megabytes, {SMALLEST_MB:g} or more.'
        )
    return int(megabytes * 1e6)


def keep_within(
    journal: Journal,
    most_bytes: int,
    destination: str | None,
    alarm: Callable[[int], Sequence[Entry]],
    gap: Callable[[Entry, int], Sequence[Entry]] = lambda *_: (),
) -> int:
    """Drop the oldest messages, and return how many of them had not been shipped.

    `alarm` makes entries of that number. `gap` does so of a run's last state that was lost, and
    of the first step of that loss. They are committed together with the loss.
    """
    if journal.used_bytes() <= most_bytes:
        return 0
    target_bytes = most_bytes - min(most_bytes // 10, _MOST_FREED_BYTES)
    with journal.database as database:
        database.execute("BEGIN IMMEDIATE")
        _drop(journal, target_bytes, _SHIPPED, destination)
        is_enough = journal.used_bytes() <= most_bytes
        losses: dict[str, _Loss] = {}
        lost = 0 if is_enough else _drop(journal, target_bytes, "1", destination, losses)
        database.execute(_FORGET_EMPTY_RUNS)
        for table, owner in (("set_aside", "id = message_id"), ("cursor", "run = cursor.run")):
            database.execute(
                f"DELETE FROM {table} WHERE NOT EXISTS (SELECT 1 FROM message WHERE {owner})"
            )
        if lost:
            gaps = [
                entry
                for run, loss in losses.items()
                if loss.last_state and journal.count(run, "model")
                for entry in gap(loss.last_state, loss.first_step)
            ]
            journal.append([*alarm(lost), *gaps])
    return lost


def _drop(
    journal: Journal,
    target_bytes: int,
    condition: str,
    destination: str | None,
    losses: dict[str, _Loss] | None = None,
) -> int:
    database, dropped = journal.database, 0
    select = (
        "SELECT id, length(payload) FROM message INDEXED BY message_of_run"
        f" WHERE run = :run AND kind != 'model' AND {condition} ORDER BY id"
    )
    for (run,) in database.execute(_RUNS_OLDEST_FIRST).fetchall():
        while (excess_bytes := journal.used_bytes() - target_bytes) > 0:
            oldest = []
            with closing(
                database.execute(select, {"run": run, "destination": destination})
            ) as rows:
                for message_id, size in rows:
                    oldest.append((message_id,))
                    if (excess_bytes := excess_bytes - size) <= 0:
                        break
            if not oldest:
                break
            if losses is not None:
                losses.setdefault(run, _Loss()).note(journal, run, oldest[-1][0])
            dropped += database.executemany("DELETE FROM message WHERE id = ?", oldest).rowcount
    return dropped
