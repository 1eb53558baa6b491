"""Create a store, or rebuild one whose indices have to move.

The name of a shard is made of its indices. So if an axis gains an earlier start, a finer step or a lead in
between, the shards need other names. A complete sibling of the store is then built in the staging folder. Its
tables are written anew, and its shards are hard links to the old ones. The sibling is then swapped in whole.
"""

import itertools
import logging
import time
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from jma_ingest import times
from jma_ingest.backends import Storage
from jma_ingest.commit.event_log import EventLog
from jma_ingest.commit.events import Event, EventKind, reset
from jma_ingest.commit.transaction import Transaction
from jma_ingest.commit.workspace import Workspace
from jma_ingest.errors import ForeignStoreError, StorageError
from jma_ingest.stores.layout.base import AnyLayout, Layout
from jma_ingest.stores.layout.files import MOVED, is_foreign, read_layout
from jma_ingest.stores.layout.gridded import GriddedLayout
from jma_ingest.stores.names import main_store_of
from jma_ingest.stores.reading.listing import stored_slots
from jma_ingest.stores.writing.description import describing_files
from jma_ingest.stores.writing.editor import Editor
from jma_ingest.stores.writing.growth import with_headroom
from jma_ingest.zarr_io.array import Array
from jma_ingest.zarr_io.metadata import folder_of
from jma_ingest.zarr_io.table import Table, chunk_indices

log = logging.getLogger(__name__)


def make_room(
    transaction: Transaction, store: str, stored: Layout | None, layout: AnyLayout
) -> Editor[AnyLayout]:
    """Return an editor of a store under a new layout. First create the store or move its axis, if need be."""
    if stored is None or layout.moves_indices_of(stored):
        if stored:
            layout = with_headroom(stored, layout)
        rebuild(transaction.workspace, store, stored, layout)
        stored = layout
    return Editor(transaction, store, layout, stored)


def rebuild(workspace: Workspace, store: str, stored: Layout | None, layout: Layout) -> None:
    """Create a store with a layout, or move the `stored` one's data to the indices that the layout gives it.

    The store must be locked. Each value keeps its time, its lead and its other labels.
    """
    storage = workspace.storage
    folder = folder_of(store)
    if stored is None and is_foreign(storage, folder):  # Creating the store would delete what is there.
        raise ForeignStoreError(f"{storage.location}/{folder}")
    sibling = workspace.new_key()
    try:
        _build_sibling(storage, folder, sibling, stored, layout)
    except BaseException:
        with suppress(StorageError):
            storage.remove_folder(sibling)
        raise
    with Transaction(workspace) as transaction:
        if event := _event_of_rebuild(storage, store, stored, layout):
            transaction.announce(event)
        transaction.install(sibling, store)
    if read_layout(storage, folder) != layout:
        raise StorageError(f"{storage.location}/{folder}: its staged files vanished while it was being made")
    if stored:
        log.warning(
            "%s: its axis has moved, and now starts at %s; datasets that were open give other times' values "
            "until they are opened again",
            folder,
            times.iso(layout.time.start),
        )


def _event_of_rebuild(storage: Storage, store: str, stored: Layout | None, layout: Layout) -> Event | None:
    """Return the event that tells of a move, or of a store that takes the place of a deleted one.

    A `_latest` view has no log, so the move of its axis goes into that of its main store.
    """
    is_view = store != main_store_of(store)
    if stored and (layout.is_main_store or is_view):
        return Event(EventKind.MOVED, main_store_of(store), layout.time.start, {"folder": folder_of(store)})
    if layout.is_main_store and EventLog(storage, store).exists():
        return reset(store, "the store was deleted, and has been made again")
    return None


def _build_sibling(
    storage: Storage, folder: str, sibling: str, stored: Layout | None, layout: Layout
) -> None:
    """Fill the folder `sibling` with a durable copy of the store in `folder`, under the new layout."""
    written = []
    for key, content in _sibling_files(storage, folder, sibling, stored, layout):
        storage.write(key, [content])
        written.append(key)
    if isinstance(stored, GriddedLayout) and isinstance(layout, GriddedLayout):
        for slot in stored_slots(storage, folder, stored):
            storage.link(f"{folder}/{stored.shard_key(slot)}", f"{sibling}/{layout.shard_key(slot)}")
    storage.sync(written)  # This also syncs every array's folder, which is where the links are.


def _sibling_files(
    storage: Storage, folder: str, sibling: str, stored: Layout | None, layout: Layout
) -> Iterator[tuple[str, bytes]]:
    """Yield the key and the content of each of the sibling's files, apart from its shards."""
    for _, key, content in describing_files(None, layout):
        yield f"{sibling}/{key}", content
    if stored:
        yield f"{sibling}/{MOVED}", times.iso(time.time()).encode()
        yield from _moved_tables(storage, folder, sibling, stored, layout)


def _moved_tables(
    storage: Storage, folder: str, sibling: str, stored: Layout, layout: Layout
) -> Iterator[tuple[str, bytes]]:
    """Yield the key and the content of each chunk of the sibling's tables."""
    destinations = layout.new_indices(stored)
    arrays = layout.arrays()
    for array in stored.arrays().values():
        if array.role == "table":
            positions = [
                destinations.get(dimension, np.arange(size))
                for dimension, size in zip(array.dimensions, array.shape, strict=True)
            ]
            target = Table(storage, sibling, arrays[array.name])
            yield from _move_table(Table(storage, folder, array), array, target, positions)


def _move_table(
    source: Table, array: Array, target: Table, positions: list[np.ndarray]
) -> Iterator[tuple[str, bytes]]:
    """Copy a table's entries to their new indices, and yield the key and the content of each new chunk.

    `positions` gives, for each dimension, the new index of every old one. The entries of one old chunk may
    land in several new chunks.
    """
    for chunk in chunk_indices(array):
        values = source.load(chunk)
        if values is None:
            continue
        # Along each dimension, find the new chunk of each of this chunk's entries, and its offset there.
        chunk_numbers, offsets = [], []
        for new_indices, number, size in zip(positions, chunk, array.chunks, strict=True):
            moved = new_indices[number * size : (number + 1) * size]
            chunk_numbers.append(moved // size)
            offsets.append(moved % size)
        # Times keep their order, so the new chunks of earlier times are complete and can leave memory.
        yield from target.take_changes(before=chunk_numbers[0][0])
        for new_chunk in itertools.product(*(np.unique(along).tolist() for along in chunk_numbers)):
            taken = [
                np.flatnonzero(along == number)
                for along, number in zip(chunk_numbers, new_chunk, strict=True)
            ]
            places = [along[entries] for along, entries in zip(offsets, taken, strict=True)]
            target.edit(new_chunk)[np.ix_(*places)] = values[np.ix_(*taken)]
    yield from target.take_changes()
