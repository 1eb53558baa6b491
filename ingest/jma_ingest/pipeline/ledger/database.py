"""The ledger's SQLite file: its tables in each version, and opening it."""

import secrets
import sqlite3
import time
from itertools import chain
from pathlib import Path

from jma_ingest.errors import StoreError
from jma_ingest.tasks import backoff

FIRST_WITH_BUNDLES = 3
_BUSY_SECONDS = 60
# A new ledger goes through every version's step, so it cannot differ from a converted one.
_STEPS = (
    (
        """CREATE TABLE deliveries (
            path BLOB PRIMARY KEY, size INTEGER NOT NULL, modified_ns INTEGER NOT NULL,
            inode INTEGER NOT NULL, state TEXT NOT NULL, reason TEXT NOT NULL, stores TEXT NOT NULL,
            suspicion INTEGER NOT NULL, recorded REAL NOT NULL, origin BLOB, stamped INTEGER NOT NULL
        ) WITHOUT ROWID""",
        "CREATE INDEX unsettled ON deliveries (state, recorded) WHERE state != 'stored'",
        "CREATE TABLE stores (name TEXT, id TEXT, PRIMARY KEY (name, id)) WITHOUT ROWID",
    ),
    (
        "ALTER TABLE deliveries ADD COLUMN born INTEGER NOT NULL DEFAULT 0",
        "UPDATE deliveries SET born = CAST(recorded * 1e9 AS INTEGER)",  # or earlier
        "ALTER TABLE deliveries ADD COLUMN witnesses TEXT NOT NULL DEFAULT '{}'",
        "ALTER TABLE stores ADD COLUMN witness TEXT",
    ),
    (
        """CREATE TABLE bundles (
            path BLOB PRIMARY KEY, size INTEGER NOT NULL, modified_ns INTEGER NOT NULL,
            inode INTEGER NOT NULL, stores TEXT NOT NULL, bookmark TEXT NOT NULL
        )""",
    ),
)


def open_to_write(path: Path) -> sqlite3.Connection:
    path.parent.mkdir(parents=True, exist_ok=True)
    connection = sqlite3.connect(path, timeout=_BUSY_SECONDS, check_same_thread=False)
    deadline, delays = time.monotonic() + _BUSY_SECONDS, backoff(0.01, 0.5)
    while True:
        try:
            _set_up(connection, path)
            return connection
        except sqlite3.OperationalError as error:
            # SQLite does not wait for a lock that could deadlock, as when two first opens turn on WAL.
            if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
        time.sleep(next(delays))


def _set_up(connection: sqlite3.Connection, path: Path) -> None:
    # What a power cut takes from the ledger is merely read again, so it need not wait for the disk.
    connection.execute("PRAGMA synchronous = NORMAL")
    connection.execute("PRAGMA cache_size = -256")  # KiB; the system caches the file anyway
    if version_of(connection, path) < len(_STEPS):
        connection.execute("PRAGMA journal_mode = WAL")
        _convert(connection, path)
    if not id_of(connection):
        with connection:
            connection.execute("BEGIN IMMEDIATE")  # another process may be about to do the same
            if not id_of(connection):
                connection.execute(f"PRAGMA application_id = {secrets.randbelow(2**31 - 1) + 1}")


def id_of(connection: sqlite3.Connection) -> int:
    """Return the random number that tells this ledger from one that was deleted. Release 0.2 left it at 0."""
    return int(connection.execute("PRAGMA application_id").fetchone()[0])


def open_to_read(path: Path) -> sqlite3.Connection:
    """In whichever version it is. Where there is none, an empty one."""
    if path.exists():
        # With no writer there is no log, and a reader from another account may not create one.
        mode = "mode=ro" if Path(f"{path}-wal").exists() else "immutable=1"
        connection = sqlite3.connect(
            f"{path.as_uri()}?{mode}", uri=True, timeout=_BUSY_SECONDS, check_same_thread=False
        )
        if version_of(connection, path):
            return connection
        connection.close()
    connection = sqlite3.connect(":memory:", check_same_thread=False)
    _convert(connection, path)
    return connection


def _convert(connection: sqlite3.Connection, path: Path) -> None:
    with connection:
        connection.execute("BEGIN IMMEDIATE")  # another process may be about to do the same
        for statement in chain.from_iterable(_STEPS[version_of(connection, path) :]):
            connection.execute(statement)
        connection.execute(f"PRAGMA user_version = {len(_STEPS)}")


def version_of(connection: sqlite3.Connection, path: Path) -> int:
    version: int = connection.execute("PRAGMA user_version").fetchone()[0]
    if version > len(_STEPS):
        raise StoreError(f"{path}: ledger version {version} is newer than this release's; upgrade jma-ingest")
    return version
