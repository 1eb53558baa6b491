"""The deliveries that still exist, with what the ledger knows of how they were stored."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from jma_config.settings import Settings
from jma_ingest.formats.names import FileName, oldest_first, parse_name
from jma_ingest.formats.unwrap import signature_of
from jma_ingest.pipeline.bookmark import Bookmark
from jma_ingest.pipeline.ledger import Ledger
from jma_ingest.pipeline.load import find_files
from jma_ingest.pipeline.precedence import LOWEST_STAMP, arrival_of, dating_of
from jma_ingest.storage import Storage
from jma_ingest.store.history import is_far_ahead
from jma_ingest.store.series import store_names
from jma_ingest.store.update import Dating


class Original(NamedTuple):
    """A delivery or bundle that still exists."""

    path: Path
    dating: Dating
    stores: Collection[str]
    recorded: float | None = None
    """When the ledger recorded it, if it is in the ledger."""
    bookmark: Bookmark | None = None
    """Which members of a bundle were stored, if that is known."""
    was_followed: bool = False
    """The ledger has a file of the same name and stamp that was loaded later, and so won."""

    @property
    def in_ledger(self) -> bool:
        return self.recorded is not None

    @property
    def arrival(self) -> int:
        """Of a bundle, when it arrived. The ledger keeps that in the place of a stamp."""
        return self.dating.stamp if self.in_ledger else arrival_of(self.path)


def originals_in(ledger: Ledger) -> list[Original]:
    """Return the files that gave a store something, and that are still as the ledger saw them."""
    originals = []
    shared: dict[frozenset[str], frozenset[str]] = {}  # One set of names serves thousands of files.
    last_recorded: dict[tuple[FileName | None, int], float] = {}
    for entry in ledger.with_data():
        namesakes = parse_name(entry.path.name), entry.stamp
        last_recorded[namesakes] = max(entry.recorded, last_recorded.get(namesakes, 0))
        if signature_of(entry.path) == entry.signature:
            stamp = (
                LOWEST_STAMP if is_far_ahead(entry.stamp) else entry.stamp
            )  # Any correction has beaten it.
            stores = shared.setdefault(frozenset(entry.stores), frozenset(entry.stores))
            bookmark = ledger.bookmark(entry.path, entry.signature)
            dating = Dating(stamp, entry.signature.modified_ns)
            originals.append(Original(entry.path, dating, stores, entry.recorded, bookmark))
    for number, original in enumerate(originals):
        last = last_recorded.get((parse_name(original.path.name), original.dating.stamp), 0)
        if last > (original.recorded or 0):
            originals[number] = original._replace(was_followed=True)
    return originals


def find_originals(
    settings: Settings, storage: Storage, ledger: Ledger, more: Sequence[Path]
) -> list[Original]:
    """Look in the ledger, the inboxes, the archive and `more`. Files of one time come as they were loaded."""
    originals = {str(original.path): original for original in originals_in(ledger)}
    folders = [folder for folder in (*settings.inboxes, settings.archive) if folder and folder.is_dir()]
    stores = store_names(storage)
    for file in find_files([*folders, *more], may_be_empty=True):
        if file not in originals and (signature := signature_of(file)):
            originals[file] = Original(Path(file), dating_of(Path(file), signature), stores)
    in_order = sorted(
        originals, key=lambda file: (oldest_first(file)[0], originals[file].recorded or 0, file)
    )
    return [originals[file] for file in in_order]
