"""The name under which a broker keeps a recorder's messages while the recorder is away."""

import hashlib
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager

from voltroom.protocols.mqtt.address import BrokerAddress
from voltroom.recorder.journal import Journal
from voltroom_simulator.base.errors import InputError


@contextmanager
def claim_session(journal: Journal, broker: BrokerAddress, feeder: str | None) -> Iterator[str]:
    """The same name after every restart, and one that no other recorder has."""
    # The path tells a copy of the journal from its original.
    owner = f"{journal.identity()} {journal.path.resolve()} {feeder or ''}"
    name = f"voltroom-recorder-{_digest(owner)}"
    lock_file = journal.path.with_name(f"recorder-{_digest(f'{name} {broker}')}.lock")
    # SQLite's lock works on every system, and ends with the process however that ends.
    with closing(sqlite3.connect(lock_file, timeout=0)) as lock:
        try:
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError:
            raise InputError(
                f"another `voltroom record` already writes these messages to {journal.path}. "
                "Stop it, or choose another --data-dir."
            ) from None
        yield name


def _digest(text: str) -> str:
    return hashlib.blake2b(text.encode(errors="replace"), digest_size=8).hexdigest()
