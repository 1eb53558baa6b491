"""What became of each file, in SQLite. It only saves work, and may be deleted."""

import hashlib
import json
import os
import sqlite3
import threading
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self

from jma_config.settings import Settings
from jma_ingest.backends import Storage
from jma_ingest.errors import StorageError, StoreError
from jma_ingest.formats.unwrap import UNKNOWN, Signature, signature_of
from jma_ingest.pipeline.ledger.bookmark import Bookmark
from jma_ingest.pipeline.ledger.database import (
    FIRST_WITH_BUNDLES,
    id_of,
    open_to_read,
    open_to_write,
    version_of,
)
from jma_ingest.pipeline.outcome import SETTLED, Outcome, State
from jma_ingest.stores.writing.receipt import Receipt
from jma_ingest.text import printable, shortened
from jma_ingest.version import release

# `stamped` is the stamp that the file's data has in the stores. It and `born` outlast later attempts.
# `suspicion` is the crash score. For an ignored file it is instead a digest of the rules that judged it.
_RECORD = """
    INSERT INTO deliveries VALUES (
        :path, :size, :modified_ns, :inode, :state, :reason, :stores, :suspicion, :now, NULL,
        :stamp, :born, :witnesses
    )
    ON CONFLICT (path) DO UPDATE SET
        size = :size, modified_ns = :modified_ns, inode = :inode, state = :state, reason = :reason,
        stores = :stores, suspicion = :suspicion, recorded = :now,
        stamped = CASE WHEN :stamp OR inode != :inode THEN :stamp ELSE stamped END,
        born = CASE WHEN :stamp THEN :born ELSE born END,
        witnesses = CASE
            WHEN :stamp AND (:stamp != stamped OR :witnesses != '{}') THEN :witnesses ELSE witnesses
        END
"""
_RECORD_STORE = """
    INSERT INTO stores VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET witness = ?3 WHERE ?3 IS NOT NULL
"""
_AT_REST = (*SETTLED, State.IGNORED, State.PRUNED)  # a tar or bundle may have data in any of these
_LEFT_OUT = ""  # in the place of a store's id


class Entry(NamedTuple):
    path: Path
    signature: Signature
    state: State
    reason: str
    crash_score: int
    recorded: float
    origin: Path | None
    """Where a file in quarantine or in the archive came from."""
    stores: dict[str, str]
    precedence: int


class IgnoredFile(NamedTuple):
    path: str
    reason: str
    recorded: float
    is_outdated: bool
    """Whether it was judged under other settings, or by another release."""


def state_folder(settings: Settings, storage: Storage) -> Path:
    if settings.state or storage.is_local:
        return settings.state or Path(storage.location, ".state")
    home = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state")
    return home / "jma-ingest" / hashlib.sha256(storage.location.encode()).hexdigest()[:16]


class Ledger:
    """Safe to share between threads."""

    def __init__(self, folder: Path, *, read_only: bool = False, settings: Settings | None = None) -> None:
        """`settings` are those under which the files that are recorded were judged."""
        self.path, self._settings = folder / "ledger.sqlite", settings
        self._lock = threading.Lock()
        with self._errors():
            self._connection = (open_to_read if read_only else open_to_write)(self.path)
            self.id = id_of(self._connection)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._connection.close()

    @cached_property
    def _rules(self) -> int:
        """A digest of all that decides whether a file is ignored. Earlier releases recorded 0."""
        if self._settings is None:
            return 0
        rules = [release(), self._settings.model_dump(include={"catalog", "select"})]
        text = json.dumps(
            rules, default=lambda value: sorted(value) if isinstance(value, frozenset) else str(value)
        )
        return int.from_bytes(hashlib.sha256(text.encode()).digest()[:7])

    @contextmanager
    def _errors(self) -> Iterator[None]:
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

    def _select(self, condition: str, *values: Any) -> list[Entry]:
        columns = (
            "path, size, modified_ns, inode, state, reason, suspicion, recorded, origin, stores, stamped"
        )
        with self._transaction() as connection:
            rows = connection.execute(
                f"SELECT {columns} FROM deliveries WHERE {condition}", values
            ).fetchall()
        return [
            Entry(
                _path(path),
                Signature(*signature),
                State(state),
                shortened(reason),  # Earlier releases recorded reasons of any length.
                0 if state == State.IGNORED else crash_score,
                recorded,
                origin and _path(origin),
                {store: id_ for store, id_ in json.loads(stores).items() if id_ != _LEFT_OUT},
                precedence,
            )
            for path, *signature, state, reason, crash_score, recorded, origin, stores, precedence in rows
        ]

    def entry(self, path: Path) -> Entry | None:
        return next(iter(self._select("path = ?", os.fsencode(path))), None)

    def known(self, paths: list[str]) -> dict[str, tuple[tuple[int, int, int], str]]:
        """(signature, state) of those of some hundred paths that have an entry. Lean, for scans."""
        marks = _marks(paths)
        query = f"SELECT path, size, modified_ns, inode, state FROM deliveries WHERE path IN ({marks})"
        with self._transaction() as connection:
            rows = connection.execute(query, list(map(os.fsencode, paths))).fetchall()
        return {os.fsdecode(row[0]): (row[1:4], row[4]) for row in rows}

    def in_states(self, *states: State, limit: int = -1) -> list[Entry]:
        """The newest first. Not for stored files."""
        return self._select(
            f"state != 'stored' AND state IN ({_marks(states)}) ORDER BY recorded DESC LIMIT ?",
            *states,
            limit,
        )

    def ignored_in(self, folder: str, *, only_outdated: bool) -> Iterator[list[IgnoredFile]]:
        """Yield the ignored files below a folder a page at a time, since there may be very many."""
        query = """SELECT path, reason, recorded, suspicion != :rules FROM deliveries
            WHERE path > :after AND path < :before AND state = 'ignored'
                AND (suspicion != :rules OR NOT :only_outdated)
            ORDER BY path LIMIT 1000"""
        stem = os.fsencode(folder.rstrip("/"))
        # "0" is the character after "/", so these bounds enclose exactly the paths below the folder.
        values = {
            "after": stem + b"/",
            "before": stem + b"0",
            "rules": self._rules,
            "only_outdated": only_outdated,
        }
        while True:
            with self._transaction() as connection:
                rows = connection.execute(query, values).fetchall()
            if not rows:
                return
            yield [
                IgnoredFile(os.fsdecode(path), reason, recorded, bool(is_outdated))
                for path, reason, recorded, is_outdated in rows
            ]
            values["after"] = rows[-1][0]

    def confirm_ignored(self, paths: Iterable[str]) -> None:
        """Record that these files, as they are now, are ignored under the present settings too."""
        update = "UPDATE deliveries SET suspicion = ?, recorded = ? WHERE path = ? AND state = 'ignored'"
        rows = [(self._rules, time.time(), os.fsencode(path)) for path in paths]
        with self._transaction() as connection:
            connection.executemany(update, rows)

    def suspects(self) -> list[Entry]:
        """Return the files that were in hand at a crash, and have not been read since."""
        return self._select("state != 'stored' AND state = ? AND suspicion > 0", State.WAITING)

    def record_suspects(self, crash_scores: Mapping[Path, int]) -> None:
        """Turn the marks that a crash has left into files that wait, all of them or none."""
        rows = [(State.WAITING, score, os.fsencode(path)) for path, score in crash_scores.items()]
        with self._transaction() as connection:
            connection.executemany("UPDATE deliveries SET state = ?, suspicion = ? WHERE path = ?", rows)

    def count(self, state: State) -> int:
        with self._transaction() as connection:
            query = "SELECT count(*) FROM deliveries WHERE state != 'stored' AND state = ?"
            return int(connection.execute(query, (state,)).fetchone()[0])

    def with_data(self) -> Iterator[Entry]:
        """Every file that gave a store something, a page at a time."""
        last = b""
        while page := self._select("path > ? AND stores != '{}' ORDER BY path LIMIT 1000", last):
            yield from page
            last = os.fsencode(page[-1].path)

    def record(self, outcomes: Iterable[Outcome], crash_score: int = 0) -> None:
        with self._transaction() as connection:
            for outcome in outcomes:
                row = (outcome.signature or UNKNOWN)._asdict() | {
                    "path": os.fsencode(outcome.path),
                    "state": outcome.state,
                    "reason": shortened(printable(outcome.reason)),
                    "stores": json.dumps(_stores_of(outcome)),
                    "suspicion": self._rules if outcome.state is State.IGNORED else crash_score,
                    "now": time.time(),
                    "stamp": outcome.precedence if outcome.stores else 0,
                    "born": outcome.born,
                    "witnesses": json.dumps(outcome.own_receipts),
                }
                connection.execute(_RECORD, row)
                _record_stores(connection, outcome)

    def bookmark(self, path: Path, signature: Signature) -> Bookmark | None:
        """None also once one of the bundle's stores has been deleted or restored."""
        query = "SELECT bookmark FROM bundles WHERE path = ? AND size = ? AND modified_ns = ? AND inode = ?"
        with self._transaction() as connection:
            if version_of(connection, self.path) < FIRST_WITH_BUNDLES:  # opened to read, so not converted
                return None
            row = connection.execute(query, (os.fsencode(path), *signature)).fetchone()
        return Bookmark.decode(row[0]) if row else None

    def set_bookmark(
        self, path: Path, signature: Signature, bookmark: Bookmark, members: Iterable[Outcome] = ()
    ) -> None:
        """`members` are those that were committed since the last one."""
        row = os.fsencode(path), *signature, json.dumps(_stores_of(bookmark)), bookmark.encode()
        with self._transaction() as connection:
            connection.execute("INSERT OR REPLACE INTO bundles VALUES (?, ?, ?, ?, ?, ?)", row)
            for outcome in members:
                _record_stores(connection, outcome)

    def earlier_precedence(self, path: Path, signature: Signature, born: int) -> int:
        """The stamp under which an earlier state of this very file was stored, or 0."""
        query = "SELECT stamped FROM deliveries WHERE path = ? AND inode = ? AND ? BETWEEN 1 AND born"
        with self._transaction() as connection:
            row = connection.execute(query, (os.fsencode(path), signature.inode, born)).fetchone()
        return row[0] if row else 0

    def moved(self, path: Path, destination: Path, signature: Signature, origin: Path | None) -> None:
        with self._transaction() as connection:
            connection.execute(
                "UPDATE OR REPLACE deliveries SET path = ?, size = ?, modified_ns = ?, inode = ?, origin = ? "
                "WHERE path = ?",
                (os.fsencode(destination), *signature, origin and os.fsencode(origin), os.fsencode(path)),
            )
            connection.execute(
                "UPDATE OR REPLACE bundles SET path = ?, size = ?, modified_ns = ?, inode = ? WHERE path = ?",
                (os.fsencode(destination), *signature, os.fsencode(path)),
            )

    def forget(self, paths: Iterable[Path]) -> None:
        """A bundle that is still there keeps its bookmark."""
        rows = [(os.fsencode(path),) for path in paths]
        gone = [row for row in rows if signature_of(_path(row[0])) is None]
        with self._transaction() as connection:
            connection.executemany("DELETE FROM deliveries WHERE path = ?", rows)
            connection.executemany("DELETE FROM bundles WHERE path = ?", gone)

    def stores(self) -> list[tuple[str, str, Receipt | None]]:
        """(name, id, the newest field that we put there)"""
        with self._transaction() as connection:
            rows = connection.execute(
                "SELECT name, id, witness FROM stores WHERE id != ?", [_LEFT_OUT]
            ).fetchall()
        return [(name, id_, receipt and Receipt(*json.loads(receipt))) for name, id_, receipt in rows]

    def doubt(self, name: str, id_: str, stands: Callable[[Receipt], bool], reason: str) -> int:
        """Have a store's files read again, but for those whose own witnesses stand. Returns how many."""
        page = """SELECT path, witnesses FROM deliveries WHERE path > ? AND instr(stores, ?)
            ORDER BY path LIMIT 1000"""
        mark = f"UPDATE deliveries SET state = ?, reason = ? WHERE path = ? AND state IN ({_marks(_AT_REST)})"
        last, count = b"", 0
        self._doubt_bookmarks(name, id_, stands)
        while True:
            with self._transaction() as connection:
                rows = connection.execute(page, (last, _mention(name, id_))).fetchall()
            receipts = {path: json.loads(text).get(name) for path, text in rows}
            doubted = [
                path for path, receipt in receipts.items() if not (receipt and stands(Receipt(*receipt)))
            ]
            with self._transaction() as connection:
                changes = [(State.UNREADABLE, reason, path, *_AT_REST) for path in doubted]
                count += connection.executemany(mark, changes).rowcount
                if not rows:
                    connection.execute(
                        "UPDATE stores SET witness = NULL WHERE name = ? AND id = ?", (name, id_)
                    )
                    return count
            last = rows[-1][0]

    def _doubt_bookmarks(self, name: str, id_: str, stands: Callable[[Receipt], bool]) -> None:
        query = "SELECT path, bookmark FROM bundles WHERE instr(stores, ?)"
        with self._transaction() as connection:
            rows = connection.execute(query, [_mention(name, id_)]).fetchall()
        receipts = {path: Bookmark.decode(text).receipts.get(name) for path, text in rows}
        doubted = [(path,) for path, receipt in receipts.items() if not (receipt and stands(receipt))]
        with self._transaction() as connection:
            connection.executemany("DELETE FROM bundles WHERE path = ?", doubted)

    def forget_left_out(self, selected: Collection[str]) -> None:
        """Forget the files that have data for a product which was not selected then, and is now."""
        with self._transaction() as connection:
            rows = connection.execute("SELECT name FROM stores WHERE id = ?", [_LEFT_OUT]).fetchall()
        for name in {name for (name,) in rows}.intersection(selected):
            self.forget_store(name, _LEFT_OUT)

    def forget_store(self, name: str, id_: str) -> None:
        with self._transaction() as connection:
            for table in ("deliveries", "bundles"):
                connection.execute(f"DELETE FROM {table} WHERE instr(stores, ?)", [_mention(name, id_)])
            connection.execute("DELETE FROM stores WHERE name = ? AND id = ?", (name, id_))


def _stores_of(source: Outcome | Bookmark) -> dict[str, str]:
    return dict.fromkeys(source.left_out, _LEFT_OUT) | source.stores


def _record_stores(connection: sqlite3.Connection, outcome: Outcome) -> None:
    for store, id_ in _stores_of(outcome).items():
        receipt = outcome.receipts.get(store)
        connection.execute(_RECORD_STORE, (store, id_, receipt and json.dumps(receipt)))


def _marks(values: Collection[object]) -> str:
    return ",".join("?" * len(values))


def _mention(name: str, id_: str) -> str:
    return json.dumps({name: id_})[1:-1]


def _path(raw: bytes) -> Path:
    return Path(os.fsdecode(raw))
