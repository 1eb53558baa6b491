"""Who prepares deliveries, and how many share a commit. Here it is the threads of this process."""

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
BATCH_FILES, BATCH_BYTES = 24, 32 * 2**20  # a batch shares one commit, and so one round of syncs


class Stager(Protocol):
    def stage(
        self, attempts: Iterable[Attempt], prepare: Prepare, rules: Rules, heartbeat: Callable[[], None]
    ) -> Generator[Batch, None, None]:
        """The attempts in order, ready to commit. Commit and `release_batch` each batch before taking the next."""


class ThreadStager(NamedTuple):
    """One batch is decoded while the one before it commits."""

    workspace: Workspace
    pool: Executor

    def stage(
        self, attempts: Iterable[Attempt], prepare: Prepare, rules: Rules, heartbeat: Callable[[], None]
    ) -> Generator[Batch, None, None]:
        find_layout = cache(partial(settled_layout, self.workspace))
        preparer = Preparer(rules, find_layout, self.workspace.storage, self.workspace.new_key, self.pool)
        batches: deque[Batch] = deque([[]])
        most_files = BATCH_FILES

        def all_but(left: int) -> Iterator[Batch]:
            while len(batches) > left:
                for attempt in batches[0]:
                    attempt.wait(heartbeat)
                if batch := batches.popleft():
                    yield batch
                    find_layout.cache_clear()
            batches.append([])

        try:
            for attempt in attempts:
                (newest := batches[-1]).append(attempt)
                prepare(attempt, preparer)
                if attempt.sets_geometry:
                    yield from all_but(0)
                elif len(newest) >= most_files or sum(each.size for each in newest) >= BATCH_BYTES:
                    most_files = 2 * BATCH_FILES  # it is a backlog, where only the whole time counts
                    yield from all_but(1)
            yield from all_but(0)
        finally:
            for batch in batches:
                release_batch(self.workspace, batch)


def settled_layout(workspace: Workspace, store: str) -> Layout | None:
    try:
        return read_layout(workspace.storage, folder_of(store))
    except StoreError:
        with workspace.locked([store]):  # it may be in the middle of a swap
            return read_layout(workspace.storage, folder_of(store))


def release_batch(workspace: Workspace, batch: Batch) -> None:
    """Stop its work, close its files, and remove what is still staged."""
    for attempt in batch:
        attempt.close()
    workspace.discard([key for attempt in batch for key in attempt.staged_keys()])
