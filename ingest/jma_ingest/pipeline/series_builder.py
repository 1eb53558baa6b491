"""Keep series stores current: find the stores that have a series, and build the blocks that are missing."""

import logging
import math
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from time import monotonic
from typing import NamedTuple

from jma_config.values import SettingsError
from jma_ingest import times
from jma_ingest.errors import StorageError, StoreError
from jma_ingest.pipeline.session import Session
from jma_ingest.stores.layout.gridded import FramesLayout
from jma_ingest.stores.names import product_of, series_of
from jma_ingest.stores.reading.listing import stores_of
from jma_ingest.stores.reading.reader import open_reader
from jma_ingest.stores.series.failures import Failures
from jma_ingest.stores.series.reading import open_series
from jma_ingest.stores.series.writing import (
    BuildResult,
    blocks_due,
    build_block,
    clear_stale_blocks,
    editing_series,
)
from jma_ingest.tasks import Progress, no_progress
from jma_ingest.text import counted
from jma_ingest.zarr_io.metadata import folder_of

_TRIES = 3
_OPEN_SHARDS_EVERY = times.DAY

log = logging.getLogger(__name__)


class Built(NamedTuple):
    """An update of a store's series reports how many blocks it built, and what it could not do."""

    store: str
    blocks: int
    left: int
    """This many blocks are still due, because they kept changing while they were built."""
    errors: tuple[str, ...] = ()
    """Each message says why blocks, or the whole series, could not be built. All have been logged."""

    def __str__(self) -> str:
        parts = [f"built {counted(self.blocks, 'block')}"] if self.blocks else []
        if self.left:
            parts.append(f"{counted(self.left, 'block')} kept changing")
        if self.errors:
            parts.append(f"incomplete after {counted(len(self.errors), 'error')}")
        return f"{folder_of(series_of(self.store))}: {'; '.join(parts) or 'no block to build'}"


def sources_of(session: Session, products: Collection[str], *, each_needs_one: bool = False) -> list[str]:
    """Return the products' stores that can have a series: those of observations, and `_latest` views.

    With `each_needs_one`, raise SettingsError if a product has no such store.
    """
    sources = [
        store for store in stores_of(session.workspace.storage, products) if _may_have_series(session, store)
    ]
    if each_needs_one and (without := set(products) - set(map(product_of, sources))):
        raise SettingsError(f"{min(without)} has no view by valid time, and so can have no series")
    return sources


def _may_have_series(session: Session, store: str) -> bool:
    try:
        reader = open_reader(session.workspace.storage, store)
    except (StoreError, StorageError):
        return True  # Its build will say what is wrong, and the other stores need not wait for it.
    return reader is not None and isinstance(reader.layout, FramesLayout)


def sources_kept_current(session: Session) -> list[str]:
    """Return the stores whose series are kept current, because their products have `series = true`."""
    products = [name for name, product in session.settings.products().items() if product.series]
    return sources_of(session, products) if products else []


def update_series(session: Session, store: str, progress: Progress = no_progress) -> Built:
    """Bring one store's series up to date, for a command that does so once."""
    return SeriesBuilder(session, progress).update(store)


class SeriesBuilder:
    """A builder brings series up to date. It remembers failures, so a long-lived process keeps one.

    `give_way` is called often, and may wait or raise.
    """

    def __init__(
        self,
        session: Session,
        progress: Progress = no_progress,
        *,
        threads: int | None = None,
        give_way: Callable[[], None] = lambda: None,
    ) -> None:
        self._session = session
        self._progress = progress
        self._give_way = give_way
        self._threads = threads or session.settings.threads
        self._failures: dict[str, Failures] = {}
        self._shards_opened_at: dict[str, float] = {}

    def update(self, store: str) -> Built:
        """Build the blocks that are due. Each is a commit of its own, so an interruption loses only one.

        Whatever cannot be built is logged and listed in the result. Only an outage of the storage is raised.
        """
        workspace = self._session.workspace
        built = 0
        failures = self._failures.setdefault(store, Failures(workspace.storage, store))
        try:
            self._clear_stale_blocks(store)
            due = failures.worth_trying(blocks_due(workspace, store))
            for _ in range(_TRIES):
                if due:
                    built += self._build_and_report(store, due, failures)
                    due = [start for start in blocks_due(workspace, store) if start not in failures]
        except (StoreError, StorageError) as error:
            if workspace.storage.outage():
                raise
            failures.add_of_series(error)
            return Built(store, built, 0, failures.messages())
        failures.forget_of_series()
        return Built(store, built, len(due), failures.messages())

    def _clear_stale_blocks(self, store: str) -> None:
        """Mark the blocks that no longer match their source as not built.

        For a store of format version 1 this means opening every shard. That is too much work to repeat at
        each delivery, and is done once a day.
        """
        now = monotonic()
        opens_shards = now - self._shards_opened_at.get(store, -math.inf) >= _OPEN_SHARDS_EVERY
        folder = folder_of(series_of(store))
        for start in clear_stale_blocks(
            self._session.workspace, store, self._give_way, opens_shards=opens_shards
        ):
            log.warning("%s: the block from %s is not what its source now has", folder, times.iso(start))
        if opens_shards:
            self._shards_opened_at[store] = now

    def _build_and_report(self, store: str, starts: list[int], failures: Failures) -> int:
        """Build the blocks that begin at `starts`, note their failures, and return how many were built."""
        folder = folder_of(series_of(store))
        built = 0
        with self._progress(folder, len(starts)) as advance:
            for start, result in self._build(store, starts):
                if isinstance(result, Exception):
                    if self._session.workspace.storage.outage():
                        raise result
                    failures.add(start, result)
                elif result:
                    log.info("%s: built the block from %s", folder, times.iso(start))
                    built += 1
                advance(1)
        return built

    def _build(self, store: str, starts: list[int]) -> Iterator[tuple[int, BuildResult]]:
        session = self._session
        if session.cluster:
            from jma_ingest.pipeline.cluster.blocks import build_blocks

            yield from build_blocks(session.cluster, session.workspace, store, starts)
            return
        with ThreadPoolExecutor(self._threads, "series") as pool:
            for start in starts:
                try:
                    yield start, build_block(session.workspace, store, start, pool, self._give_way)
                except (StoreError, StorageError) as error:
                    yield start, error


def follow_axis(session: Session, store: str) -> None:
    """Move a series to its source's new axis now, while its readers expect it, not at its next build."""
    if (source := open_reader(session.workspace.storage, store)) and open_series(source):
        with editing_series(session.workspace, store):
            pass  # Opening a series for editing is what moves it.
