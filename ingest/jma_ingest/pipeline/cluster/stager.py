"""Prepare deliveries on Dask workers, with the same result as in one process.

Deliveries are sent ahead, several to a task, and their results are taken in the order of the files. Two
things make the queue recall its tasks and send them again. One is a delivery that decides a store's
layout, since the later ones were planned without it. The other is a task whose workers keep dying. Its
files are then sent one at a time, to find the one that is to blame.
"""

import logging
import pickle
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from jma_ingest.commit.workspace import Workspace
from jma_ingest.errors import DeliveryError, StoreError
from jma_ingest.formats.bundles.bundle import Enclosed
from jma_ingest.pipeline import stagers
from jma_ingest.pipeline.attempt import Attempt
from jma_ingest.pipeline.cluster.connection import Cluster, WorkersDiedError
from jma_ingest.pipeline.cluster.members import MemberSender
from jma_ingest.pipeline.cluster.worker import Destination, Order, Prepared, PrepareTask
from jma_ingest.pipeline.preparer import Intake
from jma_ingest.pipeline.stagers import BATCH_BYTES, BATCH_FILES, Batch, Stager
from jma_ingest.stores.names import main_store_of, with_views
from jma_ingest.stores.reading.listing import store_names
from jma_ingest.version import release

# Several tasks of small files share a commit, because commits run in the calling process alone.
_TASKS_IN_A_COMMIT = 8
_MOST_COPIED_BYTES = 256 * 2**20

log = logging.getLogger(__name__)


def destination_of(workspace: Workspace) -> Destination:
    return Destination(workspace.storage.location, workspace.folder, release())


class ClusterStager(Stager):
    """The workers of a cluster prepare the deliveries, so that this process only has to commit them."""

    def __init__(
        self,
        workspace: Workspace,
        cluster: Cluster,
        attempts: Iterator[Attempt],
        intake: Intake,
        heartbeat: Callable[[], None],
    ) -> None:
        self._workspace = workspace
        self._heartbeat = heartbeat
        self._queue = _TaskQueue(workspace, cluster, attempts, intake)
        self._ready: Batch = []

    def staged_batches(self) -> Iterator[Batch]:
        while prepared := self._queue.next_prepared():
            self._heartbeat()
            self._ready += prepared
            if prepared[-1].decides_layout or _is_full(self._ready) or self._queue.is_empty():
                batch, self._ready = self._ready, []
                yield batch
                self._queue.refresh(store for attempt in batch for store in attempt.stores())
        self.is_done = True

    def close(self) -> None:
        stagers.release_batch(self._workspace, self._ready)
        self._queue.close()


def _is_full(ready: Batch) -> bool:
    if len(ready) >= _TASKS_IN_A_COMMIT * BATCH_FILES:
        return True
    return sum(attempt.size for attempt in ready) >= 2 * BATCH_BYTES


class _Item(NamedTuple):
    attempt: Attempt
    order: Order | None
    """There is no order if the file's name, or a failure to open it, has already decided its fate."""


class _Task(NamedTuple):
    items: list[_Item]
    future: Any
    """There is no future if none of the items has an order, since nothing was sent then."""


class _TaskQueue:
    """The queue keeps the workers busy, and gives their results in the order of the files."""

    def __init__(
        self, workspace: Workspace, cluster: Cluster, attempts: Iterator[Attempt], intake: Intake
    ) -> None:
        self._workspace = workspace
        self._cluster = cluster
        self._attempts = attempts
        self._planner = intake.planner
        self._intake = pickle.dumps(intake)
        self._layouts: dict[str, bytes] = {}
        self._sent: deque[_Task] = deque()
        self._recalled: deque[_Item] = deque()
        self._senders: dict[int, MemberSender] = {}
        """Each bundle member that a worker may yet read has a sender here, under its attempt's `id`."""
        self._to_send_alone = 0
        """This many of the next files must each be sent alone, with nothing else under way."""
        self.refresh(store_names(workspace.storage))

    def refresh(self, stores: Iterable[str]) -> None:
        """Read again the cluster's capacity, and the layouts of these stores that later tasks will carry."""
        self._capacity = self._cluster.capacity()
        main_stores = set(map(main_store_of, stores))
        for store in with_views(main_stores):
            try:
                self._layouts[store] = pickle.dumps(stagers.layout_despite_swaps(self._workspace, store))
            except StoreError as error:
                self._layouts[store] = pickle.dumps(error)

    def close(self) -> None:
        for sender in self._senders.values():
            sender.discard()

    def _finished(self, batch: Batch) -> Batch:
        """Remove the staged content of these attempts, which will not be sent again."""
        for attempt in batch:
            if sender := self._senders.pop(id(attempt), None):
                sender.discard()
        return batch

    def is_empty(self) -> bool:
        """Send whatever there is room for, and then say whether no task is under way."""
        self._send_more()
        return not self._sent

    def next_prepared(self) -> Batch:
        """Wait for the oldest task and return its attempts. Return an empty list when none are left."""
        while not self.is_empty():
            task = self._sent.popleft()
            is_alone = self._to_send_alone > 0
            if is_alone:
                self._to_send_alone -= 1
            try:
                return self._finished(self._take(task))
            except WorkersDiedError:
                if is_alone:
                    attempt = task.items[0].attempt
                    error = DeliveryError("several workers died while decoding it")
                    attempt.refuse(attempt.add_part(attempt.path.name), error)
                    return self._finished([attempt])
                # Dask blames all that a dead worker held, so only a file that runs alone can be judged.
                self._recall(task.items)
                self._to_send_alone = len(task.items)
        return []

    def _recall(self, first: Iterable[_Item]) -> None:
        """Let what is under way come to an end, and put it back in the queue behind `first`."""
        items = list(first)
        while self._sent:
            task = self._sent.popleft()
            items += task.items
            with suppress(WorkersDiedError):
                stagers.release_batch(self._workspace, self._result_of(task).attempts)
        self._recalled.extendleft(reversed(items))

    def _result_of(self, task: _Task) -> Prepared:
        if not task.future:
            return Prepared([], [])
        prepared: Prepared = self._cluster.result(task.future)
        return prepared

    def _take(self, task: _Task) -> Batch:
        """Wait for a task, log what its worker logged, and give its attempts the worker's results."""
        returned, lines = self._result_of(task)
        for level, message in lines:
            log.log(level, "%s", message)
        batch: Batch = []
        results: Iterator[Attempt] = iter(returned)
        for attempt, order in task.items:
            if order:
                attempt.adopt(next(results))
                self._workspace.note_durable(attempt.staged_keys(ready_only=True))
            batch.append(attempt)
            if attempt.decides_layout:
                self._recall(task.items[len(batch) :])  # The rest were planned without that layout.
                break
        return batch

    def _send_more(self) -> None:
        while self._has_room() and (items := self._next_items()):
            orders = [item.order for item in items if item.order]
            task = PrepareTask(destination_of(self._workspace), self._intake, self._layouts.copy(), orders)
            self._sent.append(_Task(items, self._cluster.submit(task) if orders else None))

    def _has_room(self) -> bool:
        if self._to_send_alone:
            return not self._sent
        orders = (item.order for task in self._sent for item in task.items)
        copied = sum(order.signature.size for order in orders if order and order.copy)
        return len(self._sent) < self._capacity and copied < _MOST_COPIED_BYTES

    def _next_items(self) -> list[_Item]:
        """Take as many deliveries as go into one task."""
        items: list[_Item] = []
        most = 1 if self._to_send_alone else BATCH_FILES
        size = 0
        while len(items) < most and size < BATCH_BYTES and (item := self._next_item()):
            items.append(item)
            if item.order:
                size += item.order.signature.size
        return items

    def _next_item(self) -> _Item | None:
        """Take the next delivery, and close it here, since the worker opens it for itself."""
        if self._recalled:
            return self._recalled.popleft()
        attempt = next(self._attempts, None)
        if attempt is None:
            return None
        delivery = attempt.delivery
        if delivery is None:
            return _Item(attempt, None)
        copy = None
        try:
            if isinstance(delivery, Enclosed):
                sender = self._senders[id(attempt)] = MemberSender(self._workspace)
                is_wanted = not self._planner.why_ignored(attempt.path.name)
                copy = delivery.copy(sender.send, with_content=is_wanted)
        finally:
            attempt.close()
        return _Item(attempt, Order(str(attempt.path), delivery.signature, attempt.ranking, copy))
