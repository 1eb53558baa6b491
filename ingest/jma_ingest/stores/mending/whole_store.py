"""Mend a store together with its `_latest` view and its series."""

import logging
from concurrent.futures import ThreadPoolExecutor

from jma_ingest.commit.events import reset
from jma_ingest.commit.transaction import Transaction
from jma_ingest.commit.workspace import Workspace
from jma_ingest.errors import StoreError
from jma_ingest.stores.kinds import KINDS
from jma_ingest.stores.latest.mending import mend_latest
from jma_ingest.stores.mending.description import has_layout, mend_description
from jma_ingest.stores.mending.events import mend_event_log
from jma_ingest.stores.mending.faults import Fault, Loss
from jma_ingest.stores.mending.history import mend_history
from jma_ingest.stores.mending.mender import Mender
from jma_ingest.stores.names import latest_of, main_store_of, source_of
from jma_ingest.stores.reading.listing import is_series
from jma_ingest.stores.runs.layout import RunsLayout
from jma_ingest.stores.series.mending import mend_series_of

log = logging.getLogger(__name__)


def mend_store(mender: Mender, store: str) -> None:
    """Put right all that follows from a store's own shards, and report what only a delivery can restore."""
    workspace, latest = mender.workspace, latest_of(store)
    layout = mend_description(workspace, store, mender.report)
    has_latest = mend_description(workspace, latest, mender.report) is not None
    mend_history(workspace, store, mender.report)
    if layout:
        mend_event_log(workspace, store, mender.report)
        KINDS[type(layout)].mend(mender, store)
        mend_series_of(mender, store)
    if has_latest and not isinstance(layout, RunsLayout):  # A store of runs has mended its own view.
        mend_latest(mender, latest)
    mend_series_of(mender, latest)


def mend_after_loss(workspace: Workspace, store: str) -> None:
    """Mend a store after a commit lost staged files.

    The commit's deliveries were not recorded in the ledger as stored, so they will be read again. Their
    events were lost with the commit, and values that did get in are no news then, so readers get a `reset`.
    """

    def report(found: Fault | Loss) -> None:
        if isinstance(found, Fault):
            log.warning("mending %s: %s", found.key, found.cause)

    was_series = is_series(workspace.storage, store)
    if was_series:
        store = main_store_of(source_of(store))
    with ThreadPoolExecutor(4) as pool:
        try:
            mend_store(Mender(workspace, pool, report, reads_whole=False), store)
        except StoreError as error:
            log.error("%s", error)
    if not was_series and has_layout(workspace.storage, store):
        with workspace.locked([store]), Transaction(workspace) as transaction:
            transaction.announce(reset(store, "a commit lost some of its files"))
            transaction.commit()
