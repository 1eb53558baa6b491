"""Deliveries enter the pipeline here. Files and bundles are opened, and sent along `route.py`."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from jma_ingest.commit.workspace import Workspace
from jma_ingest.errors import StoppedError
from jma_ingest.formats.delivery import Delivery, Signature
from jma_ingest.pipeline.attempt import REFUSALS, Attempt
from jma_ingest.pipeline.bundles import BundleAttempt
from jma_ingest.pipeline.committer import Committer
from jma_ingest.pipeline.ledger.ledger import Ledger
from jma_ingest.pipeline.observer import Observer
from jma_ingest.pipeline.outcome import Outcome
from jma_ingest.pipeline.precedence import ranking_of
from jma_ingest.pipeline.preparer import Intake
from jma_ingest.pipeline.route import follow_route
from jma_ingest.pipeline.stagers import OpenStager
from jma_ingest.plan.planner import Planner
from jma_ingest.plan.walk import is_bundle, open_bundle
from jma_ingest.stores.corrections.contest import ProtectedValues
from jma_ingest.stores.writing.admission import Holds
from jma_ingest.stores.writing.update import Ranking
from jma_ingest.text import printable


class Repair(NamedTuple):
    """A repair differs from an ordinary load in how it ranks files, and in what they may replace."""

    ranking_of: Callable[[Path, Signature], Ranking]
    """Each file is ranked with the precedence that it had when it was first stored."""
    protected: ProtectedValues
    """No delivery may replace these values."""


@dataclass
class Pipeline:
    """A pipeline holds what the route needs. `Session.pipeline` makes one."""

    planner: Planner
    workspace: Workspace
    open_stager: OpenStager
    pool: Executor
    ledger: Ledger
    holds: Holds
    repair: Repair | None = None

    def ingest(self, paths: Iterable[Path], observer: Observer) -> None:
        """Store files and bundles in the given order, and have the observer record what became of each.

        A bad file raises nothing. One that meets a storage error gets the state WAITING.
        """
        for are_bundles, some in groupby(paths, partial(is_bundle, self.planner)):
            if are_bundles:
                for path in some:
                    observer.record([self._ingest_bundle(path, observer)])
            else:
                self._store(map(self._open, some), observer, observer.record)

    def _open(self, path: Path) -> Attempt:
        """Open a loose file and rank it, unless its name shows that it is not wanted."""
        attempt = Attempt(path)
        rank = self.repair.ranking_of if self.repair else ranking_of
        try:
            if ignored := self.planner.why_ignored(path.name):
                attempt.add_part(path.name).ignore(ignored)
            else:
                delivery = Delivery(path, self.ledger.path.parent)
                attempt.open(delivery)
                attempt.ranking = rank(path, delivery.signature)
        except REFUSALS as error:
            attempt.refuse(attempt.add_part(path.name), error)
        return attempt

    def _ingest_bundle(self, path: Path, observer: Observer) -> Outcome:
        """Store the members of a bundle that its bookmark does not have yet, and return its outcome."""

        def heartbeat() -> None:
            observer.alive()
            if observer.should_stop():
                raise StoppedError

        attempt = BundleAttempt(path, self.ledger, observer.member_done)
        try:
            with Delivery(path, self.ledger.path.parent) as file:
                bundle = open_bundle(self.planner, file, heartbeat)
                members = attempt.begin(bundle)
                with observer.progress(printable(path.name), len(members)) as advance:

                    def record(outcomes: list[Outcome]) -> None:
                        attempt.take(outcomes)
                        advance(len(outcomes))

                    self._store(attempt.of_members(bundle.deliveries(members)), observer, record)
                file.check_unchanged()
        except StoppedError:
            attempt.stop()
        except REFUSALS as error:
            attempt.refuse(error)
        return attempt.outcome()

    def _store(
        self, attempts: Iterable[Attempt], observer: Observer, record: Callable[[list[Outcome]], None]
    ) -> None:
        protected = self.repair.protected if self.repair else None
        committer = Committer(
            self.workspace,
            self.pool,
            self.ledger,
            self.holds,
            self.planner.products,
            protected,
            observer,
            record,
        )
        with closing(
            self.open_stager(iter(attempts), Intake(self.planner, self.holds), observer.alive)
        ) as stager:
            follow_route(stager, committer)
