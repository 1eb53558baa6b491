"""Do the tasks of a grid on a Dask cluster."""

from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from jma_ingest.errors import StorageError
from jma_ingest.pipeline.cluster import connection
from jma_ingest.query.evaluation import Evaluated
from jma_ingest.query.grids import Task
from jma_ingest.version import release


class ClusterWorkers:
    def __init__(self, cluster: connection.Cluster) -> None:
        self._cluster = cluster

    def capacity(self) -> int:
        return self._cluster.capacity()

    def map(self, tasks: Iterable[Task]) -> Iterator[Evaluated]:
        """Yield the results in order. Only a few tasks are under way, so that results do not pile up."""
        under_way: deque[Any] = deque()
        capacity = self.capacity()
        for task in tasks:
            under_way.append(self._cluster.submit(partial(_on_a_worker, task, release())))
            if len(under_way) >= capacity:
                yield self._result(under_way.popleft())
        while under_way:
            yield self._result(under_way.popleft())

    def _result(self, future: Any) -> Evaluated:
        try:
            result: Evaluated = self._cluster.result(future)
        except connection.WorkersDiedError:
            raise StorageError("several workers died on one task; give them more memory") from None
        return result


@contextmanager
def open_workers(scheduler: str | None, count: int | None) -> Iterator[ClusterWorkers]:
    """Yield the workers of the scheduler at an address, or else start `count` of them on this machine."""
    with connection.connect(scheduler) if scheduler else connection.start(count or 1) as cluster:
        yield ClusterWorkers(cluster)


def _on_a_worker(task: Task, callers_release: str) -> Evaluated:
    if release() != callers_release:
        raise StorageError(f"a worker has jma-ingest {release()}; install {callers_release} there")
    for source in task.rows.sources:
        storage = source.reader.storage
        if storage.is_local and not storage.names(""):
            raise StorageError(f"a worker does not see {storage.location}; mount it there at the same path")
    return task()
