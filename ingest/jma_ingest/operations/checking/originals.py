"""Find the deliveries that still exist, with what the ledger knows of how they were stored."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from jma_config.settings import Settings
from jma_ingest.backends import Storage
from jma_ingest.formats.delivery import Signature, signature_of
from jma_ingest.formats.names import oldest_first
from jma_ingest.pipeline.ledger.bookmark import Bookmark
from jma_ingest.pipeline.ledger.ledger import Ledger
from jma_ingest.pipeline.load import find_files
from jma_ingest.pipeline.precedence import LOWEST_PRECEDENCE, arrival_of, ranked, ranking_of
from jma_ingest.stores.corrections.history import is_far_ahead
from jma_ingest.stores.reading.listing import store_names
from jma_ingest.stores.writing.update import Ranking


class Original(NamedTuple):
    """An original is a delivery or bundle that still exists."""

    path: Path
    stores: Collection[str]
    precedence: int | None = None
    """The ledger gives a delivery's precedence, or a bundle's arrival. It is None if there is no entry."""
    recorded: float = 0
    """The ledger recorded the file at this time."""
    bookmark: Bookmark | None = None
    """A bundle's bookmark, if it has one, says which of its members were stored."""

    @property
    def in_ledger(self) -> bool:
        return self.precedence is not None

    def ranking(self, signature: Signature) -> Ranking:
        """Return how a delivery ranks: as it did when it was stored, if the ledger knows that."""
        if self.precedence is None:
            return ranking_of(self.path, signature)
        if is_far_ahead(self.precedence):  # Any correction has beaten it.
            return ranked(self.path, LOWEST_PRECEDENCE, signature.modified_ns)
        return ranked(self.path, self.precedence, signature.modified_ns)

    def arrival(self) -> int:
        """Return when a bundle arrived."""
        return arrival_of(self.path) if self.precedence is None else self.precedence


def originals_in(ledger: Ledger) -> list[Original]:
    """Return the files that gave a store something, and that are still as the ledger saw them."""
    shared: dict[frozenset[str], frozenset[str]] = {}  # One set of names serves thousands of files.
    originals = []
    for entry in ledger.with_data():
        if signature_of(entry.path) == entry.signature:
            stores = frozenset(entry.stores)
            stores = shared.setdefault(stores, stores)
            bookmark = ledger.bookmark(entry.path, entry.signature)
            originals.append(Original(entry.path, stores, entry.precedence, entry.recorded, bookmark))
    return originals


def find_originals(
    settings: Settings, storage: Storage, ledger: Ledger, more: Sequence[Path]
) -> list[Original]:
    """Return the deliveries in the ledger, the inboxes, the archive and `more`, oldest first.

    Files of the same time come in the order in which they were loaded.
    """
    originals = {str(original.path): original for original in originals_in(ledger)}
    folders = [folder for folder in (*settings.inboxes, settings.archive) if folder and folder.is_dir()]
    stores = store_names(storage)
    for file in find_files([*folders, *more], may_be_empty=True):
        if file not in originals and signature_of(file):
            originals[file] = Original(Path(file), stores)
    in_order = sorted(originals, key=lambda file: (oldest_first(file)[0], originals[file].recorded, file))
    return [originals[file] for file in in_order]
