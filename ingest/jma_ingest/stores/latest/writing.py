"""The view by valid time: for each variable and time, the shard of the newest run that has it."""

from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from jma_ingest.stores.latest.layout import SOURCE_RUN, LatestLayout
from jma_ingest.stores.latest.reading import newest_source_run
from jma_ingest.stores.layout.arrays import PRESENT, period_table
from jma_ingest.stores.layout.base import RAIN, TOTAL, Slot
from jma_ingest.stores.runs.rain import PERIODS, RunsEditor, derived_steps
from jma_ingest.stores.runs.reading import RunsReader
from jma_ingest.stores.writing.editor import Editor
from jma_ingest.stores.writing.receipt import Receipt
from jma_ingest.zarr_io.array import NOT_A_TIME
from jma_ingest.zarr_io.shard import Staged

LatestEditor = Editor[LatestLayout]


def refresh_latest(
    runs: RunsEditor, latest: LatestEditor, offered: Collection[Slot], changed: Collection[Slot]
) -> None:
    """`offered` holds unchanged slots too, so that loading a file again refills a deleted view."""
    changed = {slot._replace(shard_number=0) for slot in changed}
    slots = {slot._replace(shard_number=0) for slot in offered}
    valid_times = {slot.valid_time for slot in slots}
    if runs.layout.derives_rain:
        for run in sorted({slot.time for slot in slots if slot.variable in (RAIN, TOTAL)}, reverse=True):
            valid_times |= _offer_steps(runs, latest, run, changed)
        slots = {slot for slot in slots if slot.variable != RAIN}
    for slot in sorted(slots, key=lambda slot: -slot.time):
        _offer(runs, latest, slot, slot in changed)
    for valid_time in valid_times:
        if _keeps(latest, valid_time):
            _copy_present(runs, latest, valid_time)


def _keeps(latest: LatestEditor, valid_time: int) -> bool:
    return latest.layout.time.has(valid_time) and not latest.layout.is_pruned(valid_time)


def _offer(runs: RunsEditor, latest: LatestEditor, slot: Slot, changed: bool) -> None:
    target = Slot(slot.variable, slot.valid_time)
    if slot.variable not in latest.layout.variables or not _keeps(latest, target.time):
        return
    current = int(latest.table(SOURCE_RUN)[latest.layout.source_run_entry(target)])
    if slot.time < current or (slot.time == current and not changed):
        return
    variable = latest.layout.variables[slot.variable]
    shards = [
        slot._replace(shard_number=shard_number) for shard_number in runs.layout.shard_numbers(slot.variable)
    ]
    trailer_crcs = list(map(runs.trailer_crc, shards))
    if not any(trailer_crcs):
        return
    for shard, trailer_crc in zip(shards, trailer_crcs, strict=True):
        link = Staged(latest.transaction.new_key(), trailer_crc) if trailer_crc else None
        if link:
            latest.storage.link(runs.current_key(shard), link.key)
            latest.transaction.workspace.note_durable([link.key])
        latest.put_shard(target._replace(shard_number=shard.shard_number), link)
    position = runs.layout.position(slot.time, slot.lead)
    period = int(runs.table(period_table(slot.variable))[position]) if variable.has_period else None
    _set_source(latest, target, slot.time, period)


def _set_source(latest: LatestEditor, slot: Slot, run: int, period: int | None) -> None:
    entry = latest.layout.source_run_entry(slot)
    if latest.table(SOURCE_RUN)[entry] != run:
        latest.retract(entry[:1])
        latest.table(SOURCE_RUN)[entry] = run
        if run != NOT_A_TIME:
            latest.receipt = Receipt(*slot, (), run)
    if period is not None:
        latest.set_period(slot, period)


def _offer_steps(runs: RunsEditor, latest: LatestEditor, run: int, changed: Collection[Slot]) -> set[int]:
    """A step of rain is shown unless a newer run has one that overlaps it. Returns the times concerned."""
    steps = {run + end: run + start for end, start in derived_steps(runs, run).items()}
    ends, starts = (np.array(list(times), np.int64) for times in (steps.keys(), steps.values()))
    shown_starts, shown_ends, sources = _shown_steps(latest, run, run + runs.layout.leads[-1])
    newer = sources > run
    hidden = overtaken(runs, run, starts, ends) | overlap(
        starts, ends, shown_starts[newer], shown_ends[newer]
    )
    kept = ends[~hidden]
    stale = (sources < run) & overlap(shown_starts, shown_ends, starts, ends) | (sources == run)
    dropped = np.setdiff1d(shown_ends[stale], kept).tolist()
    for time in dropped:
        latest.put_shard(Slot(RAIN, time), None)
        _set_source(latest, Slot(RAIN, time), NOT_A_TIME, NOT_A_TIME)
    for time in kept.tolist():
        slot = Slot(RAIN, run, time - run)
        _offer(runs, latest, slot, slot in changed)
    return {*dropped, *kept.tolist()}


def overtaken(
    runs: RunsReader, run: int, starts: NDArray[np.int64], ends: NDArray[np.int64]
) -> NDArray[np.bool_]:
    """Which of these intervals overlap a step of a newer run."""
    axis, leads = runs.layout.time, np.array(runs.layout.leads)
    rows = axis.positions(run + 1, int(ends.max(initial=run)) - 1)
    periods = runs.table(PERIODS).read(rows.start, rows.stop)
    row, column = np.nonzero(periods > 0)
    newer_ends = axis.time_at(rows.start + row) + leads[column]
    return overlap(starts, ends, newer_ends - periods[row, column], newer_ends)


def overlap(
    starts: NDArray[np.int64],
    ends: NDArray[np.int64],
    other_starts: NDArray[np.int64],
    other_ends: NDArray[np.int64],
) -> NDArray[np.bool_]:
    """Which of some intervals share more than a moment with any of the others."""
    begun = np.searchsorted(np.sort(other_starts), ends, "left")
    over = np.searchsorted(np.sort(other_ends), starts, "right")
    return np.asarray(begun > over)


def _shown_steps(latest: LatestEditor, first: int, last: int) -> tuple[NDArray[np.int64], ...]:
    """(starts, ends, runs) of the view's steps that end in a span."""
    axis = latest.layout.time
    rows = axis.positions(first + 1, last)
    periods = latest.table(PERIODS).read(rows.start, rows.stop)
    sources = latest.table(SOURCE_RUN).read(rows.start, rows.stop)[:, latest.layout.elements.index(RAIN)]
    (found,) = np.nonzero(periods > 0)
    ends = axis.time_at(rows.start + found)
    return ends - periods[found], ends, sources[found]


def _copy_present(runs: RunsEditor, latest: LatestEditor, valid_time: int) -> None:
    """A valid time has the members of the newest run that supplies it."""
    position, layout = latest.layout.position(valid_time), runs.layout
    if not latest.layout.elements:
        return
    newest = newest_source_run(latest, range(position[0], position[0] + 1))
    if newest == NOT_A_TIME:
        latest.table(PRESENT)[position] = False
    elif layout.time.has(newest) and valid_time - newest in layout.leads:
        members = runs.table(PRESENT)[layout.position(newest, valid_time - newest)]
        if members.any():  # else the run has been pruned, and the view outlives it
            latest.table(PRESENT)[position] = members
