"""Deliveries whose shards have been staged are committed here, under the locks of their stores."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import NamedTuple

from jma_config.catalog import Product
from jma_ingest.commit.transaction import Transaction
from jma_ingest.commit.workspace import Workspace
from jma_ingest.errors import DeliveryError
from jma_ingest.stores.corrections.contest import ProtectedValues
from jma_ingest.stores.kinds import writer_for
from jma_ingest.stores.layout.base import Layout, Layouts
from jma_ingest.stores.layout.files import read_layout
from jma_ingest.stores.names import with_views
from jma_ingest.stores.writing.admission import Holds, admit, without_pruned
from jma_ingest.stores.writing.period_check import PeriodCheck
from jma_ingest.stores.writing.receipt import Receipt
from jma_ingest.stores.writing.update import Update
from jma_ingest.stores.writing.writer import Merged, OpenCommit, Writer
from jma_ingest.zarr_io.metadata import folder_of

Admitted = list[Update] | DeliveryError
"""Admission gives the updates with which a document goes in, or the reason why it does not."""


class Committed(NamedTuple):
    """A commit reports what it did with each document."""

    stores: dict[str, str]
    """The document's stores are listed with their ids. There are none if all of its times are pruned."""
    merged: dict[str, Merged]
    receipts: dict[str, Receipt]
    """Each of those stores has at most one receipt, which stands for the whole commit."""


def commit_deliveries(
    workspace: Workspace,
    documents: Sequence[Sequence[Update]],
    pool: Executor,
    holds: Holds,
    products: Mapping[str, Product],
    protected: ProtectedValues | None = None,
) -> list[Committed | DeliveryError]:
    """Publish many documents in one transaction, and return what became of each.

    Each of the `documents` is given as its updates, and goes in whole or not at all. The `products` say
    when a run is complete. `protected` is given during a repair, and has the values that must be kept.
    """
    names = {update.store for updates in documents for update in updates}
    with workspace.locked(names), Transaction(workspace) as transaction:
        stored = {name: read_layout(workspace.storage, folder_of(name)) for name in with_views(names)}
        needed, admitted = _admit_in_turn(documents, stored, holds, PeriodCheck(workspace.storage, stored))
        commit = OpenCommit(transaction, stored, needed, pool, protected, products)
        writers = {name: writer_for(needed[name])(commit, name) for name in needed if name in names}
        results = [each if isinstance(each, DeliveryError) else _merge(each, writers) for each in admitted]
        for writer in writers.values():
            writer.finish()
        transaction.commit()
    _add_receipts(results, writers.values())
    return results


def _admit_in_turn(
    documents: Sequence[Sequence[Update]], stored: Layouts, holds: Holds, periods: PeriodCheck
) -> tuple[dict[str, Layout], list[Admitted]]:
    """Return the layouts that the documents need together, and for each whether it goes in."""
    needed: dict[str, Layout] = {}
    admitted: list[Admitted] = []
    for updates in documents:
        try:
            unpruned = without_pruned(updates, stored)
            unpruned = [periods.with_stored_periods(update) for update in unpruned]
            layouts = admit(unpruned, stored, stored | needed, holds)
            periods.check(unpruned)
            needed |= layouts
            admitted.append(unpruned)
        except DeliveryError as error:
            admitted.append(error)
    return needed, admitted


def _merge(updates: Sequence[Update], writers: dict[str, Writer]) -> Committed:
    """Hand each of one document's updates to the writer of its store."""
    committed = Committed(stores={}, merged={}, receipts={})
    for update in updates:
        writer = writers[update.store]
        committed.merged[update.store] = writer.merge(update)
        for editor in writer.editors:
            committed.stores[editor.store] = editor.layout.id
    return committed


def _add_receipts(results: Sequence[Committed | DeliveryError], writers: Iterable[Writer]) -> None:
    """Give each committed document the whole commit's receipts for its stores."""
    receipts = {}
    for writer in writers:
        for editor in writer.editors:
            if editor.receipt:
                receipts[editor.store] = editor.receipt
    for result in results:
        if isinstance(result, Committed):
            result.receipts.update({name: receipts[name] for name in result.stores if name in receipts})
