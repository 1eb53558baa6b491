"""Retention: forgetting what is older than a time, without moving an index."""

from typing import NamedTuple

from jma_ingest.commit.journal import Phase
from jma_ingest.commit.transaction import Editor, Transaction
from jma_ingest.commit.workspace import Workspace
from jma_ingest.store.description import read_layout
from jma_ingest.store.layout import folder_of, stored_slots
from jma_ingest.store.table import chunk_indices


class Pruned(NamedTuple):
    times: int
    shards: int


def prune_store(workspace: Workspace, store: str, before: int, *, dry_run: bool = False) -> Pruned:
    storage, folder = workspace.storage, folder_of(store)
    with workspace.locked([store]), Transaction(workspace) as transaction:
        stored = read_layout(storage, folder)
        if stored is None:
            return Pruned(0, 0)
        axis = stored.time
        # No further than the store's end: later files were never in it, and may still be loaded.
        stop = min(axis.position_from(before), axis.length)
        cut = axis.time_at(stop)
        if stop <= 0 or stored.is_pruned(cut - 1):
            return Pruned(0, 0)
        first = 0 if stored.pruned_before is None else max(axis.position(stored.pruned_before), 0)
        editor = transaction.edit(store, stored, stored.model_copy(update={"pruned_before": cut}))
        present = editor.table("present").read(first, stop, keep=False)
        slots = [slot for slot in stored_slots(storage, folder, stored) if slot.time < cut]
        pruned = Pruned(int(present.reshape(len(present), -1).any(axis=1).sum()), len(slots))
        if dry_run:
            return pruned
        transaction.phases[Phase.DATA] |= dict.fromkeys(map(editor.key, slots))
        _clear_tables(editor, first, stop)
        transaction.clear_series(editor, range(axis.time_at(first), cut, axis.step), wholly=True)
        transaction.commit()
        return pruned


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
