"""Prepare deliveries for their commit: list their documents, and work out which shards to make."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import NamedTuple

from jma_ingest.backends import Storage
from jma_ingest.formats.delivery import Delivery, Document
from jma_ingest.pipeline.attempt import REFUSALS, Attempt, Part
from jma_ingest.pipeline.decoding import ShardJob
from jma_ingest.plan.gridded import Layers, Plan
from jma_ingest.plan.planner import FindLayout, Planner
from jma_ingest.plan.walk import documents_in
from jma_ingest.stores.layout.base import TOTAL, Slot
from jma_ingest.stores.layout.gridded import geometry_of
from jma_ingest.stores.names import with_views
from jma_ingest.stores.runs.rain import step_precedences, steps_within
from jma_ingest.stores.writing.admission import Holds, admit, without_pruned
from jma_ingest.stores.writing.update import ShardUpdate, Update
from jma_ingest.zarr_io.geometry import Geometry
from jma_ingest.zarr_io.shard import ShardLabels


class Intake(NamedTuple):
    """The intake says which stores take a delivery, and which deliveries must wait for `extend`."""

    planner: Planner
    holds: Holds


class DocumentToPrepare(NamedTuple):
    """A document enters the route together with all that steps 1 to 5 need for it."""

    attempt: Attempt
    delivery: Delivery
    document: Document
    preparer: "Preparer"


@dataclass
class Preparer:
    """A preparer takes no lock and changes no store, so it can work on any machine that sees the files."""

    intake: Intake
    find_layout: FindLayout
    """The layouts found in this way may be slightly old. The commit reads them again under the lock."""
    storage: Storage
    new_key: Callable[[], str]
    pool: Executor

    @property
    def planner(self) -> Planner:
        return self.intake.planner

    def documents(self, attempt: Attempt) -> Iterator[DocumentToPrepare]:
        """Yield each document of an attempt's delivery, and sum up the attempt once all have been tried."""
        delivery, planner = attempt.delivery, self.planner
        if delivery is None:  # It was ignored by its name, or could not be opened.
            return
        try:
            documents = documents_in(planner, delivery)
        except REFUSALS as error:
            attempt.refuse(attempt.add_part(attempt.path.name), error)
            documents = []
        for document in documents:
            attempt.left_out |= planner.left_out(document.name)
            yield DocumentToPrepare(attempt, delivery, document, self)
        attempt.count_unselected_as_done()
        attempt.size = max(attempt.size, delivery.spool.size)

    def jobs_for(self, attempt: Attempt, part: Part, plans: list[Plan]) -> list[tuple[Update, ShardJob]]:
        """Give a part its updates, and return the shards to make for them.

        What the commit would refuse is raised now, before any work is spent on it.
        """
        stored = {
            store: self.find_layout(store) for store in with_views([plan.update.store for plan in plans])
        }
        part.updates = without_pruned([plan.update for plan in plans], stored)
        admit(part.updates, stored, stored, self.intake.holds)
        pieces = {plan.update.store: plan.pieces for plan in plans}
        jobs = []
        for update in part.updates:
            if self.planner.decides_layout(update, stored[update.store]):
                attempt.decides_layout = True
            if geometry := geometry_of(update.layout):
                jobs += [(update, job) for job in _jobs(geometry, update, pieces[update.store])]
        # The largest go first, so that no thread is left alone with a long one at the end.
        return sorted(jobs, key=lambda pair: -pair[1].fields)


def _jobs(geometry: Geometry, update: Update, pieces: dict[Slot, Layers]) -> Iterator[ShardJob]:
    """Yield a job for each delivered shard, and for each step of rain between the document's own totals.

    The commit derives the steps that reach into other documents.
    """
    for shard in update.shards:
        yield ShardJob(geometry, shard, pieces[shard.slot])
    precedences = {shard.slot: shard.precedences for shard in update.shards}
    update.step_starts = steps_within(update.layout, precedences)
    for step, start in update.step_starts.items():
        run, end = step.time, step.lead or 0
        last = Slot(TOTAL, run, end)
        # The first step of a run has nothing to subtract, and so depends on its own total alone.
        first = Slot(TOTAL, run, start) if start else last
        earlier_total = pieces[first][0] if start else ()
        shard = ShardUpdate(
            step, step_precedences(precedences[first], precedences[last]), ShardLabels(run, end, end - start)
        )
        yield ShardJob(geometry, shard, pieces[last], earlier_total)
