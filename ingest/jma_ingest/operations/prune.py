"""Prune several stores, by a given age or by their products' `retain` setting.

Pruning must work on a disk that is full. It therefore uses no ledger, which could not be opened there.
"""

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TypeVar

from jma_config.settings import Settings
from jma_ingest.backends import Storage
from jma_ingest.commit.workspace import Workspace
from jma_ingest.errors import DiskFullError, StoreError
from jma_ingest.stores.latest.layout import LatestLayout
from jma_ingest.stores.layout.files import read_layout
from jma_ingest.stores.names import main_store_of, product_of
from jma_ingest.stores.workspace import workspace_on
from jma_ingest.stores.writing.prune import Pruned, delete_shards_before_commit, prune_store
from jma_ingest.zarr_io.metadata import folder_of

Result = TypeVar("Result")

log = logging.getLogger(__name__)


class Pruner:
    """A pruner deletes the old data of some stores. A store of runs must come before its `_latest` view."""

    def __init__(
        self,
        settings: Settings,
        storage: Storage,
        stores: Iterable[str],
        older_than: float | None = None,
        *,
        dry_run: bool = False,
    ) -> None:
        """Choose each store's age: `older_than`, or else its product's `retain`. Without either, skip it."""
        self._storage = storage
        self._older_than = older_than
        self._dry_run = dry_run
        products = settings.catalog.products
        self._ages: dict[str, float] = {}
        for store in stores:
            age = older_than
            if age is None and product_of(store) in products:
                age = products[product_of(store)].retain
            if age is not None:
                self._ages[store] = age
        self.stores = list(self._ages)
        self._now = time.time()
        self._deleted_first = Counter[str]()

    @contextmanager
    def own_workspace(self) -> Iterator[Workspace]:
        """Open a workspace, for a caller that has none."""
        with ExitStack() as stack:
            yield self._making_room(lambda: stack.enter_context(workspace_on(self._storage)))

    def prune(self, workspace: Workspace, store: str) -> Pruned:
        """Prune one store, and return what was deleted, including shards that went early to make room."""
        before = self._oldest_to_keep(store)
        pruned = self._making_room(lambda: prune_store(workspace, store, before, dry_run=self._dry_run))
        return pruned._replace(shards=pruned.shards + self._deleted_first[store])

    def _oldest_to_keep(self, store: str) -> int:
        """Return the time before which a store's data is deleted.

        `retain` counts from the newest frame or run if that is before now, in case the clock is ahead.
        """
        newest = self._now
        if self._older_than is None:
            layout = read_layout(self._storage, folder_of(main_store_of(store)))
            if layout is None:
                layout = read_layout(self._storage, folder_of(store))
            if isinstance(layout, LatestLayout):
                # A `_latest` view that has lost its store of runs cannot tell when the newest run was.
                newest = min(newest, layout.time.start)
            elif layout:
                newest = min(newest, layout.time.last)
        return int(newest - self._ages[store])

    def _making_room(self, work: Callable[[], Result]) -> Result:
        """Return the result of `work`. If the disk is too full for it, delete old shards and try again.

        The old shards of all the stores are deleted, because a shard that a store shares with its `_latest`
        view frees no space until both have let go of it.
        """
        try:
            return work()
        except DiskFullError:
            if self._dry_run:
                raise
        log.warning("%s is full, so the old shards are deleted first", self._storage.location)
        for store in self.stores:
            with suppress(StoreError):  # The error is reported when that store's turn comes.
                self._deleted_first[store] += delete_shards_before_commit(
                    self._storage, store, self._oldest_to_keep(store)
                )
        return work()
