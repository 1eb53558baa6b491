"""The ledger remembers which stores each file went into, so that a store's files can be read again.

The entry of each file and bundle names its stores, as a JSON object of their ids by their names. A store's
files are found by searching that text. A product that was not selected is listed too, with an empty id, so
that its files can be found once it is selected.
"""

import json
import sqlite3
from collections.abc import Callable, Collection
from typing import NamedTuple

from jma_ingest.pipeline.ledger.bookmark import Bookmark
from jma_ingest.pipeline.ledger.database import Database, placeholders
from jma_ingest.pipeline.outcome import SETTLED, Outcome, State
from jma_ingest.stores.writing.receipt import Receipt

_RECORD_STORE = """
    INSERT INTO stores VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET witness = ?3 WHERE ?3 IS NOT NULL
"""
_AT_REST = (*SETTLED, State.IGNORED, State.PRUNED)  # A tar or bundle may have data in any of these states.
_LEFT_OUT = ""  # This takes the place of a store's id for a product that was not selected.


class KnownStore(NamedTuple):
    name: str
    id: str
    receipt: Receipt | None
    """The receipt names the newest field that we put into the store."""


class StoreRecords(Database):
    """`Ledger` inherits its methods for whole stores from this class."""

    def stores(self) -> list[KnownStore]:
        """Return the stores that recorded files went into."""
        query = "SELECT name, id, witness FROM stores WHERE id != ?"
        with self._transaction() as connection:
            rows = connection.execute(query, [_LEFT_OUT]).fetchall()
        return [
            KnownStore(name, id_, Receipt(*json.loads(receipt)) if receipt else None)
            for name, id_, receipt in rows
        ]

    def mark_for_rereading(self, name: str, id_: str, stands: Callable[[Receipt], bool], reason: str) -> int:
        """Have a store's files read again, except those whose own receipts stand, and return how many."""
        page = """SELECT path, witnesses FROM deliveries WHERE path > ? AND instr(stores, ?)
            ORDER BY path LIMIT 1000"""
        at_rest = placeholders(_AT_REST)
        mark = f"UPDATE deliveries SET state = ?, reason = ? WHERE path = ? AND state IN ({at_rest})"
        self._doubt_bookmarks(name, id_, stands)
        last_path = b""
        count = 0
        while True:
            with self._transaction() as connection:
                rows = connection.execute(page, (last_path, _mention(name, id_))).fetchall()
            changes = []
            for path, receipts in rows:
                receipt = json.loads(receipts).get(name)
                if not (receipt and stands(Receipt(*receipt))):
                    changes.append((State.UNREADABLE, reason, path, *_AT_REST))
            with self._transaction() as connection:
                count += connection.executemany(mark, changes).rowcount
                if not rows:
                    connection.execute(
                        "UPDATE stores SET witness = NULL WHERE name = ? AND id = ?", (name, id_)
                    )
                    return count
            last_path = rows[-1][0]

    def _doubt_bookmarks(self, name: str, id_: str, stands: Callable[[Receipt], bool]) -> None:
        """Remove the bookmarks of a store's bundles, except those whose receipts stand."""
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
        """Forget a store, and every file and bundle that has data for it."""
        with self._transaction() as connection:
            for table in ("deliveries", "bundles"):
                connection.execute(f"DELETE FROM {table} WHERE instr(stores, ?)", [_mention(name, id_)])
            connection.execute("DELETE FROM stores WHERE name = ? AND id = ?", (name, id_))


def record_stores(connection: sqlite3.Connection, outcome: Outcome) -> None:
    """Remember a file's stores, each with the receipt of the file's commit if it has one."""
    for store, id_ in _stores_of(outcome).items():
        receipt = outcome.receipts.get(store)
        connection.execute(_RECORD_STORE, (store, id_, json.dumps(receipt) if receipt else None))


def encode_stores(source: Outcome | Bookmark) -> str:
    """Return the text of the `stores` column for a file or a bundle."""
    return json.dumps(_stores_of(source))


def decode_stores(text: str) -> dict[str, str]:
    """Return the ids of the stores in a `stores` column, without the products that were not selected."""
    return {store: id_ for store, id_ in json.loads(text).items() if id_ != _LEFT_OUT}


def _stores_of(source: Outcome | Bookmark) -> dict[str, str]:
    return dict.fromkeys(source.left_out, _LEFT_OUT) | source.stores


def _mention(name: str, id_: str) -> str:
    """Return the text by which a `stores` column mentions a store."""
    return json.dumps({name: id_}).removeprefix("{").removesuffix("}")
