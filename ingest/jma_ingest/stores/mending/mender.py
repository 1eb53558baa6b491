"""Mending a store and its view, a few rows under each lock, so that a writer never waits long."""

import logging
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from jma_ingest.commit.workspace import Workspace
from jma_ingest.errors import StoreError
from jma_ingest.stores.guidance.mending import mend_guidance_rows
from jma_ingest.stores.latest.mending import mend_view_rows, refill_view
from jma_ingest.stores.layout.base import RAIN, TOTAL, Slot, folder_of, latest_of, main_store_of, stored_slots
from jma_ingest.stores.mending.description import mend_description
from jma_ingest.stores.mending.faults import Batch, Fault, Loss, Report
from jma_ingest.stores.mending.history import mend_history
from jma_ingest.stores.mending.shards import Trailers, examine, mend_rows
from jma_ingest.stores.reading.consistent import NO_SPAN, read_consistently
from jma_ingest.stores.reading.reader import StoreReader, open_reader
from jma_ingest.stores.runs.rain import derive_rain, derived_steps, step_precedences
from jma_ingest.stores.series.mending import damaged_shards, mend_block
from jma_ingest.stores.series.reading import is_series, open_series, series_beside, series_of, source_of
from jma_ingest.stores.writing.editor import Editor, Transaction
from jma_ingest.tasks import Progress, no_progress

_TIMES_AT_ONCE, _RUNS_AT_ONCE = 1024, 4

log = logging.getLogger(__name__)


@dataclass
class Mender:
    workspace: Workspace
    pool: Executor
    report: Report
    progress: Progress = no_progress
    reads_whole: bool = True
    """Without this, only the shards' trailers are checked."""
    shards: int = 0
    cleared: set[str] = field(default_factory=set)
    """The stores whose series have blocks to be built again."""

    def mend(self, store: str) -> None:
        """A store, and its view if it has one."""
        reader = latest_of(store)
        has_runs, has_view = (mend_description(self.workspace, name, self.report) for name in (store, reader))
        mend_history(self.workspace, store, self.report)
        filled = []
        for batch in self._batches(store) if has_runs else ():
            self._mend_runs(store, has_view, batch)
            filled += [batch._replace(listed=[])] * bool(batch.listed)
        for batch in self._batches(reader) if has_view else ():
            with self._editing(reader) as latest:
                mend_view_rows(latest, open_reader(latest.storage, store) if has_runs else None, batch)
        if has_view or not self.workspace.storage.names(folder_of(reader)):  # else it is beyond mending
            for batch in reversed(filled):  # the newest first, so that nothing is linked twice
                self._refill(store, batch)
        for source in [store] * has_runs + [reader]:
            self._mend_series(source)

    def _refill(self, store: str, batch: Batch) -> None:
        with self._editing(store) as runs:
            if runs.layout.has_latest and (slots := runs.with_shards(_all_slots(runs, batch), self.pool)):
                refill_view(runs, store, slots, self.report)

    def _mend_series(self, store: str) -> None:
        storage, name = self.workspace.storage, series_of(store)
        if not is_series(storage, name) or (source := open_reader(storage, store)) is None:
            return
        report = partial(self._report_of_series, store)
        mend_description(self.workspace, name, report)
        if (series := open_series(source)) is None:
            beside = series_beside(source)
            if beside and beside.layout.block_shape.source == source.layout.id:
                report(Fault(folder_of(name), "its store has got a finer step, so it must be built again"))
            else:
                report(Fault(folder_of(name), "it cannot be read, or was made from another store"))
            with self.workspace.locked([store]):
                storage.remove_folder(folder_of(name))
            return
        blocks = series.layout.blocks
        with self.progress(series.folder, blocks.length) as advance:
            for start in range(blocks.start, blocks.last + 1, blocks.step):
                suspect = not self.reads_whole or bool(damaged_shards(self._open(name), start, self.pool))
                with self._editing(name, store) as editor:
                    mend_block(self._open(store), editor, start, suspect, self.pool, report)
                advance(1)

    def _report_of_series(self, store: str, found: Fault | Loss) -> None:
        """Nothing in a series is lost for good."""
        self.cleared.add(store)
        self.report(found._replace(unmended=False) if isinstance(found, Fault) else found)

    def _open(self, store: str) -> StoreReader:
        if (reader := open_reader(self.workspace.storage, store)) is None:
            raise StoreError(f"{folder_of(store)} was deleted meanwhile")
        return reader

    @contextmanager
    def _editing(self, store: str, source: str | None = None) -> Iterator[Editor]:
        with self.workspace.locked([source or store]), Transaction(self.workspace) as transaction:
            layout = self._open(store).layout
            yield transaction.edit(store, layout, layout)
            transaction.commit()

    def _batches(self, store: str) -> Iterator[Batch]:
        """The long reading is done here, without a lock."""
        reader, slots = read_consistently(self._open(store), NO_SPAN, _with_listing)
        axis, size = reader.layout.time, _RUNS_AT_ONCE if reader.layout.has_runs else _TIMES_AT_ONCE
        listed: dict[int, list[Slot]] = {}
        for slot in slots:
            listed.setdefault(axis.position(slot.time) // size, []).append(slot)
        with self.progress(reader.folder, len(slots)) as advance:
            for number, first in enumerate(range(axis.start, axis.last + 1, size * axis.step)):
                shards, span = listed.pop(number, []), (first, first + size * axis.step - 1)
                if not reader.layout.is_pruned(span[1]):
                    yield Batch(span, shards, self._suspects(store, shards), self.pool, self.report)
                self.shards += len(shards)
                advance(len(shards))

    def _suspects(self, store: str, shards: list[Slot]) -> set[Slot]:
        if not (shards and self.reads_whole):
            return set()
        findings = self.pool.map(partial(examine, self._open(store), whole=True), shards)
        return {slot for slot, finding in zip(shards, findings, strict=True) if isinstance(finding, str)}

    def _mend_runs(self, store: str, has_view: bool, batch: Batch) -> None:
        with self._editing(store) as editor:
            if editor.layout.geometry is None:
                mend_guidance_rows(editor, batch.rows(editor.layout), self.report)
                return
            shards = mend_rows(editor, self._open(latest_of(store)) if has_view else None, batch)
        if editor.layout.derives_rain and shards:
            with self._editing(store) as editor:
                self._mend_rain(editor, shards)

    def _mend_rain(self, editor: Editor, shards: Trailers) -> None:
        stale = set()
        for run in {slot.time for slot in shards}:
            for end, start in derived_steps(editor, run).items():
                step = shards.get(Slot(RAIN, run, end))
                first, last = (shards.get(Slot(TOTAL, run, lead)) for lead in (start or end, end))
                if (
                    step
                    and first
                    and last
                    and not np.array_equal(
                        step.precedences, step_precedences(first.precedences, last.precedences)
                    )
                ):
                    stale.add(Slot(TOTAL, run, end))
        for slot in sorted(derive_rain(editor, shards, stale, self.pool)):
            cause = (
                "the step overlaps another, or does not match its totals"
                if slot in shards
                else "the step is missing"
            )
            self.report(Fault(editor.key(slot), f"{editor.describe(slot)}: {cause}"))


def _with_listing(reader: StoreReader) -> tuple[StoreReader, list[Slot]]:
    return reader, stored_slots(reader.storage, reader.folder, reader.layout)


def _all_slots(runs: StoreReader, batch: Batch) -> Iterator[Slot]:
    layout = runs.layout
    for row in batch.rows(layout):
        run = layout.time.time_at(row)
        for lead in np.flatnonzero(runs.run_present(run).any(axis=1)).tolist():
            for name, variable in layout.variables.items():
                yield from (
                    Slot(name, run, layout.leads[lead], shard_number)
                    for shard_number in range(layout.gridded.shards_per_time(variable))
                )


def mend_after_loss(workspace: Workspace, family: str) -> None:
    """For a commit that lost staged files. Its deliveries were not reported as stored, and come again."""

    def report(found: Fault | Loss) -> None:
        if isinstance(found, Fault):
            log.warning("mending %s: %s", found.key, found.cause)

    if is_series(workspace.storage, family):
        family = main_store_of(source_of(family))
    with ThreadPoolExecutor(4) as pool:
        try:
            Mender(workspace, pool, report, reads_whole=False).mend(family)
        except StoreError as error:
            log.error("%s", error)
