"""Mend a `_latest` view.

Mending takes two passes. `mend_latest` checks the view's shards against its tables and against their
originals in the store of runs, and drops whatever is in doubt. `refill_latest` then offers the view the
shards of the runs, so that it links again what it lacks.
"""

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
from jma_ingest.stores.mending.shards import Trailers, check_shards, claimed_slots, examine_shard, set_aside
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
    """A supply is what the view has of one variable at one time, with the run that it came from."""

    slot: Slot
    shards: Trailers
    run: int
    period: int


def mend_latest(mender: Mender, store: str) -> None:
    """Mend a `_latest` view against its own shards and those of its runs, dropping whatever is in doubt."""
    storage, main_store = mender.workspace.storage, main_store_of(store)
    has_runs = has_layout(storage, main_store)
    for stretch in mender.stretches(store, _TIMES_AT_ONCE):
        with mender.editing(store, LatestLayout) as latest:
            runs = open_reader_of_kind(storage, main_store, RunsLayout) if has_runs else None
            _mend_stretch(latest, runs, stretch)
            clear_changed_blocks(latest)


def _mend_stretch(latest: LatestEditor, runs: RunsReader | None, stretch: Stretch) -> None:
    """Drop whatever is in doubt, for `refill_latest` to link again, and rewrite the tables from the rest."""
    rows = Rows(latest, stretch.rows(latest.layout), stretch.report)
    supplied = _supplied_slots(rows)
    claims = claimed_slots(rows)
    # Where each level has its own shard, a run may supply a variable on some levels only.
    if not rows.layout.geometry.shard_per_level:
        claims = dict.fromkeys(supplied, 0) | claims
    sound, bad = check_shards(latest, stretch, claims, supplied)
    kept = []
    for slot, group in groupby(sorted({*sound, *bad}), lambda slot: Slot(slot.variable, slot.time)):
        slots = list(group)
        supply = _supply(rows, slot, {shard: sound[shard] for shard in slots if shard in sound})
        originals = _originals(runs, supply)
        if bad.isdisjoint(slots) and _can_stay(supply, originals):
            kept.append(supply)
            continue
        _drop(latest, supply, originals, stretch.report)
        if not originals and _run_is_gone(runs, supply.run):
            _set_aside_existing(latest, [shard for shard in slots if shard not in sound])
            stretch.report(Loss(latest.folder, slot))
    for supply in sorted(kept, key=lambda supply: supply.run):
        _record(rows, supply)
    rows.write(explained=bool(latest.touched))


def _run_is_gone(runs: RunsReader | None, run: int) -> bool:
    """Say whether a run is unknown, has been pruned, or has been lost with its whole store."""
    return runs is None or run == NOT_A_TIME or runs.layout.is_pruned(run)


def _set_aside_existing(latest: LatestEditor, slots: Collection[Slot]) -> None:
    for slot in slots:
        if latest.storage.read_tail(latest.key(slot), 1) is not None:
            set_aside(latest, slot)


def _supply(rows: Rows[LatestLayout], slot: Slot, shards: Trailers) -> _Supply:
    """Return the supply that some shards make up, taking its run and period from their labels.

    A shard of version 1 has no labels, so there the tables are believed.
    """
    row, element = rows.layout.source_run_entry(slot)
    if labels := next((trailer.labels for trailer in shards.values()), None):
        return _Supply(slot, shards, labels.time, labels.period or 0)
    periods = rows.found.get(period_table(slot.variable))
    period = 0 if periods is None else int(periods[row])
    return _Supply(slot, shards, int(rows.found[SOURCE_RUN][row, element]), period)


def _can_stay(supply: _Supply, originals: Trailers) -> bool:
    """Say whether a supply's run and period are known, and its shards equal the originals, if any exist."""
    if NOT_A_TIME in (supply.run, supply.period):
        return False
    return not originals or _trailer_crcs(supply.shards) == _trailer_crcs(originals)


def _trailer_crcs(shards: Trailers) -> dict[Slot, int]:
    return {slot: trailer.trailer_crc for slot, trailer in shards.items()}


def _drop(latest: LatestEditor, supply: _Supply, originals: Trailers, report: Reporter) -> None:
    """Take a supply's shards out of the view, and set aside each that may be the only copy of its values."""
    for slot, trailer in supply.shards.items():
        report(
            Fault(latest.key(slot), f"{latest.describe(slot)} differs from its run's, or that is not known")
        )
        if slot not in originals or (trailer.precedences > originals[slot].precedences).any():
            set_aside(latest, slot)
        latest.put_shard(slot, None)


def _record(rows: Rows[LatestLayout], supply: _Supply) -> None:
    """Enter a supply in the tables. The supplies of the newest run must be entered last.

    Where `present` already names members, it is kept. The store of runs knows them better than a shard does,
    and `refill_latest` asks it.
    """
    row, element = rows.layout.source_run_entry(supply.slot)
    rows.table(SOURCE_RUN)[row, element] = supply.run
    if rows.layout.variables[supply.slot.variable].has_period:
        rows.set_period(supply.slot, supply.period)
    for slot, trailer in supply.shards.items():
        if MANIFEST in rows.arrays:
            rows.table(MANIFEST)[rows.layout.manifest_entry(slot)] = trailer.trailer_crc
        known = rows.found[PRESENT][row]
        if known.any():
            rows.table(PRESENT)[row] = known
        else:
            rows.table(PRESENT)[row] = trailer.precedences.any(axis=0).reshape(known.shape)


def _supplied_slots(rows: Rows[LatestLayout]) -> list[Slot]:
    """Return the slots for which the tables name a run. Their shards may have come since the listing."""
    layout = rows.layout
    slots = []
    for row, element in np.argwhere(rows.found.get(SOURCE_RUN, NOT_A_TIME) != NOT_A_TIME).tolist():
        name = layout.elements[element]
        if name in layout.variables:
            slot = layout.slot_at(name, (row,))
            slots += [slot._replace(shard_number=number) for number in layout.shard_numbers(name)]
    return slots


def _originals(runs: RunsReader | None, supply: _Supply) -> Trailers:
    """Return the trailers of a supply's shards in the store of runs, by their slots in the view."""
    slot = supply.slot
    source = Slot(slot.variable, supply.run, slot.time - supply.run)
    if runs is None or not runs.layout.has_place_for(source):
        return {}
    originals = {}
    for shard_number in runs.layout.shard_numbers(slot.variable):
        found = examine_shard(runs, source._replace(shard_number=shard_number), whole=False)
        if isinstance(found, Trailer):
            originals[slot._replace(shard_number=shard_number)] = found
    return originals


def refill_latest(runs: RunsEditor, slots: Collection[Slot], report: Reporter) -> None:
    """Offer the `_latest` view these shards of the store of runs, and report what that changes."""
    name = latest_of(runs.store)
    stored = read_layout(runs.storage, folder_of(name))
    layout = latest_layout(stored, runs.layout, {(slot.time, slot.lead) for slot in slots})
    if layout != stored:
        report(Fault(folder_of(name), "it is behind its runs" if stored else "the view is missing"))
    latest = make_room(runs.transaction, name, stored, layout)
    refresh_latest(runs, latest, slots, ())
    clear_changed_blocks(latest)
    if stored:
        for slot in latest.touched:
            report(Fault(latest.key(slot), f"{latest.describe(slot)} is not that of the newest run"))
        if not latest.touched:
            for chunk in latest.table(PRESENT).changed_chunks():
                report(Fault(latest.table(PRESENT).key(chunk), "it disagrees with the runs"))
