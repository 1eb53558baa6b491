"""The ledger keeps a bookmark for each bundle."""

import os
from collections.abc import Iterable
from pathlib import Path

from jma_ingest.formats.delivery import Signature
from jma_ingest.pipeline.ledger.bookmark import Bookmark
from jma_ingest.pipeline.ledger.database import FIRST_WITH_BUNDLES, Database, version_of
from jma_ingest.pipeline.ledger.stores import encode_stores, record_stores
from jma_ingest.pipeline.outcome import Outcome


class BundleRecords(Database):
    """`Ledger` inherits its methods for bookmarks from this class."""

    def bookmark(self, path: Path, signature: Signature) -> Bookmark | None:
        """Return the bookmark of this version of a bundle, or None if it has none.

        A bundle loses its bookmark when one of its stores is deleted or restored.
        """
        query = "SELECT bookmark FROM bundles WHERE path = ? AND size = ? AND modified_ns = ? AND inode = ?"
        with self._transaction() as connection:
            # An old ledger that was opened only for reading has not been converted.
            if version_of(connection, self.path) < FIRST_WITH_BUNDLES:
                return None
            row = connection.execute(query, (os.fsencode(path), *signature)).fetchone()
        return Bookmark.decode(row[0]) if row else None

    def set_bookmark(
        self, path: Path, signature: Signature, bookmark: Bookmark, members: Iterable[Outcome] = ()
    ) -> None:
        """Save a bundle's bookmark. `members` are those that were committed since it was last saved."""
        row = os.fsencode(path), *signature, encode_stores(bookmark), bookmark.encode()
        with self._transaction() as connection:
            connection.execute("INSERT OR REPLACE INTO bundles VALUES (?, ?, ?, ?, ?, ?)", row)
            for outcome in members:
                record_stores(connection, outcome)
