"""Publishing staged files: resolve indices, merge, derive rain and choose the latest run, under the lock."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import NamedTuple

from jma_ingest.backends import Storage
from jma_ingest.commit.workspace import Workspace
from jma_ingest.errors import DeliveryError
from jma_ingest.stores.corrections.contest import ProtectedValues
from jma_ingest.stores.latest.writing import refresh_latest
from jma_ingest.stores.layout.axis import covering
from jma_ingest.stores.layout.base import Layout, Slot, folder_of, latest_of, stored_slots
from jma_ingest.stores.layout.files import read_layout
from jma_ingest.stores.runs.rain import derive_rain
from jma_ingest.stores.writing.admission import Holds, Layouts, admit, make_room, without_pruned
from jma_ingest.stores.writing.editor import Editor, Transaction
from jma_ingest.stores.writing.merge import Merged, merge_update
from jma_ingest.stores.writing.receipt import Receipt
from jma_ingest.stores.writing.update import Update

Verdict = list[Update] | DeliveryError


class Committed(NamedTuple):
    stores: dict[str, str]
    """The id of each store that the file is for. Empty if all of it is older than what was pruned."""
    merged: dict[str, Merged]
    receipts: dict[str, Receipt]
    """Of the whole commit, by store."""


@dataclass
class _Changes:
    """To one store."""

    offered: set[Slot]
    """Every slot that was delivered, even if it lost or was there already."""
    changed: set[Slot] = field(default_factory=set)
    updates: list[Update] = field(default_factory=list)


def commit(
    workspace: Workspace,
    files: Sequence[Sequence[Update]],
    pool: Executor,
    holds: Holds,
    sound: ProtectedValues | None = None,
) -> list[Committed | DeliveryError]:
    """Publish many files in one transaction. Each goes in whole or is refused whole.

    `sound` is given during a repair, and has the values that must not be replaced.
    """
    names = {update.store for updates in files for update in updates}
    with workspace.locked(names), Transaction(workspace) as transaction:
        editors, changes, verdicts = _open_stores(transaction, names, files, holds)
        results = [
            verdict if isinstance(verdict, DeliveryError) else _merge(editors, verdict, changes, pool, sound)
            for verdict in verdicts
        ]
        for name in changes:
            _derive(editors[name], editors.get(latest_of(name)), changes[name], pool)
        transaction.commit()
    _add_receipts(results, editors)
    return results


def _open_stores(
    transaction: Transaction, names: set[str], files: Sequence[Sequence[Update]], holds: Holds
) -> tuple[dict[str, Editor], dict[str, _Changes], list[Verdict]]:
    """Those that the admitted files need, created or grown to take them."""
    storage = transaction.storage
    stored = {name: read_layout(storage, folder_of(name)) for name in {*names, *map(latest_of, names)}}
    layouts, verdicts = _admit_in_turn(files, stored, holds)
    changes = {
        name: _Changes(_refill_deleted_view(storage, name, stored, layouts))
        for name in names & layouts.keys()
    }
    editors = {name: make_room(transaction, name, stored[name], layouts[name]) for name in layouts}
    return editors, changes, verdicts


def _admit_in_turn(
    files: Sequence[Sequence[Update]], stored: Layouts, holds: Holds
) -> tuple[dict[str, Layout], list[Verdict]]:
    layouts: dict[str, Layout] = {}
    verdicts: list[Verdict] = []
    for updates in files:
        try:
            unpruned = without_pruned(updates, stored)
            layouts |= admit(unpruned, stored, stored | layouts, holds)
            verdicts.append(unpruned)
        except DeliveryError as error:
            verdicts.append(error)
    return layouts, verdicts


def _refill_deleted_view(
    storage: Storage, store: str, stored: Layouts, layouts: dict[str, Layout]
) -> set[Slot]:
    """The slots to offer it. Made from the new files alone, it could show an older run as the newest."""
    runs, latest = stored[store], latest_of(store)
    if runs is None or latest not in layouts or stored[latest]:
        return set()
    slots = set(stored_slots(storage, folder_of(store), runs))
    axis = covering(layouts[latest].time, {slot.time + (slot.lead or 0) for slot in slots})
    layouts[latest] = layouts[latest].model_copy(update={"time": axis})
    return slots


def _merge(
    editors: dict[str, Editor],
    updates: Sequence[Update],
    changes: dict[str, _Changes],
    pool: Executor,
    sound: ProtectedValues | None,
) -> Committed:
    committed = Committed({}, {}, {})
    for update in updates:
        merged = committed.merged[update.store] = merge_update(editors[update.store], update, pool, sound)
        of_store = changes[update.store]
        of_store.offered.update(shard.slot for shard in update.shards)
        of_store.changed |= merged.changed
        of_store.updates.append(update)
        for name in editors.keys() & {update.store, latest_of(update.store)}:
            committed.stores[name] = editors[name].layout.id
    return committed


def _derive(runs: Editor, latest: Editor | None, changes: _Changes, pool: Executor) -> None:
    changes.changed |= derive_rain(runs, changes.offered, changes.changed, pool, changes.updates)
    if latest:
        refresh_latest(runs, latest, changes.offered, changes.changed)


def _add_receipts(results: Sequence[Committed | DeliveryError], editors: dict[str, Editor]) -> None:
    receipts = {name: editor.receipt for name, editor in editors.items() if editor.receipt}
    for result in results:
        if isinstance(result, Committed):
            result.receipts.update({name: receipts[name] for name in result.stores if name in receipts})
