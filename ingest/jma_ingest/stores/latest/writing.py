"""Keep a `_latest` view up to date with its store of runs.

For each variable and valid time, the view links to the shards of the newest run that has it, and its table
`source_run` says which run that is. A commit offers the view every slot that was delivered, and the view
takes those that come from a newer run than it shows.

Rain that is derived from totals needs more care, because two runs may cut the same hours into different
steps, and the same rain must not be shown twice. So a step is shown only if no step of a newer run overlaps
it, and a run's steps push out any older ones that they overlap. For example, a newer run's step of
09:00-12:00 pushes out an older run's step of 06:00-12:00, and the view then has no rain for 06:00-09:00.
"""

from collections.abc import Collection
from typing import NamedTuple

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


class _ShownSteps(NamedTuple):
    """Each step of rain that the view shows starts and ends at a valid time, and comes from one run."""

    starts: NDArray[np.int64]
    ends: NDArray[np.int64]
    runs: NDArray[np.int64]


def refresh_latest(
    runs: RunsEditor, latest: LatestEditor, offered: Collection[Slot], changed: Collection[Slot]
) -> None:
    """Bring a view up to date with the slots that a commit has `offered` to its store of runs.

    Those include slots that have not `changed`, so that loading a file again refills a deleted view.
    """
    # All the shards of a variable at one time are linked together, so the first stands for them all.
    changed = {slot._replace(shard_number=0) for slot in changed}
    slots = {slot._replace(shard_number=0) for slot in offered}
    valid_times = {slot.valid_time for slot in slots}
    if runs.layout.derives_rain:
        runs_with_rain = {slot.time for slot in slots if slot.variable in (RAIN, TOTAL)}
        for run in sorted(runs_with_rain, reverse=True):
            valid_times |= _offer_steps(runs, latest, run, changed)
        slots = {slot for slot in slots if slot.variable != RAIN}
    newest_first = sorted(slots, key=lambda slot: -slot.time)
    for slot in newest_first:
        _offer(runs, latest, slot, slot in changed)
    for valid_time in valid_times:
        if _keeps(latest, valid_time):
            _copy_present(runs, latest, valid_time)


def _keeps(latest: LatestEditor, valid_time: int) -> bool:
    """Say whether a valid time is on the view's axis and has not been pruned."""
    return latest.layout.time.has(valid_time) and not latest.layout.is_pruned(valid_time)


def _offer(runs: RunsEditor, latest: LatestEditor, slot: Slot, changed: bool) -> None:
    """Show a run's slot in the view, unless the view has it already or has a newer run at that time."""
    target = Slot(slot.variable, slot.valid_time)
    if slot.variable not in latest.layout.variables or not _keeps(latest, target.time):
        return
    shown_run = int(latest.table(SOURCE_RUN)[latest.layout.source_run_entry(target)])
    if slot.time < shown_run or (slot.time == shown_run and not changed):
        return
    if not _link_shards(runs, latest, slot, target):
        return
    variable = latest.layout.variables[slot.variable]
    position = runs.layout.position(slot.time, slot.lead)
    period = int(runs.table(period_table(slot.variable))[position]) if variable.has_period else None
    _set_source(latest, target, slot.time, period)


def _link_shards(runs: RunsEditor, latest: LatestEditor, source: Slot, target: Slot) -> bool:
    """Replace the view's shards at `target` by links to those at `source`. Return False if there are none."""
    shards = [source._replace(shard_number=number) for number in runs.layout.shard_numbers(source.variable)]
    trailer_crcs = list(map(runs.trailer_crc, shards))
    if not any(trailer_crcs):
        return False
    for shard, trailer_crc in zip(shards, trailer_crcs, strict=True):
        link = None
        if trailer_crc:
            link = Staged(latest.transaction.new_key(), trailer_crc)
            latest.storage.link(runs.current_key(shard), link.key)
            latest.transaction.workspace.note_durable([link.key])
        latest.put_shard(target._replace(shard_number=shard.shard_number), link)
    return True


def _set_source(latest: LatestEditor, slot: Slot, run: int, period: int | None) -> None:
    """Record which run supplies a slot of the view, and over what period. NOT_A_TIME stands for no run."""
    entry = latest.layout.source_run_entry(slot)
    if latest.table(SOURCE_RUN)[entry] != run:
        latest.retract(latest.layout.position(slot.time))
        latest.table(SOURCE_RUN)[entry] = run
        if run != NOT_A_TIME:
            latest.receipt = Receipt(*slot, position=(), at_least=run)
    if period is not None:
        latest.set_period(slot, period)


def _offer_steps(runs: RunsEditor, latest: LatestEditor, run: int, changed: Collection[Slot]) -> set[int]:
    """Show those of a run's steps of rain that no newer run overlaps, and drop the older steps they overlap.

    Return the valid times of the steps that are shown or dropped.
    """
    steps = derived_steps(runs, run)
    starts = np.array([run + start for start in steps.values()], np.int64)
    ends = np.array([run + end for end in steps], np.int64)
    shown = _shown_steps(latest, run, run + runs.layout.leads[-1])

    is_newer = shown.runs > run
    hidden = overlapped_by_newer_run(runs, run, starts, ends)
    hidden |= overlap(starts, ends, shown.starts[is_newer], shown.ends[is_newer])
    kept = ends[~hidden]

    pushed_out = (shown.runs < run) & overlap(shown.starts, shown.ends, starts, ends)
    stale = pushed_out | (shown.runs == run)
    dropped = np.setdiff1d(shown.ends[stale], kept).tolist()
    for time in dropped:
        latest.put_shard(Slot(RAIN, time), None)
        _set_source(latest, Slot(RAIN, time), NOT_A_TIME, NOT_A_TIME)
    for time in kept.tolist():
        slot = Slot(RAIN, run, time - run)
        _offer(runs, latest, slot, slot in changed)
    return {*dropped, *kept.tolist()}


def overlapped_by_newer_run(
    runs: RunsReader, run: int, starts: NDArray[np.int64], ends: NDArray[np.int64]
) -> NDArray[np.bool_]:
    """Say which of these intervals of valid time overlap a step of rain from any run after `run`."""
    axis = runs.layout.time
    leads = np.array(runs.layout.leads)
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
    """Say which of some intervals share more than a moment with any of the others."""
    # An interval is overlapped if more of the others have begun before its end than are over by its start.
    begun = np.searchsorted(np.sort(other_starts), ends, "left")
    over = np.searchsorted(np.sort(other_ends), starts, "right")
    return np.asarray(begun > over)


def _shown_steps(latest: LatestEditor, first: int, last: int) -> _ShownSteps:
    """Return the view's steps of rain that end after `first`, and no later than `last`."""
    axis = latest.layout.time
    rows = axis.positions(first + 1, last)
    periods = latest.table(PERIODS).read(rows.start, rows.stop)
    sources = latest.table(SOURCE_RUN).read(rows.start, rows.stop)[:, latest.layout.elements.index(RAIN)]
    (found,) = np.nonzero(periods > 0)
    ends = axis.time_at(rows.start + found)
    return _ShownSteps(starts=ends - periods[found], ends=ends, runs=sources[found])


def _copy_present(runs: RunsEditor, latest: LatestEditor, valid_time: int) -> None:
    """Mark as present at a valid time the members of the newest run that supplies it."""
    if not latest.layout.elements:
        return
    layout = runs.layout
    row = latest.layout.time.position(valid_time)
    position = (row,)
    newest = newest_source_run(latest, range(row, row + 1))
    if newest == NOT_A_TIME:
        latest.table(PRESENT)[position] = False
    elif layout.time.has(newest) and valid_time - newest in layout.leads:
        members = runs.table(PRESENT)[layout.position(newest, valid_time - newest)]
        if members.any():  # If there are none, the run has been pruned, and the view outlives it.
            latest.table(PRESENT)[position] = members
