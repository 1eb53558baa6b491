"""Create, convert and connect to the ledger's SQLite file. The tables of each version are defined here.

Some columns have other names than the code uses. `stamped` is a precedence, a `witness` is a receipt, and
`suspicion` is a crash score, or for an ignored file a digest of the rules that it was judged by.
"""

import secrets
import sqlite3
import threading
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Self

from jma_ingest.errors import StorageError, StoreError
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
        "UPDATE deliveries SET born = CAST(recorded * 1e9 AS INTEGER)",  # The file was born by then.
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


class Database:
    """A database has one connection to the ledger's file, which threads may share."""

    def __init__(self, path: Path, *, read_only: bool) -> None:
        self.path = path
        self._lock = threading.Lock()
        with self._errors():
            self._connection = open_to_read(path) if read_only else open_to_write(path)
            self.id = id_of(self._connection)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._connection.close()

    @contextmanager
    def _errors(self) -> Iterator[None]:
        """Turn SQLite's errors into ours."""
        try:
            yield
        except (OSError, sqlite3.OperationalError) as error:
            raise StorageError(f"{self.path}: {error}") from error
        except sqlite3.DatabaseError as error:
            raise StoreError(f"{self.path}: {error}; delete the ledger, and it is rebuilt") from error

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with self._lock, self._errors(), self._connection:
            yield self._connection


def placeholders(values: Collection[object]) -> str:
    """Return a question mark for each value, for use in `IN (...)`."""
    return ",".join("?" * len(values))


def open_to_write(path: Path) -> sqlite3.Connection:
    """Open the ledger, creating it or converting it to the present version if need be."""
    path.parent.mkdir(parents=True, exist_ok=True)
    connection = sqlite3.connect(path, timeout=_BUSY_SECONDS, check_same_thread=False)
    with _closed_on_error(connection):
        _set_up_when_free(connection, path)
    return connection


@contextmanager
def _closed_on_error(connection: sqlite3.Connection) -> Iterator[None]:
    """Close a connection that fails to open, or each try on a full disk would leave descriptors behind."""
    try:
        yield
    except BaseException:
        connection.close()
        raise


def _set_up_when_free(connection: sqlite3.Connection, path: Path) -> None:
    deadline = time.monotonic() + _BUSY_SECONDS
    delays = backoff(0.01, 0.5)
    while True:
        try:
            _set_up(connection, path)
            return
        except sqlite3.OperationalError as error:
            # SQLite does not wait for a lock that could deadlock, as when two first opens turn on WAL.
            if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
        time.sleep(next(delays))


def _set_up(connection: sqlite3.Connection, path: Path) -> None:
    # What a power cut takes from the ledger is merely read again, so it need not wait for the disk.
    connection.execute("PRAGMA synchronous = NORMAL")
    connection.execute("PRAGMA cache_size = -256")  # The cache is 256 KiB. The system caches the file anyway.
    if version_of(connection, path) < len(_STEPS):
        connection.execute("PRAGMA journal_mode = WAL")
        _convert(connection, path)
    if not id_of(connection):
        with connection:
            connection.execute("BEGIN IMMEDIATE")  # Another process may be about to do the same.
            if not id_of(connection):
                connection.execute(f"PRAGMA application_id = {secrets.randbelow(2**31 - 1) + 1}")


def id_of(connection: sqlite3.Connection) -> int:
    """Return the random number that tells this ledger from one that was deleted. Release 0.2 left it at 0."""
    return int(connection.execute("PRAGMA application_id").fetchone()[0])


def open_to_read(path: Path) -> sqlite3.Connection:
    """Open the ledger in whichever version it is. If there is none, return an empty one in memory."""
    if path.exists():
        connection = _connect_to_read(path)
        if version_of(connection, path):
            return connection
        connection.close()
    connection = sqlite3.connect(":memory:", check_same_thread=False)
    _convert(connection, path)
    return connection


def _connect_to_read(path: Path) -> sqlite3.Connection:
    def connect(mode: str) -> sqlite3.Connection:
        connection = sqlite3.connect(
            f"{path.as_uri()}?{mode}", uri=True, timeout=_BUSY_SECONDS, check_same_thread=False
        )
        with _closed_on_error(connection):
            version_of(connection, path)  # SQLite opens the log only at the first read.
        return connection

    log = Path(f"{path}-wal")
    if log.exists():
        try:
            return connect("mode=ro")
        except sqlite3.OperationalError as error:
            # A writer that starts on a full disk leaves an empty log, and has no room for the log's index.
            if error.sqlite_errorcode != sqlite3.SQLITE_IOERR_SHMSIZE or log.stat().st_size:
                raise
    # With no writer there is no log, and a reader from another account may not create one.
    return connect("immutable=1")


def _convert(connection: sqlite3.Connection, path: Path) -> None:
    with connection:
        connection.execute("BEGIN IMMEDIATE")  # Another process may be about to do the same.
        for statement in chain.from_iterable(_STEPS[version_of(connection, path) :]):
            connection.execute(statement)
        connection.execute(f"PRAGMA user_version = {len(_STEPS)}")


def version_of(connection: sqlite3.Connection, path: Path) -> int:
    """Return the ledger's version, which is 0 for an empty file. Raise StoreError if it is too new."""
    version: int = connection.execute("PRAGMA user_version").fetchone()[0]
    if version > len(_STEPS):
        raise StoreError(f"{path}: ledger version {version} is newer than this release's; upgrade jma-ingest")
    return version
