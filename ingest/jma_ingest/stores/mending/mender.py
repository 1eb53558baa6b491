"""Every kind of store is mended with the help of a `Mender`.

A store is worked through one stretch of times after another. The long reading of a stretch happens without a
lock, and only the mending holds one, so that a running daemon never waits long.
"""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial

from jma_ingest.commit.transaction import Transaction
from jma_ingest.commit.workspace import Workspace
from jma_ingest.errors import StoreError
from jma_ingest.stores.layout.base import AnyLayout, Layout, Slot
from jma_ingest.stores.layout.gridded import GriddedLayout
from jma_ingest.stores.mending.events import announce_mended
from jma_ingest.stores.mending.faults import Reporter, Stretch
from jma_ingest.stores.mending.shards import examine_shard
from jma_ingest.stores.reading.consistent import NO_SPAN, read_consistently
from jma_ingest.stores.reading.listing import stored_slots
from jma_ingest.stores.reading.reader import AnyReader, StoreReader, open_reader_of_kind
from jma_ingest.stores.writing.editor import Editor
from jma_ingest.tasks import Progress, no_progress
from jma_ingest.zarr_io.metadata import folder_of


@dataclass
class Mender:
    """A mender hands out the stretches and editors that mending needs, and counts what it has checked."""

    workspace: Workspace
    pool: Executor
    report: Reporter
    progress: Progress = no_progress
    reads_whole: bool = True
    """If this is true, every byte of a shard is checked. Otherwise only its trailer is."""
    shards: int = 0
    """The mender counts here the shards that it has checked."""
    cleared: set[str] = field(default_factory=set)
    """These stores have a series in which blocks must be built again."""

    def open(self, store: str, layout_type: type[AnyLayout]) -> StoreReader[AnyLayout]:
        """Return a reader of a store that is known to exist, or raise StoreError if it is gone."""
        reader = open_reader_of_kind(self.workspace.storage, store, layout_type)
        if reader is None:
            raise StoreError(f"{folder_of(store)} was deleted meanwhile")
        return reader

    @contextmanager
    def editing(
        self, store: str, layout_type: type[AnyLayout], lock: str | None = None
    ) -> Iterator[Editor[AnyLayout]]:
        """Lock a store, or the one named by `lock`, and commit the changes that are made to its editor."""
        with self.workspace.locked([lock or store]), Transaction(self.workspace) as transaction:
            editor = Editor(transaction, store, self.open(store, layout_type).layout)
            yield editor
            if editor.layout.is_main_store:
                announce_mended(editor)
            transaction.commit()

    def stretches(self, store: str, length: int) -> Iterator[Stretch]:
        """Yield a store's time axis in stretches of `length` positions, each with its shards checked."""
        reader, slots = read_consistently(self.open(store, Layout), NO_SPAN, _with_listing)
        axis = reader.layout.time
        slots_by_stretch: dict[int, list[Slot]] = {}
        for slot in slots:
            slots_by_stretch.setdefault(axis.position(slot.time) // length, []).append(slot)
        with self.progress(reader.folder, len(slots)) as advance:
            for number, first in enumerate(range(axis.start, axis.last + 1, length * axis.step)):
                listed = slots_by_stretch.pop(number, [])
                last = first + length * axis.step - 1
                if not reader.layout.is_pruned(last):
                    yield Stretch(
                        (first, last), listed, self._suspects(store, listed), self.pool, self.report
                    )
                self.shards += len(listed)
                advance(len(listed))

    def _suspects(self, store: str, slots: list[Slot]) -> set[Slot]:
        """Return the slots whose shards seem to be damaged."""
        if not (slots and self.reads_whole):
            return set()
        findings = self.pool.map(partial(examine_shard, self.open(store, GriddedLayout), whole=True), slots)
        return {slot for slot, finding in zip(slots, findings, strict=True) if isinstance(finding, str)}


def _with_listing(reader: AnyReader) -> tuple[AnyReader, list[Slot]]:
    return reader, stored_slots(reader.storage, reader.folder, reader.layout)
