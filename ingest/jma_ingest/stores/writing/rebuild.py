"""Creating a store, or moving its indices: build a hard-linked sibling, then swap it in."""

import itertools
import logging
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np

from jma_ingest import times
from jma_ingest.backends import Storage
from jma_ingest.commit.transaction import Transaction
from jma_ingest.commit.workspace import Workspace
from jma_ingest.errors import StorageError
from jma_ingest.stores.layout.base import AnyLayout, Layout
from jma_ingest.stores.layout.files import MOVED, read_layout
from jma_ingest.stores.layout.gridded import GriddedLayout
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
    """Return an editor of a store under a new layout, first creating the store or moving its axis if need be."""
    if stored is None or layout.moves_indices_of(stored):
        layout = with_headroom(stored, layout) if stored else layout
        rebuild(transaction.workspace, store, stored, layout)
        stored = layout
    return Editor(transaction, store, layout, stored)


def rebuild(workspace: Workspace, store: str, stored: Layout | None, layout: Layout) -> None:
    """The store must be locked. Its content stays the same, label for label."""
    storage, folder, sibling = workspace.storage, folder_of(store), workspace.new_key()
    files = ((f"{sibling}/{key}", content) for _, key, content in describing_files(None, layout))
    moved: Iterable[tuple[str, bytes]] = ()
    if stored:
        note = f"{sibling}/{MOVED}", times.iso(time.time()).encode()
        moved = itertools.chain([note], _moved_tables(storage, folder, sibling, stored, layout))
    try:
        written = []
        for key, content in itertools.chain(files, moved):
            storage.write(key, [content])
            written.append(key)
        if isinstance(stored, GriddedLayout) and isinstance(layout, GriddedLayout):
            for slot in stored_slots(storage, folder, stored):
                storage.link(f"{folder}/{stored.shard_key(slot)}", f"{sibling}/{layout.shard_key(slot)}")
        storage.sync(written)  # and with them every array's folder, where the links are
    except BaseException:
        with suppress(StorageError):
            storage.remove_folder(sibling)
        raise
    workspace.install(sibling, store)
    if read_layout(storage, folder) != layout:
        raise StorageError(f"{storage.location}/{folder}: its staged files vanished while it was being made")
    if stored:
        log.warning(
            "%s: its axis has moved, and now starts at %s; datasets that were open give other times' values "
            "until they are opened again",
            folder,
            times.iso(layout.time.start),
        )


def _moved_tables(
    storage: Storage, folder: str, sibling: str, stored: Layout, layout: Layout
) -> Iterator[tuple[str, bytes]]:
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
    """`positions` gives, for each dimension, the new index of every old one."""
    for chunk in chunk_indices(array):
        if (values := source.load(chunk)) is None:
            continue
        moved = [
            new[at * size :][:size] for new, at, size in zip(positions, chunk, array.chunks, strict=True)
        ]
        homes, insides = zip(*map(np.divmod, moved, array.chunks), strict=True)
        yield from target.take_changes(before=homes[0][0])
        for home in itertools.product(*(np.unique(along).tolist() for along in homes)):
            taken = [np.flatnonzero(along == index) for along, index in zip(homes, home, strict=True)]
            places = [inside[some] for inside, some in zip(insides, taken, strict=True)]
            target.edit(home)[np.ix_(*places)] = values[np.ix_(*taken)]
    yield from target.take_changes()
