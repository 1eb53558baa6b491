"""Mend a store of runs.

Its tables are mended from its shards, then its rain from its totals, and then its `_latest` view.
"""

from collections.abc import Iterator

import numpy as np

from jma_ingest.errors import DamageError
from jma_ingest.stores.completeness.mending import mend_newest_complete_run, mend_progress
from jma_ingest.stores.latest.layout import SOURCE_RUN, LatestLayout
from jma_ingest.stores.latest.mending import mend_latest, refill_latest
from jma_ingest.stores.latest.reading import LatestReader
from jma_ingest.stores.layout.base import RAIN, TOTAL, Slot
from jma_ingest.stores.mending.description import has_layout
from jma_ingest.stores.mending.faults import Fault, Stretch
from jma_ingest.stores.mending.mender import Mender
from jma_ingest.stores.mending.shards import SpareShard, Trailers, examine_shard, mend_stretch
from jma_ingest.stores.names import latest_of
from jma_ingest.stores.runs.layout import RunsLayout
from jma_ingest.stores.runs.rain import RunsEditor, derive_rain, derived_steps, step_precedences
from jma_ingest.stores.runs.reading import RunsReader, present_in_run
from jma_ingest.zarr_io.metadata import folder_of
from jma_ingest.zarr_io.shard import Trailer

_RUNS_AT_ONCE = 4


def mend_runs(mender: Mender, store: str) -> None:
    """Mend a store of runs and its `_latest` view, and then give the view whatever it lacks."""
    storage, latest = mender.workspace.storage, latest_of(store)
    has_latest = has_layout(storage, latest)
    mend_progress(mender, store)
    with_shards = []
    for stretch in mender.stretches(store, _RUNS_AT_ONCE):
        _mend_stretch(mender, store, stretch, has_latest)
        if stretch.listed:
            with_shards.append(stretch._replace(listed=[]))
    if has_latest:
        mend_latest(mender, latest)
    elif storage.names(folder_of(latest)):
        return  # The view has lost its layout. That has been reported, and only deleting it helps.
    for stretch in reversed(with_shards):  # The newest go first, so that nothing is linked twice.
        with mender.editing(store, RunsLayout) as runs:
            if not runs.layout.has_latest:
                continue
            if slots := runs.with_shards(_slots_at_present_leads(runs, stretch), mender.pool):
                refill_latest(runs, slots, mender.report)
    mend_newest_complete_run(mender, store, views=[latest] if has_layout(storage, latest) else [])


def _mend_stretch(mender: Mender, store: str, stretch: Stretch, has_latest: bool) -> None:
    with mender.editing(store, RunsLayout) as runs:
        spares = {}
        if has_latest:
            latest = mender.open(latest_of(store), LatestLayout)
            spares = _spares_in_view(latest, runs.layout, stretch.rows(runs.layout))
        shards = mend_stretch(runs, stretch, spares)
    if runs.layout.derives_rain and shards:
        with mender.editing(store, RunsLayout) as runs:
            _mend_rain(mender, runs, shards)


def _spares_in_view(latest: LatestReader, runs: RunsLayout, rows: range) -> dict[Slot, SpareShard]:
    """Return the `_latest` view's shards from the runs at some positions, by their slots in those runs."""
    layout = latest.layout
    first_run, last_run = runs.time.time_at(rows.start), runs.time.time_at(rows.stop - 1)
    span = layout.time.positions(first_run + runs.leads[0], last_run + runs.leads[-1])
    if not layout.elements:
        return {}
    try:
        sources = latest.table(SOURCE_RUN).read(span.start, span.stop)
    except DamageError:  # The view is mended next, and this is reported then.
        return {}
    spares = {}
    for row, element in np.argwhere((sources >= first_run) & (sources <= last_run)).tolist():
        name, run = layout.elements[element], int(sources[row, element])
        valid_time = layout.time.time_at(span.start + row)
        if name not in runs.variables or valid_time - run not in runs.leads:
            continue
        for shard_number in layout.shard_numbers(name):
            in_view = Slot(name, valid_time, None, shard_number)
            if isinstance(examine_shard(latest, in_view, whole=False), Trailer):
                spares[Slot(name, run, valid_time - run, shard_number)] = SpareShard(latest, in_view)
    return spares


def _mend_rain(mender: Mender, runs: RunsEditor, shards: Trailers) -> None:
    """Derive again the steps of rain that are missing, or that were not made from the stored totals."""
    newer_totals = set()
    for run in {slot.time for slot in shards}:
        for end, start in derived_steps(runs, run).items():
            step = shards.get(Slot(RAIN, run, end))
            last = shards.get(Slot(TOTAL, run, end))
            # A step from the start of the run is made from one total alone.
            first = shards.get(Slot(TOTAL, run, start)) if start else last
            if not (step and first and last):
                continue
            if not np.array_equal(step.precedences, step_precedences(first.precedences, last.precedences)):
                newer_totals.add(Slot(TOTAL, run, end))
    for slot in sorted(derive_rain(runs, shards, newer_totals, mender.pool)):
        if slot in shards:
            cause = "the step overlaps another, or does not match its totals"
        else:
            cause = "the step is missing"
        mender.report(Fault(runs.key(slot), f"{runs.describe(slot)}: {cause}"))


def _slots_at_present_leads(runs: RunsReader, stretch: Stretch) -> Iterator[Slot]:
    """Yield the slot of every shard that there could be at the leads which are `present`."""
    layout = runs.layout
    for row in stretch.rows(layout):
        run = layout.time.time_at(row)
        for lead in np.flatnonzero(present_in_run(runs, run).any(axis=1)).tolist():
            for name in layout.variables:
                for shard_number in layout.shard_numbers(name):
                    yield Slot(name, run, layout.leads[lead], shard_number)
