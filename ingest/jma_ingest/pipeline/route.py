"""All that is done with a delivery before its commit: unwrap, index, plan, decode and stage."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import NamedTuple

from jma_ingest.backends import Storage
from jma_ingest.formats.source import Source
from jma_ingest.pipeline.attempt import REFUSALS, Attempt, Part
from jma_ingest.pipeline.decoding import Job, stage_shard
from jma_ingest.plan.gridded import Layers
from jma_ingest.plan.planner import FindLayout, Planner
from jma_ingest.plan.walk import Planned, plan_delivery
from jma_ingest.stores.layout.base import TOTAL, Slot, latest_of, product_of
from jma_ingest.stores.runs.rain import step_precedences, steps_within
from jma_ingest.stores.writing.admission import Holds, admit, without_pruned
from jma_ingest.stores.writing.update import ShardUpdate, Update
from jma_ingest.zarr_io.shard import ShardLabels, Staged


class Rules(NamedTuple):
    """Where deliveries go, and which must wait."""

    planner: Planner
    holds: Holds


@dataclass
class Preparer:
    """It takes no lock and changes no store, so it can work anywhere that sees the files."""

    rules: Rules
    find_layout: FindLayout
    """Good enough to plan by. The commit reads them again under the lock."""
    storage: Storage
    new_key: Callable[[], str]
    pool: Executor

    def start(self, attempt: Attempt) -> None:
        """Plan it, and hand its shards to the pool."""
        if (delivery := attempt.delivery) is None:
            return
        try:
            for planned in plan_delivery(
                self.rules.planner, delivery, attempt.ranking.precedence, self.find_layout
            ):
                self._start_part(attempt, planned)
            attempt.count_unselected_as_done()
        except REFUSALS as error:
            attempt.refuse(attempt.add_part(attempt.path.name), error)
        attempt.size = max(attempt.size, delivery.spool.size)

    def _start_part(self, attempt: Attempt, planned: Planned) -> None:
        part = attempt.add_part(planned.name)
        attempt.left_out |= self.rules.planner.left_out(planned.name)
        if planned.error:
            attempt.refuse(part, planned.error)
        elif planned.ignored:
            part.ignore(planned.ignored)
        else:
            try:
                self._admit(attempt, part, [plan.update for _, plan in planned.plans])
            except REFUSALS as error:
                attempt.refuse(part, error)
            else:
                source = planned.plans[0][0]
                attempt.size += source.size
                self._stage(part, source, {plan.update.store: plan.pieces for _, plan in planned.plans})

    def _admit(self, attempt: Attempt, part: Part, updates: list[Update]) -> None:
        """Refuse now what the commit would refuse."""
        stores = (store for update in updates for store in (update.store, latest_of(update.store)))
        stored = {store: self.find_layout(store) for store in stores}
        part.updates = without_pruned(updates, stored)
        admit(part.updates, stored, stored, self.rules.holds)
        for update in part.updates:
            product = self.rules.planner.products[product_of(update.store)]
            attempt.sets_geometry |= stored[update.store] is None and product.is_open

    def _stage(self, part: Part, source: Source, pieces: dict[str, dict[Slot, Layers]]) -> None:
        jobs = [(update, job) for update in part.updates for job in _jobs(update, pieces[update.store])]
        # The largest first, so that no thread is left alone with a long one at the end.
        for update, job in sorted(jobs, key=lambda pair: -pair[1].fields):
            update.staged[job.shard.slot] = Staged(key := self.new_key(), 0)
            part.staging[key] = self.pool.submit(stage_shard, self.storage, key, source, job)


def _jobs(update: Update, pieces: dict[Slot, Layers]) -> Iterator[Job]:
    for shard in update.shards:
        yield Job(update.layout.gridded, shard, pieces[shard.slot])
    if update.layout.derives_rain:
        yield from _rain_jobs(update, pieces)


def _rain_jobs(update: Update, pieces: dict[Slot, Layers]) -> Iterator[Job]:
    """The steps between this file's own totals. The commit derives those that reach into other files."""
    precedences = {shard.slot: shard.precedences for shard in update.shards}
    update.step_starts = steps_within(precedences, update.layout.rain_steps)
    for step, start in update.step_starts.items():
        run, end = step.time, step.lead or 0
        first, last = Slot(TOTAL, run, start or end), Slot(TOTAL, run, end)
        shard = ShardUpdate(
            step, step_precedences(precedences[first], precedences[last]), ShardLabels(run, end, end - start)
        )
        yield Job(update.layout.gridded, shard, pieces[last], before=pieces[first][0] if start else ())
