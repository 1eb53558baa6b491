"""Mending the view by valid time: first against its own shards, then against the runs."""

from collections.abc import Collection
from itertools import groupby
from typing import NamedTuple

import numpy as np

from jma_ingest.stores.latest.growth import latest_layout
from jma_ingest.stores.latest.layout import SOURCE_RUN, LatestLayout
from jma_ingest.stores.latest.writing import LatestEditor, refresh_latest
from jma_ingest.stores.layout.arrays import MANIFEST, PRESENT, period_table
from jma_ingest.stores.layout.base import Slot
from jma_ingest.stores.layout.files import read_layout
from jma_ingest.stores.mending.description import has_layout
from jma_ingest.stores.mending.faults import Fault, Loss, Reporter, Stretch
from jma_ingest.stores.mending.mender import Mender
from jma_ingest.stores.mending.shards import Trailers, claimed_slots, examine, set_aside, sound_shards
from jma_ingest.stores.mending.tables import Rows
from jma_ingest.stores.names import latest_of, main_store_of
from jma_ingest.stores.reading.reader import open_reader_of_kind
from jma_ingest.stores.runs.layout import RunsLayout
from jma_ingest.stores.runs.rain import RunsEditor
from jma_ingest.stores.runs.reading import RunsReader
from jma_ingest.stores.series.clearing import clear_changed_blocks
from jma_ingest.stores.writing.rebuild import make_room
from jma_ingest.zarr_io.array import NOT_A_TIME
from jma_ingest.zarr_io.metadata import folder_of
from jma_ingest.zarr_io.shard import Trailer

_TIMES_AT_ONCE = 1024


class _Supply(NamedTuple):
    """What the view has of one variable at one time."""

    slot: Slot
    shards: Trailers
    run: int
    period: int


def mend_latest(mender: Mender, store: str) -> None:
    """Mend a view against its own shards and its runs', dropping whatever is in doubt."""
    storage, main_store = mender.workspace.storage, main_store_of(store)
    has_runs = has_layout(storage, main_store)
    for stretch in mender.stretches(store, _TIMES_AT_ONCE):
        with mender.editing(store, LatestLayout) as latest:
            runs = open_reader_of_kind(storage, main_store, RunsLayout) if has_runs else None
            _mend_stretch(latest, runs, stretch)
            clear_changed_blocks(latest)


def _mend_stretch(latest: LatestEditor, runs: RunsReader | None, stretch: Stretch) -> None:
    """Whatever is in doubt is dropped, for `refill_latest` to link again."""
    rows = Rows(latest, stretch.rows(latest.layout), stretch.report)
    supplied = _supplied(rows)
    # Where each level has its own shard, a run may supply a variable on some levels only.
    claims = dict.fromkeys([] if rows.layout.geometry.shard_per_level else supplied, 0) | claimed_slots(rows)
    sound, bad = sound_shards(latest, stretch, claims, supplied)
    supplies = []
    for slot, group in groupby(sorted({*sound, *bad}), lambda slot: Slot(*slot[:2])):
        slots = list(group)
        supply = _supply(rows, slot, {shard: sound[shard] for shard in slots if shard in sound})
        originals = _originals(runs, supply)
        if bad.isdisjoint(slots) and _stands(supply, originals):
            supplies.append(supply)
            continue
        _drop(latest, supply, originals, stretch.report)
        if not originals and (runs is None or supply.run == NOT_A_TIME or runs.layout.is_pruned(supply.run)):
            for damaged in (shard for shard in slots if shard not in sound):
                if latest.storage.read_tail(latest.key(damaged), 1) is not None:
                    set_aside(latest, damaged)
            stretch.report(Loss(latest.folder, slot))
    for supply in sorted(supplies, key=lambda supply: supply.run):
        _record(rows, supply)
    rows.write(explained=bool(latest.touched))


def _supply(rows: Rows[LatestLayout], slot: Slot, shards: Trailers) -> _Supply:
    """A shard of version 1 has no labels, so there the tables are believed."""
    row, element = rows.layout.source_run_entry(slot)
    if labels := next((trailer.labels for trailer in shards.values()), None):
        return _Supply(slot, shards, labels.time, labels.period or 0)
    periods = rows.found.get(period_table(slot.variable))
    return _Supply(
        slot, shards, int(rows.found[SOURCE_RUN][row, element]), 0 if periods is None else int(periods[row])
    )


def _stands(supply: _Supply, originals: Trailers) -> bool:
    ours, theirs = (
        {slot: trailer.trailer_crc for slot, trailer in side.items()} for side in (supply.shards, originals)
    )
    return NOT_A_TIME not in (supply.run, supply.period) and (ours == theirs or not theirs)


def _drop(latest: LatestEditor, supply: _Supply, originals: Trailers, report: Reporter) -> None:
    for slot, trailer in supply.shards.items():
        report(
            Fault(latest.key(slot), f"{latest.describe(slot)} differs from its run's, or that is not known")
        )
        if (
            slot not in originals or (trailer.precedences > originals[slot].precedences).any()
        ):  # it may be the only copy
            set_aside(latest, slot)
        latest.put_shard(slot, None)


def _record(rows: Rows[LatestLayout], supply: _Supply) -> None:
    """The newest run comes last. The run store knows its members better, and `refill_latest` asks it."""
    row, element = rows.layout.source_run_entry(supply.slot)
    rows.table(SOURCE_RUN)[row, element] = supply.run
    if rows.layout.variables[supply.slot.variable].has_period:
        rows.set_period(supply.slot, supply.period)
    for slot, trailer in supply.shards.items():
        if MANIFEST in rows.arrays:
            rows.table(MANIFEST)[rows.layout.manifest_entry(slot)] = trailer.trailer_crc
        known = rows.found[PRESENT][row]
        rows.table(PRESENT)[row] = (
            known if known.any() else trailer.precedences.any(axis=0).reshape(known.shape)
        )


def _supplied(rows: Rows[LatestLayout]) -> list[Slot]:
    """Those that may have come since the listing."""
    layout = rows.layout
    return [
        rows.layout.slot_at(name, (row,))._replace(shard_number=shard_number)
        for row, element in np.argwhere(rows.found.get(SOURCE_RUN, NOT_A_TIME) != NOT_A_TIME).tolist()
        if (name := layout.elements[element]) in layout.variables
        for shard_number in layout.shard_numbers(name)
    ]


def _originals(runs: RunsReader | None, supply: _Supply) -> Trailers:
    """Its shards in the run store, by their slots in the view."""
    slot, source = supply.slot, Slot(supply.slot.variable, supply.run, supply.slot.time - supply.run)
    if runs is None or not runs.layout.holds(source):
        return {}
    blocks = runs.layout.shard_numbers(slot.variable)
    found = {
        slot._replace(shard_number=shard_number): examine(
            runs, source._replace(shard_number=shard_number), whole=False
        )
        for shard_number in blocks
    }
    return {shard: trailer for shard, trailer in found.items() if isinstance(trailer, Trailer)}


def refill_latest(runs: RunsEditor, slots: Collection[Slot], report: Reporter) -> None:
    """Offer it these shards of the run store."""
    name = latest_of(runs.store)
    stored = read_layout(runs.storage, folder_of(name))
    layout = latest_layout(stored, runs.layout, {slot[1:3] for slot in slots})
    if layout != stored:
        report(Fault(folder_of(name), "it is behind its runs" if stored else "the view is missing"))
    latest = make_room(runs.transaction, name, stored, layout)
    refresh_latest(runs, latest, slots, ())
    clear_changed_blocks(latest)
    if stored:
        for slot in latest.touched:
            report(Fault(latest.key(slot), f"{latest.describe(slot)} is not that of the newest run"))
        for chunk in () if latest.touched else latest.table(PRESENT).changed_chunks():
            report(Fault(latest.table(PRESENT).key(chunk), "it disagrees with the runs"))
