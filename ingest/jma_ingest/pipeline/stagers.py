"""A stager decides where deliveries are prepared, and how many of them share a commit.

The stager in this module uses the threads of this process. `cluster/stager.py` has one that uses Dask.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from functools import cache, partial

from jma_ingest.commit.workspace import Workspace
from jma_ingest.errors import StoreError
from jma_ingest.pipeline.attempt import Attempt
from jma_ingest.pipeline.preparer import DocumentToPrepare, Intake, Preparer
from jma_ingest.stores.layout.base import Layout
from jma_ingest.stores.layout.files import read_layout
from jma_ingest.zarr_io.metadata import folder_of

Batch = list[Attempt]
# A batch shares one commit, and so one round of syncs. It is full when it reaches either of these limits.
BATCH_FILES = 24
BATCH_BYTES = 32 * 2**20


class Stager(ABC):
    """A stager feeds some deliveries to the route.

    The route calls `next_documents` and `staged_batches` in turn, until `is_done` is true.
    """

    is_done = False

    def next_documents(self) -> Iterable[DocumentToPrepare]:
        """Return the documents of the next batch, if this process is to prepare them."""
        return ()

    def staged_batches(self) -> Iterable[Batch]:
        """Return the batches that this process is to commit now, in the order of their files.

        Each batch must go to `Committer.commit`, which also releases it, before the next is taken.
        """
        return ()

    @abstractmethod
    def close(self) -> None:
        """Let go of every delivery that has not been handed over in a batch."""


OpenStager = Callable[[Iterator[Attempt], Intake, Callable[[], None]], Stager]
"""An opener makes a stager for some deliveries. Its last argument is a heartbeat to call during the work."""


class ThreadStager(Stager):
    """A pool of threads decodes and stages one batch while the one before it is committed."""

    def __init__(
        self,
        workspace: Workspace,
        pool: Executor,
        attempts: Iterator[Attempt],
        intake: Intake,
        heartbeat: Callable[[], None],
    ) -> None:
        self._workspace = workspace
        self._attempts = attempts
        self._heartbeat = heartbeat
        self._find_layout = cache(partial(layout_despite_swaps, workspace))
        self._preparer = Preparer(intake, self._find_layout, workspace.storage, workspace.new_key, pool)
        self._batches: deque[Batch] = deque()
        """These batches are being staged, oldest first."""
        self._most_files = BATCH_FILES
        self._runs_ahead = False
        """If this is true, the newest batch goes on being decoded while the older one is committed."""

    def next_documents(self) -> Iterator[DocumentToPrepare]:
        batch: Batch = []
        self._batches.append(batch)
        self._runs_ahead = False
        for attempt in self._attempts:
            batch.append(attempt)
            yield from self._preparer.documents(attempt)
            if attempt.decides_layout:
                return  # Nothing more can be planned until it is committed.
            if len(batch) >= self._most_files or sum(each.size for each in batch) >= BATCH_BYTES:
                self._most_files = 2 * BATCH_FILES  # In a backlog like this, only the total time counts.
                self._runs_ahead = True
                return
        self.is_done = True

    def staged_batches(self) -> Iterator[Batch]:
        while len(self._batches) > (1 if self._runs_ahead else 0):
            # The batch stays in the queue during the wait, so that `close` releases it if the wait raises.
            for attempt in self._batches[0]:
                attempt.wait(self._heartbeat)
            if batch := self._batches.popleft():
                yield batch
                self._find_layout.cache_clear()  # The commit may have changed the layouts.

    def close(self) -> None:
        for batch in self._batches:
            release_batch(self._workspace, batch)


def layout_despite_swaps(workspace: Workspace, store: str) -> Layout | None:
    """Return a store's layout, or None if it does not exist. Take its lock only if a first read fails."""
    try:
        return read_layout(workspace.storage, folder_of(store))
    except StoreError:
        with workspace.locked([store]):  # The store may be in the middle of a swap.
            return read_layout(workspace.storage, folder_of(store))


def release_batch(workspace: Workspace, batch: Batch) -> None:
    """Stop the work on a batch, close its files, and remove whatever of it is still staged."""
    for attempt in batch:
        attempt.close()
    workspace.discard([key for attempt in batch for key in attempt.staged_keys()])
