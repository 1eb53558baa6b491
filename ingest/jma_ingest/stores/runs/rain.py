"""Work out the rain of each step from the totals since the start of the run.

A step is the interval between two totals, and its rain is their difference. It is stored under the lead at
which it ends, and its length goes into the table `precipitation_period`. The total at lead 0 counts as zero.

    lead     3 h     6 h     9 h
    total    2 mm    5 mm    5 mm
    step     0-3 h   3-6 h   6-9 h
    rain     2 mm    3 mm    0 mm

Totals can arrive in any order, and the steps of a run must never overlap. So no step spans a lead that the
catalog lists. If the totals of 3 h and 9 h come first, only the step of 0-3 h is made, and the other two
follow when that of 6 h comes. A corrected total has the steps on both sides of it made again.

The steps between the totals of one document are staged along with it, before the store is locked. The commit
uses those if the document's totals are the ones in the store, and makes any other step from stored shards.
"""

from bisect import bisect_right
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from itertools import pairwise

import numpy as np

from jma_ingest.stores.layout.arrays import period_table
from jma_ingest.stores.layout.base import RAIN, TOTAL, Layout, Slot
from jma_ingest.stores.runs.layout import RunsLayout
from jma_ingest.stores.runs.reading import RunsReader
from jma_ingest.stores.writing.editor import Editor
from jma_ingest.stores.writing.update import Update
from jma_ingest.tasks import run_all
from jma_ingest.zarr_io.array import NOT_A_TIME
from jma_ingest.zarr_io.compression import decompress_tile
from jma_ingest.zarr_io.shard import Precedences, ShardLabels, Staged
from jma_ingest.zarr_io.tiling import compress_fields
from jma_kernels.types import Floats

PERIODS = period_table(RAIN)

RunsEditor = Editor[RunsLayout]
Steps = dict[int, int]
"""The lead at which a step ends maps to the lead at which it starts."""


def steps_between_totals(
    delivered: Iterable[int], listed: Sequence[int], derived: Mapping[int, int]
) -> Steps:
    """Return the steps of a run whose totals have been `delivered` for some leads.

    A step reaches back from each total to the one before, unless the catalog has `listed` a lead between
    them. Time that the steps `derived` so far cover stays covered, even if the catalog has come to list more.
    """

    def awaits_lead(start: int, end: int) -> bool:
        following = bisect_right(listed, start)
        return following < len(listed) and listed[following] < end

    def is_covered(start: int, end: int) -> bool:
        return any(old_start <= start and end <= old_end for old_end, old_start in derived.items())

    ends = sorted(lead for lead in {*delivered, *derived} if lead > 0)
    steps = {}
    for start, end in pairwise([0, *ends]):
        if not awaits_lead(start, end) or is_covered(start, end):
            steps[end] = start
    return steps


def steps_within(layout: Layout, slots: Iterable[Slot]) -> dict[Slot, int]:
    """Return the steps of rain that follow from one delivery's slots, each with the lead of its start."""
    if not (isinstance(layout, RunsLayout) and layout.derives_rain):
        return {}
    leads_by_run: dict[int, list[int]] = {}
    for slot in slots:
        if slot.variable == TOTAL:
            leads_by_run.setdefault(slot.time, []).append(slot.lead or 0)
    starts = {}
    for run, leads in leads_by_run.items():
        for end, start in steps_between_totals(leads, layout.rain_steps, {}).items():
            starts[Slot(RAIN, run, end)] = start
    return starts


def derived_steps(runs: RunsReader, run: int) -> Steps:
    """Return the steps of rain that the store has for a run."""
    position = runs.layout.time.position(run)
    (periods,) = runs.table(PERIODS).read(position, position + 1).tolist()
    return {
        lead: lead - period for lead, period in zip(runs.layout.leads, periods, strict=True) if period > 0
    }


def rain_between(before: Floats | None, after: Floats, out: Floats | None = None) -> Floats:
    """Return the rain that fell between two totals. `before` is None at the start of the run.

    Totals are rounded when they are packed, so a dry step can come out below zero. It is then set to zero.
    """
    amount: Floats = np.subtract(after, np.float32(0) if before is None else before, out=out)
    np.maximum(amount, 0, out=amount)
    return amount


def derive_rain(
    editor: RunsEditor,
    offered: Collection[Slot],
    changed: Collection[Slot],
    pool: Executor,
    updates: Iterable[Update] = (),
) -> set[Slot]:
    """Bring the steps of every run with an `offered` total up to date, and return the steps that changed.

    `changed` has the slots whose shards this commit has changed. `updates` may bring steps ready staged.
    """
    if not editor.layout.derives_rain:
        return set()
    due: dict[Slot, int] = {}
    for run in {slot.time for slot in offered if slot.variable == TOTAL}:
        due |= _due_steps(editor, run, changed, pool)

    steps: dict[Slot, Staged | None] = dict(_staged_ahead(editor, due, updates))
    unstaged = [slot for slot in due if slot not in steps]
    newly_staged = run_all(pool, lambda slot: stage_step(editor, slot, due[slot]), unstaged)
    steps.update(zip(unstaged, newly_staged, strict=True))

    # A step that cannot be made, because a total has been lost, is deleted if the store has it.
    changes = {slot: staged for slot, staged in steps.items() if staged or editor.period(slot)}
    for slot, staged in changes.items():
        editor.put_shard(slot, staged)
        period = (slot.lead or 0) - due[slot]
        editor.set_period(slot, period if staged else NOT_A_TIME)
    return set(changes)


def _due_steps(editor: RunsEditor, run: int, changed: Collection[Slot], pool: Executor) -> dict[Slot, int]:
    """Return the steps of a run that are new or have a changed total, each with the lead of its start."""
    derived = derived_steps(editor, run)
    totals = editor.with_shards([Slot(TOTAL, run, lead) for lead in editor.layout.leads], pool)
    delivered = [total.lead or 0 for total in totals]
    due = {}
    for end, start in steps_between_totals(delivered, editor.layout.rain_steps, derived).items():
        is_new = derived.get(end) != start
        if is_new or Slot(TOTAL, run, start) in changed or Slot(TOTAL, run, end) in changed:
            due[Slot(RAIN, run, end)] = start
    return due


def _staged_ahead(
    editor: RunsEditor, due: Mapping[Slot, int], updates: Iterable[Update]
) -> Iterator[tuple[Slot, Staged]]:
    """Yield each due step that was staged with a document, if the store has exactly its totals."""
    for update in updates:
        for slot, start in update.step_starts.items():
            if due.get(slot) != start:
                continue
            totals = [Slot(TOTAL, slot.time, lead) for lead in (start, slot.lead) if lead]
            if all(editor.trailer_crc(total) == update.staged[total].trailer_crc for total in totals):
                yield slot, update.staged[slot]


def stage_step(editor: RunsEditor, slot: Slot, start: int) -> Staged | None:
    """Stage the rain from the lead `start` to that of a slot. Return None if a total has been lost."""
    geometry = editor.layout.geometry
    end = slot.lead or 0
    last = editor.whole(slot._replace(variable=TOTAL))
    if last is None:
        return None
    # A run's first step has no total before it, so it takes its precedences from its end alone.
    first = editor.whole(Slot(TOTAL, slot.time, start)) if start else last
    if first is None:
        return None

    def chunks() -> Iterator[bytes | None]:
        for first_chunk, last_chunk in zip(first.chunks, last.chunks, strict=True):
            before = decompress_tile(geometry, first_chunk) if start else None
            after = decompress_tile(geometry, last_chunk)
            yield from compress_fields(geometry, rain_between(before, after))

    precedences = step_precedences(first.trailer.precedences, last.trailer.precedences)
    return editor.stage_shard(slot, chunks(), precedences, ShardLabels(slot.time, end, period=end - start))


def step_precedences(first: Precedences, last: Precedences) -> Precedences:
    """Return the higher precedence of a step's two totals, or 0 for a member that either of them lacks."""
    return np.where(np.minimum(first, last) > 0, np.maximum(first, last), 0)
