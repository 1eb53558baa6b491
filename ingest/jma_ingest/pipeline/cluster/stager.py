"""Preparing deliveries on workers, with the same result as in one process."""

import logging
import pickle
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from jma_ingest.commit.workspace import Workspace
from jma_ingest.errors import DeliveryError, StoreError
from jma_ingest.formats.bundles.bundle import Enclosed
from jma_ingest.pipeline import stagers
from jma_ingest.pipeline.attempt import Attempt
from jma_ingest.pipeline.cluster.connection import Cluster, WorkersDiedError
from jma_ingest.pipeline.cluster.members import MemberSender
from jma_ingest.pipeline.cluster.worker import Destination, Order, PrepareTask
from jma_ingest.pipeline.preparer import Rules
from jma_ingest.pipeline.stagers import BATCH_BYTES, BATCH_FILES, Batch, Prepare
from jma_ingest.stores.names import main_store_of, with_views
from jma_ingest.stores.reading.listing import store_names
from jma_ingest.version import release

_TASKS_IN_A_COMMIT = 8  # of small files, since the caller pays for each commit alone
_MOST_COPIED_BYTES = 256 * 2**20

log = logging.getLogger(__name__)


def destination_of(workspace: Workspace) -> Destination:
    return Destination(workspace.storage.location, workspace.folder, release())


class ClusterStager(NamedTuple):
    workspace: Workspace
    cluster: Cluster

    def stage(
        self, attempts: Iterable[Attempt], prepare: Prepare, rules: Rules, heartbeat: Callable[[], None]
    ) -> Generator[Batch, None, None]:
        queue = _TaskQueue(self.workspace, self.cluster, iter(attempts), prepare, rules)
        ready: Batch = []
        try:
            while prepared := queue.next_prepared():
                heartbeat()
                ready += prepared
                if prepared[-1].sets_geometry or _is_full(ready) or queue.is_empty():
                    batch, ready = ready, []
                    yield batch
                    queue.refresh(store for attempt in batch for store in attempt.stores())
        finally:
            stagers.release_batch(self.workspace, ready)
            queue.close()


def _is_full(ready: Batch) -> bool:
    most = _TASKS_IN_A_COMMIT
    return len(ready) >= most * BATCH_FILES or sum(attempt.size for attempt in ready) >= 2 * BATCH_BYTES


class _Item(NamedTuple):
    attempt: Attempt
    order: Order | None
    """None if its name, or a failure to open it, has decided its fate."""


class _Task(NamedTuple):
    items: list[_Item]
    future: Any


class _TaskQueue:
    """Keeps the workers busy, and gives their results in the order of the files."""

    def __init__(
        self,
        workspace: Workspace,
        cluster: Cluster,
        attempts: Iterator[Attempt],
        prepare: Prepare,
        rules: Rules,
    ) -> None:
        self._workspace, self._cluster, self._attempts = workspace, cluster, attempts
        self._planner, self._rules = rules.planner, pickle.dumps(rules)
        self._prepare = prepare
        self._layouts: dict[str, bytes] = {}
        self._sent: deque[_Task] = deque()
        self._recalled: deque[_Item] = deque()
        self._senders: dict[int, MemberSender] = {}
        """Those of the bundle's members that a worker may yet read, by the `id` of their attempts."""
        self._to_send_alone = 0
        self.refresh(store_names(workspace.storage))

    def refresh(self, stores: Iterable[str]) -> None:
        self._capacity = self._cluster.capacity()
        main_stores = set(map(main_store_of, stores))
        for store in with_views(main_stores):
            try:
                self._layouts[store] = pickle.dumps(stagers.settled_layout(self._workspace, store))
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
        self._send_more()
        return not self._sent

    def next_prepared(self) -> Batch:
        """Empty at the end."""
        while not self.is_empty():
            task, is_alone = self._sent.popleft(), self._to_send_alone > 0
            self._to_send_alone -= is_alone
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
            items += (task := self._sent.popleft()).items
            with suppress(WorkersDiedError):
                stagers.release_batch(
                    self._workspace, self._cluster.result(task.future)[0] if task.future else []
                )
        self._recalled.extendleft(reversed(items))

    def _take(self, task: _Task) -> Batch:
        returned, lines = self._cluster.result(task.future) if task.future else ([], [])
        for level, message in lines:
            log.log(level, "%s", message)
        batch: Batch = []
        results: Iterator[Attempt] = iter(returned)
        for attempt, order in task.items:
            if order:
                attempt.adopt(next(results))
                self._workspace.note_durable(attempt.staged_keys(ready_only=True))
            batch.append(attempt)
            if attempt.sets_geometry:
                self._recall(task.items[len(batch) :])  # they were planned without that geometry
                break
        return batch

    def _send_more(self) -> None:
        while self._has_room() and (items := self._next_items()):
            orders = [item.order for item in items if item.order]
            task = PrepareTask(
                destination_of(self._workspace), self._prepare, self._rules, self._layouts.copy(), orders
            )
            self._sent.append(_Task(items, self._cluster.submit(task) if orders else None))

    def _has_room(self) -> bool:
        if self._to_send_alone:
            return not self._sent
        orders = (item.order for task in self._sent for item in task.items)
        copied = sum(order.signature.size for order in orders if order and order.copy)
        return len(self._sent) < self._capacity and copied < _MOST_COPIED_BYTES

    def _next_items(self) -> list[_Item]:
        items: list[_Item] = []
        most, size = 1 if self._to_send_alone else BATCH_FILES, 0
        while len(items) < most and size < BATCH_BYTES and (item := self._next_item()):
            items.append(item)
            size += item.order.signature.size if item.order else 0
        return items

    def _next_item(self) -> _Item | None:
        if self._recalled:
            return self._recalled.popleft()
        if (attempt := next(self._attempts, None)) is None:
            return None
        if (delivery := attempt.delivery) is None:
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
