"""The ledger records what became of each file, in SQLite.

Deleting it changes no stored value, and only has the files read again. There is one catch: if a file is
rewritten in place with an older date before it has been read again, nothing shows that, so the rewrite loses.

This module has the entries for single files. `Ledger` inherits its other jobs: `bundles.py` keeps the
bookmarks of bundles, and `stores.py` remembers the stores that the files went into.
"""

import hashlib
import json
import os
import time
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from jma_config.settings import Settings
from jma_ingest.backends import Storage
from jma_ingest.formats.delivery import UNKNOWN, Signature, signature_of
from jma_ingest.pipeline.ledger.bundles import BundleRecords
from jma_ingest.pipeline.ledger.database import placeholders
from jma_ingest.pipeline.ledger.stores import StoreRecords, decode_stores, encode_stores, record_stores
from jma_ingest.pipeline.outcome import Outcome, State
from jma_ingest.text import printable, shortened
from jma_ingest.version import release

# `stamped` is the precedence that the file's data has in the stores. It and `born` outlast later attempts.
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
_ENTRY_COLUMNS = "path, size, modified_ns, inode, state, reason, suspicion, recorded, origin, stores, stamped"


class Entry(NamedTuple):
    """An entry is what the ledger knows of one file."""

    path: Path
    signature: Signature
    state: State
    reason: str
    crash_score: int
    recorded: float
    origin: Path | None
    """A file in quarantine or in the archive was moved there from this path."""
    stores: dict[str, str]
    precedence: int


class IgnoredFile(NamedTuple):
    path: str
    reason: str
    recorded: float
    is_outdated: bool
    """The verdict is outdated if the file was judged under other settings, or by another release."""


def state_folder(settings: Settings, storage: Storage) -> Path:
    """Return the ledger's folder. Unless it is set, it is in the stores' folder, or for a bucket at home."""
    if settings.state:
        return settings.state
    if storage.is_local:
        return Path(storage.location, ".state")
    home = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state")
    return home / "jma-ingest" / hashlib.sha256(storage.location.encode()).hexdigest()[:16]


class Ledger(BundleRecords, StoreRecords):
    """A ledger serves one folder of stores. Threads may share it."""

    def __init__(self, folder: Path, *, read_only: bool = False, settings: Settings | None = None) -> None:
        """Open the ledger in a folder. The files that it records were judged under `settings`."""
        super().__init__(folder / "ledger.sqlite", read_only=read_only)
        self._settings = settings

    @cached_property
    def _rules(self) -> int:
        """Return a digest of all that decides whether a file is ignored. Earlier releases recorded 0."""
        if self._settings is None:
            return 0
        rules = [release(), self._settings.model_dump(include={"catalog", "select"})]
        text = json.dumps(
            rules, default=lambda value: sorted(value) if isinstance(value, frozenset) else str(value)
        )
        return int.from_bytes(hashlib.sha256(text.encode()).digest()[:7])

    def _select(self, condition: str, *values: Any) -> list[Entry]:
        query = f"SELECT {_ENTRY_COLUMNS} FROM deliveries WHERE {condition}"
        with self._transaction() as connection:
            rows = connection.execute(query, values).fetchall()
        return [_entry(row) for row in rows]

    def entry(self, path: Path) -> Entry | None:
        return next(iter(self._select("path = ?", os.fsencode(path))), None)

    def known(self, paths: list[str]) -> dict[str, tuple[tuple[int, int, int], str]]:
        """Return the signature and the state of each path that has an entry, for some hundred paths at once.

        Scans call this for every file in an inbox, so it returns plain tuples and builds no `Entry`.
        """
        marks = placeholders(paths)
        query = f"SELECT path, size, modified_ns, inode, state FROM deliveries WHERE path IN ({marks})"
        with self._transaction() as connection:
            rows = connection.execute(query, list(map(os.fsencode, paths))).fetchall()
        return {
            os.fsdecode(path): ((size, modified_ns, inode), state)
            for path, size, modified_ns, inode, state in rows
        }

    def in_states(self, *states: State, limit: int = -1) -> list[Entry]:
        """Return the entries in these states, newest first. Stored files cannot be listed in this way."""
        condition = f"state != 'stored' AND state IN ({placeholders(states)}) ORDER BY recorded DESC LIMIT ?"
        return self._select(condition, *states, limit)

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
        """Turn the READING entries that a crash has left into WAITING ones, all of them or none."""
        rows = [(State.WAITING, score, os.fsencode(path)) for path, score in crash_scores.items()]
        with self._transaction() as connection:
            connection.executemany("UPDATE deliveries SET state = ?, suspicion = ? WHERE path = ?", rows)

    def count(self, state: State) -> int:
        """Return how many files are in a state. Stored files cannot be counted in this way."""
        with self._transaction() as connection:
            query = "SELECT count(*) FROM deliveries WHERE state != 'stored' AND state = ?"
            return int(connection.execute(query, (state,)).fetchone()[0])

    def with_data(self) -> Iterator[Entry]:
        """Yield the entry of every file that gave a store something, reading a page at a time."""
        last = b""
        while page := self._select("path > ? AND stores != '{}' ORDER BY path LIMIT 1000", last):
            yield from page
            last = os.fsencode(page[-1].path)

    def record(self, outcomes: Iterable[Outcome], crash_score: int = 0) -> None:
        """Write or replace the entry of each file, all in one transaction."""
        with self._transaction() as connection:
            for outcome in outcomes:
                row = (outcome.signature or UNKNOWN)._asdict() | {
                    "path": os.fsencode(outcome.path),
                    "state": outcome.state,
                    "reason": shortened(printable(outcome.reason)),
                    "stores": encode_stores(outcome),
                    "suspicion": self._rules if outcome.state is State.IGNORED else crash_score,
                    "now": time.time(),
                    "stamp": outcome.precedence if outcome.stores else 0,
                    "born": outcome.born,
                    "witnesses": json.dumps(outcome.file_receipts),
                }
                connection.execute(_RECORD, row)
                record_stores(connection, outcome)

    def earlier_precedence(self, path: Path, signature: Signature, born: int) -> int:
        """Return the precedence under which an earlier state of this very file was stored, or 0."""
        query = "SELECT stamped FROM deliveries WHERE path = ? AND inode = ? AND ? BETWEEN 1 AND born"
        with self._transaction() as connection:
            row = connection.execute(query, (os.fsencode(path), signature.inode, born)).fetchone()
        return row[0] if row else 0

    def record_move(self, path: Path, destination: Path, signature: Signature, origin: Path | None) -> None:
        """Have a file's entry and bookmark follow it to `destination`, and note where it came from."""
        raw_origin = os.fsencode(origin) if origin else None
        with self._transaction() as connection:
            connection.execute(
                "UPDATE OR REPLACE deliveries SET path = ?, size = ?, modified_ns = ?, inode = ?, origin = ? "
                "WHERE path = ?",
                (os.fsencode(destination), *signature, raw_origin, os.fsencode(path)),
            )
            connection.execute(
                "UPDATE OR REPLACE bundles SET path = ?, size = ?, modified_ns = ?, inode = ? WHERE path = ?",
                (os.fsencode(destination), *signature, os.fsencode(path)),
            )

    def forget(self, paths: Iterable[Path]) -> None:
        """Remove the entries of these files. A bundle that is still there keeps its bookmark."""
        rows = [(os.fsencode(path),) for path in paths]
        gone = [row for row in rows if signature_of(_path(row[0])) is None]
        with self._transaction() as connection:
            connection.executemany("DELETE FROM deliveries WHERE path = ?", rows)
            connection.executemany("DELETE FROM bundles WHERE path = ?", gone)


def _entry(row: tuple[Any, ...]) -> Entry:
    path, size, modified_ns, inode, state, reason, suspicion, recorded, origin, stores, precedence = row
    return Entry(
        _path(path),
        Signature(size, modified_ns, inode),
        State(state),
        shortened(reason),  # Earlier releases recorded reasons of any length.
        0 if state == State.IGNORED else suspicion,
        recorded,
        _path(origin) if origin else None,
        decode_stores(stores),
        precedence,
    )


def _path(raw: bytes) -> Path:
    return Path(os.fsdecode(raw))
