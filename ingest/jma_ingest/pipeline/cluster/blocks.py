"""Build the blocks of a series on Dask workers, with a few shards in each task."""

from collections import deque
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

from jma_ingest.commit.workspace import Workspace
from jma_ingest.errors import StorageError, StoreError
from jma_ingest.pipeline.cluster.connection import Cluster, WorkersDiedError
from jma_ingest.pipeline.cluster.stager import destination_of
from jma_ingest.pipeline.cluster.worker import StageBlock
from jma_ingest.stores.series.reading import tables_digest
from jma_ingest.stores.series.writing import BuildResult, Shards, Ticket, publish_when_staged, take_ticket

_SHARDS_IN_A_TASK = 8


class _BlockUnderWay(NamedTuple):
    ticket: Ticket
    futures: list[Any]


def build_blocks(
    cluster: Cluster, workspace: Workspace, store: str, starts: Iterable[int]
) -> Iterator[tuple[int, BuildResult]]:
    """Yield the start of each block with the result of its build. Later ones are under way meanwhile."""
    under_way: deque[_BlockUnderWay] = deque()

    def tasks_behind_oldest() -> int:
        return sum(len(block.futures) for block in list(under_way)[1:])

    def publish_oldest() -> tuple[int, BuildResult]:
        ticket, futures = under_way.popleft()
        shards: Shards = {}
        try:
            gather = partial(_gather, cluster, ticket, futures, shards)
            return ticket.start, publish_when_staged(workspace, ticket, gather)
        except (StoreError, StorageError) as error:
            return ticket.start, error
        finally:
            workspace.discard(staged.key for staged in shards.values() if staged)

    for start in starts:
        try:
            ticket = take_ticket(workspace, store, start)
        except (StoreError, StorageError) as error:
            yield start, error
            continue
        futures = [cluster.submit(task) for task in _tasks(workspace, ticket)]
        under_way.append(_BlockUnderWay(ticket, futures))
        # Wait for the oldest block only when the later ones are enough to keep the workers busy.
        while tasks_behind_oldest() >= cluster.capacity():
            yield publish_oldest()
    while under_way:
        yield publish_oldest()


def _tasks(workspace: Workspace, ticket: Ticket) -> Iterator[StageBlock]:
    source = ticket.source.folder, ticket.source.layout
    series = ticket.series.folder, ticket.series.layout
    slots = ticket.series.layout.slots_of_block(ticket.start)
    for first in range(0, len(slots), _SHARDS_IN_A_TASK):
        yield StageBlock(destination_of(workspace), source, series, slots[first : first + _SHARDS_IN_A_TASK])


def _gather(cluster: Cluster, ticket: Ticket, futures: list[Any], shards: Shards) -> Shards:
    """Collect the workers' shards into `shards`, and raise the first error once every task has ended.

    The caller can then discard all that was staged for a block that failed.
    """
    expected = tables_digest(ticket.source, ticket.start, ticket.series.layout.block_shape.steps)
    errors: list[Exception] = []
    for future in futures:
        try:
            staged, seen = cluster.result(future)
        except WorkersDiedError:
            errors.append(StorageError("several workers died while building a series; each needs 600 MB"))
        except (StoreError, StorageError) as error:
            errors.append(error)
        else:
            shards |= staged
            if seen != expected:
                errors.append(StoreError(f"a worker sees another state of {ticket.source.folder}; try again"))
    if errors:
        raise errors[0]
    return shards
