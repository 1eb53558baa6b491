"""Forgetting what is older than a time, without moving an index."""

from typing import NamedTuple

from jma_ingest.backends import Storage
from jma_ingest.commit.journal import Phase
from jma_ingest.commit.workspace import Workspace, lock_of
from jma_ingest.stores.layout.base import Layout, Slot, folder_of, main_store_of, stored_slots
from jma_ingest.stores.layout.files import read_layout
from jma_ingest.stores.writing.editor import Editor, Transaction
from jma_ingest.zarr_io.table import chunk_indices


class Pruned(NamedTuple):
    times: int
    shards: int


def prune_store(workspace: Workspace, store: str, before: int, *, dry_run: bool = False) -> Pruned:
    """Delete the times before `before` in one commit, and have the store refuse them from now on."""
    storage = workspace.storage
    with workspace.locked([store]), Transaction(workspace) as transaction:
        stored = read_layout(storage, folder_of(store))
        if stored is None or not (rows := _rows_before(stored, before)):
            return Pruned(0, 0)
        axis, cut = stored.time, stored.time.time_at(rows.stop)
        layout = stored.model_copy(update={"pruned_before": _refused_before(storage, store, stored, cut)})
        editor = transaction.edit(store, stored, layout)
        present = editor.table("present").read(rows.start, rows.stop, keep=False)
        slots = _slots_before(storage, store, stored, cut)
        pruned = Pruned(int(present.reshape(len(present), -1).any(axis=1).sum()), len(slots))
        if dry_run:
            return pruned
        transaction.phases[Phase.DATA] |= dict.fromkeys([*map(editor.key, slots), *editor.history.files(cut)])
        _clear_tables(editor, rows.start, rows.stop)
        transaction.clear_series(editor, range(axis.time_at(rows.start), cut, axis.step), wholly=True)
        transaction.commit()
        return pruned


def delete_shards_before_commit(storage: Storage, store: str, before: int) -> int:
    """Delete the shards that `prune_store` would, writing nothing, and return how many there were.

    This is for a full disk, which has no room for a commit. Until `prune_store` has followed, the store still
    lists those shards, so our readers report them as missing.
    """
    with storage.lock(lock_of(store)):
        stored = read_layout(storage, folder_of(store))
        if stored is None or not (rows := _rows_before(stored, before)):
            return 0
        slots = _slots_before(storage, store, stored, stored.time.time_at(rows.stop))
        # Publishing also syncs the folders, without which a file system may not reuse the space yet.
        storage.publish((f"{folder_of(store)}/{stored.shard_key(slot)}", None) for slot in slots)
        return len(slots)


def _rows_before(layout: Layout, before: int) -> range:
    """Return the positions to prune. They end with the store: later files may still be loaded."""
    axis = layout.time
    first = 0 if layout.pruned_before is None else max(axis.position_from(layout.pruned_before), 0)
    return range(first, min(axis.position_from(before), axis.length))


def _slots_before(storage: Storage, store: str, layout: Layout, cut: int) -> list[Slot]:
    return [slot for slot in stored_slots(storage, folder_of(store), layout) if slot.time < cut]


def _refused_before(storage: Storage, store: str, layout: Layout, cut: int) -> int:
    """Return the time before which the store is to refuse data.

    A view reaches into the future, so it must never refuse the times of a run that is yet to come.
    """
    runs = read_layout(storage, folder_of(main_store_of(store))) if layout.kind == "latest" else None
    if runs is None:
        return cut
    return min(cut, runs.time.start if runs.pruned_before is None else runs.pruned_before)


def _clear_tables(editor: Editor, first: int, stop: int) -> None:
    """They go before the shards, so that readers need not wait while those are deleted."""
    phase = editor.transaction.phases[Phase.RETRACT]
    for array in (array for array in editor.arrays.values() if array.role == "table"):
        table = editor.table(array.name)
        for chunk in chunk_indices(array, first, stop):
            if (inside := stop - chunk[0] * array.chunks[0]) >= array.chunks[0]:
                phase[table.key(chunk)] = None
            else:
                table.edit(chunk)[:inside] = array.fill
                phase |= {key: editor.transaction.stage([content]) for key, content in table.take_changes()}
