"""Pruning deletes a store's data from before some time. The axis stays as it is, so no index moves."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jma_ingest.backends import Storage
from jma_ingest.commit.events import Event, EventKind
from jma_ingest.commit.journal import Phase
from jma_ingest.commit.transaction import Transaction
from jma_ingest.commit.workspace import Workspace, store_lock
from jma_ingest.stores.latest.layout import LatestLayout
from jma_ingest.stores.layout.arrays import PRESENT
from jma_ingest.stores.layout.base import Layout
from jma_ingest.stores.layout.files import read_layout
from jma_ingest.stores.layout.gridded import GriddedLayout
from jma_ingest.stores.names import main_store_of
from jma_ingest.stores.reading.listing import stored_slots
from jma_ingest.stores.series.pruning import prune_series_of
from jma_ingest.stores.writing.editor import AnyEditor, Editor
from jma_ingest.zarr_io.metadata import folder_of
from jma_ingest.zarr_io.table import chunk_indices


class Pruned(NamedTuple):
    """Pruning counts the times with data, and the shards, that it deletes."""

    times: int
    shards: int


def prune_store(workspace: Workspace, store: str, before: int, *, dry_run: bool = False) -> Pruned:
    """Delete the times before `before` in one commit, and have the store refuse them from now on."""
    storage = workspace.storage
    with workspace.locked([store]), Transaction(workspace) as transaction:
        stored = read_layout(storage, folder_of(store))
        if stored is None or not (rows := _rows_before(stored, before)):
            return Pruned(0, 0)
        axis = stored.time
        cut = axis.time_at(rows.stop)
        layout = replace(stored, pruned_before=_refused_before(storage, store, stored, cut))
        editor = Editor(transaction, store, layout, stored)
        present = editor.table(PRESENT).read(rows.start, rows.stop, keep=False)
        shards = _shards_before(storage, store, stored, cut)
        has_data = present.reshape(len(present), -1).any(axis=1)
        pruned = Pruned(times=int(np.count_nonzero(has_data)), shards=len(shards))
        if dry_run:
            return pruned
        for key in (*shards, *editor.history.files(cut)):
            transaction.delete(Phase.DATA, key)
        _clear_tables(editor, rows.start, rows.stop)
        prune_series_of(editor, range(axis.time_at(rows.start), cut, axis.step))
        if pruned.times and layout.is_main_store:
            transaction.announce(Event(EventKind.PRUNED, store, cut, {"count": pruned.times}))
        transaction.commit()
        return pruned


def delete_shards_before_commit(storage: Storage, store: str, before: int) -> int:
    """Delete the shards that `prune_store` would, writing nothing, and return how many there were.

    This is for a full disk, which has no room for a commit. Until `prune_store` has followed, the store still
    lists those shards, so our readers report them as missing.
    """
    with storage.lock(store_lock(main_store_of(store))):
        stored = read_layout(storage, folder_of(store))
        if stored is None or not (rows := _rows_before(stored, before)):
            return 0
        shards = _shards_before(storage, store, stored, stored.time.time_at(rows.stop))
        # Publishing also syncs the folders, without which a file system may not reuse the space yet.
        storage.publish((key, None) for key in shards)
        return len(shards)


def _rows_before(layout: Layout, before: int) -> range:
    """Return the positions to prune. They stop at the end of the axis, so later files can still be loaded."""
    axis = layout.time
    first = 0 if layout.pruned_before is None else max(axis.position_from(layout.pruned_before), 0)
    return range(first, min(axis.position_from(before), axis.length))


def _shards_before(storage: Storage, store: str, layout: Layout, cut: int) -> list[str]:
    """Return the keys of the store's shards whose times are before `cut`."""
    if not isinstance(layout, GriddedLayout):
        return []
    folder = folder_of(store)
    slots = stored_slots(storage, folder, layout)
    return [f"{folder}/{layout.shard_key(slot)}" for slot in slots if slot.time < cut]


def _refused_before(storage: Storage, store: str, layout: Layout, cut: int) -> int:
    """Return the time before which the store is to refuse data.

    A `_latest` view reaches into the future, so it must never refuse the times of a run that is yet to come.
    """
    if not isinstance(layout, LatestLayout):
        return cut
    runs = read_layout(storage, folder_of(main_store_of(store)))
    if runs is None:
        return cut
    return min(cut, runs.time.start if runs.pruned_before is None else runs.pruned_before)


def _clear_tables(editor: AnyEditor, first: int, stop: int) -> None:
    """Clear the rows before `stop` ahead of the shards, so that readers need not wait while those go."""
    for array in editor.arrays.values():
        if array.role != "table":
            continue
        table = editor.table(array.name)
        for chunk in chunk_indices(array, first, stop):
            pruned_rows = stop - chunk[0] * array.chunks[0]
            if pruned_rows >= array.chunks[0]:
                editor.transaction.delete(Phase.RETRACT, table.key(chunk))
            else:
                table.edit(chunk)[:pruned_rows] = array.fill
                for key, content in table.take_changes():
                    editor.transaction.write(Phase.RETRACT, key, content)
