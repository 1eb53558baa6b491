"""A stager decides where deliveries are prepared, and how many of them share a commit.

The stager in this module uses the threads of this process. `cluster/stager.py` has one that uses Dask.
"""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor
from functools import cache, partial
from typing import NamedTuple, Protocol

from jma_ingest.commit.workspace import Workspace
from jma_ingest.errors import StoreError
from jma_ingest.pipeline.attempt import Attempt
from jma_ingest.pipeline.preparer import Preparer, Rules
from jma_ingest.stores.layout.base import Layout
from jma_ingest.stores.layout.files import read_layout
from jma_ingest.zarr_io.metadata import folder_of

Batch = list[Attempt]
Prepare = Callable[[Attempt, Preparer], None]
"""This is the type of `route.prepare`, which starts the staging of one delivery."""
# A batch shares one commit, and so one round of syncs. It is full when it reaches either of these limits.
BATCH_FILES = 24
BATCH_BYTES = 32 * 2**20


class Stager(Protocol):
    def stage(
        self, attempts: Iterable[Attempt], prepare: Prepare, rules: Rules, heartbeat: Callable[[], None]
    ) -> Generator[Batch, None, None]:
        """Yield the attempts in their order, in batches that are ready to commit.

        The caller must commit each batch and pass it to `release_batch` before it takes the next.
        """


class ThreadStager(NamedTuple):
    """This stages on a pool of threads, which decode one batch while the one before it is committed."""

    workspace: Workspace
    pool: Executor

    def stage(
        self, attempts: Iterable[Attempt], prepare: Prepare, rules: Rules, heartbeat: Callable[[], None]
    ) -> Generator[Batch, None, None]:
        find_layout = cache(partial(settled_layout, self.workspace))
        preparer = Preparer(rules, find_layout, self.workspace.storage, self.workspace.new_key, self.pool)
        queue = _BatchQueue(heartbeat, after_commit=find_layout.cache_clear)
        most_files = BATCH_FILES
        try:
            for attempt in attempts:
                batch = queue.add(attempt)
                prepare(attempt, preparer)
                if attempt.sets_geometry:
                    yield from queue.hand_over(keep=0)
                elif len(batch) >= most_files or sum(each.size for each in batch) >= BATCH_BYTES:
                    most_files = 2 * BATCH_FILES  # This is a backlog, in which only the total time counts.
                    yield from queue.hand_over(keep=1)
            yield from queue.hand_over(keep=0)
        finally:
            for batch in queue.batches:
                release_batch(self.workspace, batch)


class _BatchQueue:
    """This holds the batches that are being staged, oldest first. The newest is still being filled."""

    def __init__(self, heartbeat: Callable[[], None], after_commit: Callable[[], None]) -> None:
        self.batches: deque[Batch] = deque([[]])
        self._heartbeat = heartbeat
        self._after_commit = after_commit

    def add(self, attempt: Attempt) -> Batch:
        """Add an attempt to the newest batch, and return that batch."""
        self.batches[-1].append(attempt)
        return self.batches[-1]

    def hand_over(self, keep: int) -> Iterator[Batch]:
        """Yield all but the newest `keep` batches, each once it is staged, and then start a new batch."""
        while len(self.batches) > keep:
            # The batch stays in the queue during the wait, so that it is released if the wait raises.
            for attempt in self.batches[0]:
                attempt.wait(self._heartbeat)
            if batch := self.batches.popleft():
                yield batch
                self._after_commit()
        self.batches.append([])


def settled_layout(workspace: Workspace, store: str) -> Layout | None:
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
