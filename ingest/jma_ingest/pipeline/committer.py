"""Commit a batch of staged deliveries, and give each of their parts its result."""

from collections import deque
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass

from jma_config.catalog import Product
from jma_ingest.commit.workspace import Workspace
from jma_ingest.errors import StorageError, StoreError
from jma_ingest.pipeline.attempt import Attempt, Part, Refusal
from jma_ingest.pipeline.ledger.ledger import Ledger
from jma_ingest.pipeline.ledger.restores import notice_restores
from jma_ingest.pipeline.observer import Observer
from jma_ingest.pipeline.outcome import Outcome
from jma_ingest.pipeline.stagers import Batch, release_batch
from jma_ingest.stores.corrections.contest import ProtectedValues
from jma_ingest.stores.writing.admission import Holds
from jma_ingest.stores.writing.deliveries import Committed, commit_deliveries
from jma_ingest.tasks import run_all

Group = list[tuple[Attempt, Part]]
"""The parts in a group go into the same stores, and so share a commit."""


@dataclass
class Committer:
    workspace: Workspace
    pool: Executor
    ledger: Ledger
    holds: Holds
    products: Mapping[str, Product]
    protected: ProtectedValues | None
    """During a repair, no delivery may replace these values."""
    observer: Observer
    record: Callable[[list[Outcome]], None]
    """A batch's outcomes go to the ledger through this call: as entries, or as their bundle's bookmark."""

    def commit(self, batch: Batch) -> list[Outcome]:
        """Commit a batch, release it, and return what became of each of its deliveries.

        A part that cannot go in is refused, and nothing is raised for it.
        """
        try:
            self.observer.committing()
            self._commit_in_groups(batch)
        finally:
            release_batch(self.workspace, batch)
        return [attempt.outcome() for attempt in batch]

    def _commit_in_groups(self, batch: Batch) -> None:
        waiting = deque(_by_stores(batch).items())
        while waiting:
            stores, group = waiting.popleft()
            if waiting and stores.isdisjoint(waiting[0][0]):
                # A commit mostly waits for the disk, so two that share no store do their waiting together.
                _, next_group = waiting.popleft()
                with ThreadPoolExecutor(2, "commit") as both:
                    run_all(both, self._commit_group, (group, next_group))
            else:
                self._commit_group(group)
            self.observer.alive()

    def _commit_group(self, group: Group) -> None:
        documents = [part.updates for _, part in group]
        results: Iterable[Committed | Refusal]
        try:
            self._describe_origins(group)
            # Check for a restored backup first, because this commit replaces the receipt that reveals one.
            notice_restores(self.ledger, self.workspace, {update.store for update in documents[0]})
            results = commit_deliveries(
                self.workspace, documents, self.pool, self.holds, self.products, self.protected
            )
        except StorageError as error:
            results = [error] * len(group)
        except StoreError as error:
            if len(group) > 1:  # One damaged shard must not keep the other files out.
                for one in group:
                    self._commit_group([one])
                return
            results = [error]
        for (attempt, part), result in zip(group, results, strict=True):
            if isinstance(result, Committed):
                part.take(result)
            else:
                attempt.refuse(part, result)

    def _describe_origins(self, group: Group) -> None:
        """Tell each update how its file ranks, and whether that file has been rewritten in place."""
        for attempt, part in group:
            earlier_precedence = 0
            if attempt.born and attempt.signature and not self.protected:
                earlier_precedence = self.ledger.earlier_precedence(
                    attempt.path, attempt.signature, attempt.born
                )
            for update in part.updates:
                update.ranking = attempt.ranking
                update.ledger_id = self.ledger.id
                update.earlier_precedence = earlier_precedence


def _by_stores(batch: Batch) -> dict[frozenset[str], Group]:
    """Group the parts by the stores that they feed, so that no lock is held longer than its store needs."""
    groups: dict[frozenset[str], Group] = {}
    for attempt in batch:
        for part in attempt.ready_parts():
            groups.setdefault(frozenset(update.store for update in part.updates), []).append((attempt, part))
    return groups
