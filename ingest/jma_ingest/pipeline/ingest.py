"""Deliveries through the pipeline: plan, stage, commit."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from pathlib import Path

from jma_ingest.commit.workspace import Workspace
from jma_ingest.errors import StoppedError, StorageError, StoreError
from jma_ingest.formats.unwrap import Delivery, Signature
from jma_ingest.pipeline.attempt import REFUSALS, Attempt, Part, Refusal
from jma_ingest.pipeline.bundles import BundleAttempt
from jma_ingest.pipeline.ledger.ledger import Ledger
from jma_ingest.pipeline.ledger.restores import notice_restores
from jma_ingest.pipeline.outcome import Outcome, log_outcome
from jma_ingest.pipeline.precedence import ranking_of
from jma_ingest.pipeline.route import Rules
from jma_ingest.pipeline.stagers import Batch, Stager, release
from jma_ingest.plan.planner import Planner
from jma_ingest.plan.walk import is_bundle, open_bundle
from jma_ingest.stores.corrections.contest import ProtectedValues
from jma_ingest.stores.writing.admission import Holds
from jma_ingest.stores.writing.deliveries import Committed, commit
from jma_ingest.stores.writing.update import Ranking
from jma_ingest.tasks import Progress, no_progress, run_all
from jma_ingest.text import printable


@dataclass
class Pipeline:
    planner: Planner
    workspace: Workspace
    stager: Stager
    pool: Executor
    ledger: Ledger
    holds: Holds
    ranking_of: Callable[[Path, Signature], Ranking] = ranking_of
    """A repair gives each file the stamp that it had before."""
    sound: ProtectedValues | None = None
    """During a repair, the values that no delivery may replace."""
    on_progress: Callable[[], None] = lambda: None
    """Called only by the thread that calls `ingest`, since the watchdog tells threads apart."""
    on_decoded: Callable[[], None] = lambda: None
    on_member: Callable[[Outcome], None] = log_outcome
    """For each file in a bundle. `ingest` yields only the outcome of the bundle as a whole."""
    progress: Progress = no_progress
    should_stop: Callable[[], bool] = lambda: False
    """Asked during a bundle, which can take hours."""

    def ingest(self, paths: Iterable[Path]) -> Generator[list[Outcome], None, None]:
        """Yields each batch once it is durable. A file that meets a storage error is left WAITING."""
        for are_bundles, some in groupby(paths, partial(is_bundle, self.planner)):
            if are_bundles:
                yield from ([self._ingest_bundle(path)] for path in some)
            else:
                yield from self._ingest(map(self._open, some))

    def _ingest_bundle(self, path: Path) -> Outcome:
        attempt = BundleAttempt(path, self.ledger, self.on_member)
        try:
            with Delivery(path, self.ledger.path.parent) as file:
                bundle = open_bundle(self.planner, file, self._heartbeat)
                members = attempt.begin(bundle)
                with (
                    self.progress(printable(path.name), len(members)) as advance,
                    closing(self._ingest(attempt.of_members(bundle.deliveries(members)))) as batches,
                ):
                    for outcomes in batches:
                        attempt.take(outcomes)
                        advance(len(outcomes))
                file.check_unchanged()
        except StoppedError:
            attempt.stop()
        except REFUSALS as error:
            attempt.refuse(error)
        return attempt.outcome()

    def _heartbeat(self) -> None:
        self.on_progress()
        if self.should_stop():
            raise StoppedError

    def _open(self, path: Path) -> Attempt:
        attempt = Attempt(path)
        try:
            if ignored := self.planner.why_ignored(path.name):
                attempt.add_part(path.name).ignore(ignored)
            else:
                attempt.open(delivery := Delivery(path, self.ledger.path.parent))
                attempt.ranked(self.ranking_of(path, delivery.signature))
        except REFUSALS as error:
            attempt.refuse(attempt.add_part(path.name), error)
        return attempt

    def _ingest(self, attempts: Iterable[Attempt]) -> Generator[list[Outcome], None, None]:
        rules = Rules(self.planner, self.holds)
        with closing(self.stager.stage(attempts, rules, self.on_progress)) as batches:
            for batch in batches:
                try:
                    self.on_decoded()
                    self._commit_batch(batch)
                finally:
                    release(self.workspace, batch)
                yield [attempt.outcome() for attempt in batch]

    def _commit_batch(self, batch: Batch) -> None:
        """Commits mostly wait for the disk, so two that share no store do their waiting together."""
        waiting = deque(_by_stores(batch).items())
        while waiting:
            stores, group = waiting.popleft()
            if waiting and stores.isdisjoint(waiting[0][0]):
                with ThreadPoolExecutor(2, "commit") as both:
                    run_all(both, self._commit, (group, waiting.popleft()[1]))
            else:
                self._commit(group)
            self.on_progress()

    def _commit(self, group: list[tuple[Attempt, Part]]) -> None:
        results: Iterable[Committed | Refusal]
        try:
            self._describe_origins(group)
            # Before this commit's witnesses take the place of those that would tell.
            notice_restores(self.ledger, self.workspace, {update.store for update in group[0][1].updates})
            results = commit(
                self.workspace, [part.updates for _, part in group], self.pool, self.holds, self.sound
            )
        except StorageError as error:
            results = [error] * len(group)
        except StoreError as error:
            if len(group) > 1:  # one damaged shard must not cost the other files
                for one in group:
                    self._commit([one])
                return
            results = [error]
        for (attempt, part), result in zip(group, results, strict=True):
            if isinstance(result, Committed):
                part.take(result)
            else:
                attempt.refuse(part, result)

    def _describe_origins(self, group: list[tuple[Attempt, Part]]) -> None:
        """Tell each update how its file is dated, and whether that file has been rewritten in place."""
        for attempt, part in group:
            replaces = 0
            if attempt.born and attempt.signature and not self.sound:
                replaces = self.ledger.earlier_precedence(attempt.path, attempt.signature, attempt.born)
            for update in part.updates:
                update.ranking, update.ledger, update.replaces = attempt.ranking, self.ledger.id, replaces


def _by_stores(batch: Batch) -> dict[frozenset[str], list[tuple[Attempt, Part]]]:
    """One commit for each set of stores, so that a lock is held no longer than its own store needs."""
    groups: dict[frozenset[str], list[tuple[Attempt, Part]]] = {}
    for attempt in batch:
        for part in attempt.ready_parts():
            groups.setdefault(frozenset(update.store for update in part.updates), []).append((attempt, part))
    return groups
