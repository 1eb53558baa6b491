"""Building a series' blocks on workers, a few shards to a task."""

from collections import deque
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

from jma_ingest.commit.series import Shards, Ticket, publish_when_staged, shard_slots, take_ticket
from jma_ingest.commit.workspace import Workspace
from jma_ingest.errors import StorageError, StoreError
from jma_ingest.pipeline.cluster.connection import Cluster, WorkersDiedError
from jma_ingest.pipeline.cluster.stager import destination_of
from jma_ingest.pipeline.cluster.worker import StageBlock
from jma_ingest.store.series import digest

_SHARDS_IN_A_TASK = 8


def build_blocks(cluster: Cluster, workspace: Workspace, store: str, starts: Iterable[int]) -> Iterator[bool]:
    """For each block in turn, whether it was built. Later ones are under way meanwhile."""
    under_way: deque[tuple[Ticket, list[Any]]] = deque()

    def publish_oldest() -> bool:
        ticket, futures = under_way.popleft()
        shards: Shards = {}
        try:
            return publish_when_staged(workspace, ticket, partial(_gather, cluster, ticket, futures, shards))
        finally:
            workspace.discard(staged.key for staged in shards.values() if staged)

    for start in starts:
        ticket = take_ticket(workspace, store, start)
        under_way.append((ticket, list(map(cluster.submit, _tasks(workspace, ticket)))))
        while sum(len(futures) for _, futures in list(under_way)[1:]) >= cluster.capacity():
            yield publish_oldest()
    while under_way:
        yield publish_oldest()


def _tasks(workspace: Workspace, ticket: Ticket) -> Iterator[StageBlock]:
    source, series = ((view.folder, view.layout) for view in (ticket.source, ticket.series))
    slots = shard_slots(ticket.series, ticket.start)
    for first in range(0, len(slots), _SHARDS_IN_A_TASK):
        yield StageBlock(destination_of(workspace), source, series, slots[first : first + _SHARDS_IN_A_TASK])


def _gather(cluster: Cluster, ticket: Ticket, futures: list[Any], shards: Shards) -> Shards:
    """Into `shards`, so that the caller can discard what was staged before an error."""
    expected = digest(ticket.source, ticket.start, ticket.series.layout.blocking.steps)
    for future in futures:
        try:
            some, seen = cluster.result(future)
        except WorkersDiedError:
            raise StorageError("several workers died while building a series; each needs 600 MB") from None
        shards |= some
        if seen != expected:
            raise StoreError(f"a worker sees another state of {ticket.source.folder}; try again")
    return shards
