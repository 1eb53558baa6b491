"""Deriving each step's rain from the totals since the start of the run. The steps of a run never overlap."""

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
"""The lead at which each step starts, by the lead at which it ends."""


def tiling_steps(delivered: Iterable[int], listed: Sequence[int], derived: Mapping[int, int]) -> Steps:
    """Each total reaches back to the one before, unless the catalog lists a lead between them.

    What has been `derived` stays covered, even if the catalog has since come to list more leads.
    """

    def awaits_lead(start: int, end: int) -> bool:
        following = bisect_right(listed, start)
        return following < len(listed) and listed[following] < end

    return {
        end: start
        for start, end in pairwise([0, *sorted(lead for lead in {*delivered, *derived} if lead > 0)])
        if not awaits_lead(start, end)
        or any(first <= start and end <= last for last, first in derived.items())
    }


def steps_within(layout: Layout, slots: Iterable[Slot]) -> dict[Slot, int]:
    """Return the steps of rain that follow from one delivery's slots, each with the lead at which it starts."""
    if not (isinstance(layout, RunsLayout) and layout.derives_rain):
        return {}
    totals: dict[int, list[int]] = {}
    for slot in slots:
        if slot.variable == TOTAL:
            totals.setdefault(slot.time, []).append(slot.lead or 0)
    return {
        Slot(RAIN, run, end): start
        for run, leads in totals.items()
        for end, start in tiling_steps(leads, layout.rain_steps, {}).items()
    }


def derived_steps(runs: RunsReader, run: int) -> Steps:
    position = runs.layout.time.position(run)
    (periods,) = runs.table(PERIODS).read(position, position + 1).tolist()
    return {
        lead: lead - period for lead, period in zip(runs.layout.leads, periods, strict=True) if period > 0
    }


def rain_between(before: Floats | None, after: Floats, out: Floats | None = None) -> Floats:
    """None is the start of the run. Totals are rounded when packed, so a dry step can come out below zero."""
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
    """Bring the steps of every run with an `offered` total up to date. Returns those that changed."""
    if not editor.layout.derives_rain:
        return set()
    due: dict[Slot, int] = {}
    for run in {slot.time for slot in offered if slot.variable == TOTAL}:
        derived = derived_steps(editor, run)
        totals = editor.with_shards([Slot(TOTAL, run, lead) for lead in editor.layout.leads], pool)
        for end, start in tiling_steps(
            (t.lead or 0 for t in totals), editor.layout.rain_steps, derived
        ).items():
            if derived.get(end) != start or any(Slot(TOTAL, run, lead) in changed for lead in (start, end)):
                due[Slot(RAIN, run, end)] = start
    steps: dict[Slot, Staged | None] = dict(_staged_ahead(editor, due, updates))
    left = [slot for slot in due if slot not in steps]
    steps |= zip(left, run_all(pool, lambda slot: stage_step(editor, slot, due[slot]), left), strict=True)
    done = {slot: staged for slot, staged in steps.items() if staged or editor.period(slot)}
    for slot, staged in done.items():
        editor.put_shard(slot, staged)
        editor.set_period(slot, (slot.lead or 0) - due[slot] if staged else NOT_A_TIME)
    return set(done)


def _staged_ahead(
    editor: RunsEditor, due: Mapping[Slot, int], updates: Iterable[Update]
) -> Iterator[tuple[Slot, Staged]]:
    """The steps that a file brought with it, where the store's totals are now that file's, and no other's."""
    for update in updates:
        for slot, start in update.step_starts.items():
            totals = [Slot(TOTAL, slot.time, lead) for lead in (start, slot.lead) if lead]
            if due.get(slot) == start and all(
                editor.trailer_crc(t) == update.staged[t].trailer_crc for t in totals
            ):
                yield slot, update.staged[slot]


def stage_step(editor: RunsEditor, slot: Slot, start: int) -> Staged | None:
    """None if a total has been lost."""
    geometry, lead = editor.layout.geometry, slot.lead or 0
    last = editor.whole(slot._replace(variable=TOTAL))
    first = editor.whole(Slot(TOTAL, slot.time, start)) if start and last else last
    if not (first and last):
        return None
    chunks = (
        chunk
        for before, after in zip(first.chunks, last.chunks, strict=True)
        for chunk in compress_fields(
            geometry,
            rain_between(
                decompress_tile(geometry, before) if start else None, decompress_tile(geometry, after)
            ),
        )
    )
    return editor.stage_shard(
        slot,
        chunks,
        step_precedences(first.trailer.precedences, last.trailer.precedences),
        ShardLabels(slot.time, lead, lead - start),
    )


def step_precedences(first: Precedences, last: Precedences) -> Precedences:
    """A step has the members that both of its ends have."""
    return np.where(np.minimum(first, last) > 0, np.maximum(first, last), 0)
