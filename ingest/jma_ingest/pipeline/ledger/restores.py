"""Notice when a store has been deleted, or put back to an earlier state, behind our back.

The ledger has each store's id, and a receipt for the newest field that went into it. If the store is gone or
has another id, its files are forgotten. If only the receipt fails, the store was restored from a backup. Each
file's own receipt then shows whether that file must be read again.
"""

import logging
from collections.abc import Collection

from jma_ingest.commit.events import reset
from jma_ingest.commit.transaction import Transaction
from jma_ingest.commit.workspace import Workspace
from jma_ingest.errors import StoreError
from jma_ingest.pipeline.ledger.ledger import Ledger
from jma_ingest.stores.kinds import receipt_holds
from jma_ingest.stores.names import main_store_of
from jma_ingest.stores.reading.reader import AnyReader, open_reader
from jma_ingest.stores.writing.receipt import Receipt
from jma_ingest.text import counted

log = logging.getLogger(__name__)


def notice_restores(ledger: Ledger, workspace: Workspace, main_stores: Collection[str] | None = None) -> bool:
    """Check the stores against the ledger, and say whether settled files are now to be read again.

    If `main_stores` is given, only those stores and their `_latest` views are checked.
    """
    noticed = False
    for name, id_, receipt in ledger.stores():
        if main_stores is not None and main_store_of(name) not in main_stores:
            continue
        try:
            if not _is_as_left(workspace, name, id_, receipt):
                with workspace.locked([name]):  # It may only have been in the middle of a commit.
                    noticed |= _catch_up(ledger, workspace, name, id_)
        except StoreError:
            continue  # The damage is reported when a file for this store arrives.
    return noticed


def _is_as_left(workspace: Workspace, name: str, id_: str, receipt: Receipt | None) -> bool:
    """Say whether a store still has this id, and the field that the receipt names."""
    reader = open_reader(workspace.storage, name)
    if reader is None or reader.layout.id != id_:
        return False
    return receipt is None or receipt_holds(receipt, reader)


def _catch_up(ledger: Ledger, workspace: Workspace, name: str, id_: str) -> bool:
    """Check a store again under its lock, correct the ledger if need be, and say whether that was needed."""
    receipts = [store.receipt for store in ledger.stores() if store.name == name and store.id == id_]
    if not receipts or _is_as_left(workspace, name, id_, receipts[0]):
        return False
    reader = open_reader(workspace.storage, name)
    if reader is None or reader.layout.id != id_:
        ledger.forget_store(name, id_)
        log.warning("%s is no longer there; its files will fill it again", name)
        return True
    if name == main_store_of(name):
        with Transaction(workspace) as transaction:
            transaction.announce(reset(name, "the store was restored from a backup"))
            transaction.commit()
    reason = f"{name} is older than this file, as if restored from a backup"
    count = ledger.mark_for_rereading(name, id_, lambda receipt: _stands(receipt, reader), reason)
    log.warning(
        "%s lacks what was stored in it, as if restored from a backup; %s will be read again, "
        "and `jma-ingest retry` takes those that are outside the inboxes",
        name,
        counted(count, "file"),
    )
    return True


def _stands(receipt: Receipt, reader: AnyReader) -> bool:
    try:
        return receipt_holds(receipt, reader)
    except StoreError:
        return False
