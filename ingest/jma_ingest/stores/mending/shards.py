"""Check a store's shards against its tables, and mend the tables from the shards.

The tables claim that certain slots have shards. Each shard that is claimed or listed is examined. A damaged
one is set aside, and replaced with a spare copy if there is one. The tables are then worked out afresh from
the trailers of the shards that remain, and the chunks that come out differently are written.
"""

import errno
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from jma_ingest.backends.base import WORK
from jma_ingest.commit.journal import Phase
from jma_ingest.errors import DamageError, StorageError, StoreError
from jma_ingest.stores.layout.arrays import MANIFEST, PRESENT, period_table
from jma_ingest.stores.layout.base import Slot
from jma_ingest.stores.layout.gridded import GriddedLayout
from jma_ingest.stores.mending.faults import Fault, Loss, Reporter, Stretch
from jma_ingest.stores.mending.tables import Rows
from jma_ingest.stores.reading.reader import GriddedReader
from jma_ingest.stores.writing.editor import GriddedEditor
from jma_ingest.stores.writing.table_entries import record_shard
from jma_ingest.stores.writing.update import ShardUpdate
from jma_ingest.tasks import run_all
from jma_ingest.zarr_io.array import NOT_A_TIME
from jma_ingest.zarr_io.compression import decompress_tile
from jma_ingest.zarr_io.shard import ShardLabels, Staged, Trailer

SET_ASIDE = f"{WORK}/damaged"
"""Damaged shards are kept in this folder."""

Trailers = dict[Slot, Trailer]


class SpareShard(NamedTuple):
    """A spare is a copy of a shard in another store, from which a damaged one can be taken back."""

    store: GriddedReader
    slot: Slot


def examine_shard(reader: GriddedReader, slot: Slot, *, whole: bool) -> Trailer | str | None:
    """Return a sound shard's trailer, a text that says what is wrong with a bad one, or None if absent.

    With `whole`, every byte of the shard is checked. Otherwise only its trailer is.
    """
    shard_format, key = reader.shard_format(slot.variable), reader.key(slot)
    try:
        if not whole:
            trailer = shard_format.trailer(key)
        elif shard := shard_format.whole(key):
            trailer = shard.trailer
            if reader.layout.version == 1:  # Its checksum leaves out the index, so try each chunk.
                for chunk in filter(None, shard.chunks):
                    decompress_tile(reader.layout.geometry, chunk)
        else:
            return None
    except StoreError as error:
        return error.cause if isinstance(error, DamageError) else str(error)
    except StorageError as error:
        if getattr(error.__cause__, "errno", None) != errno.EIO:
            raise
        return "the disk cannot read it"
    if trailer and trailer.labels and not reader.layout.is_shard_of(slot, trailer.labels):
        return "this is another time's shard"
    return trailer


def claimed_slots(rows: Rows[GriddedLayout]) -> dict[Slot, int]:
    """Return the slots that the tables say have a shard, each with its trailer CRC, or 0 if unknown."""
    layout = rows.layout
    claims: dict[Slot, int] = {}
    for name, variable in layout.variables.items():
        if variable.has_period and len(layout.shard_numbers(name)) == 1:
            for position in np.argwhere(rows.found[period_table(name)] != NOT_A_TIME).tolist():
                claims[layout.slot_at(name, position)] = 0
    if MANIFEST in rows.found:
        for entry in np.argwhere(rows.found[MANIFEST]).tolist():
            element, *level = entry[len(layout.time_dimensions) :]
            if (name := layout.elements[element]) in layout.variables:
                slot = layout.slot_at(name, entry)._replace(shard_number=level[0] if level else 0)
                claims[slot] = int(rows.found[MANIFEST][tuple(entry)])
    return claims


def check_shards(
    editor: GriddedEditor, stretch: Stretch, claims: dict[Slot, int], others: Iterable[Slot]
) -> tuple[Trailers, set[Slot]]:
    """Examine a stretch, and return the trailers of its sound shards and the slots of bad or lost ones.

    Damaged shards are taken out of the store. A sound shard that is not the claimed one stays, and is in both
    results. `others` are further slots to look at, whose shards may have come since the listing.
    """
    unpruned = (slot for slot in stretch.listed if not editor.layout.is_pruned(slot.time))
    slots = sorted({*unpruned, *claims, *others})
    findings = run_all(
        stretch.pool, lambda slot: examine_shard(editor, slot, whole=slot in stretch.suspects), slots
    )
    sound: Trailers = {}
    bad: set[Slot] = set()

    def report_bad(slot: Slot, cause: str) -> None:
        stretch.report(Fault(editor.key(slot), f"{editor.describe(slot)}: {cause}"))
        bad.add(slot)

    for slot, found in zip(slots, findings, strict=True):
        if isinstance(found, Trailer):
            sound[slot] = found
            if claims.get(slot) not in (found.trailer_crc, 0, None):
                report_bad(slot, "this is not the shard that was stored")
        elif found:
            report_bad(slot, found)
            if not editor.layout.is_derived(slot.variable):
                set_aside(editor, slot)
            editor.put_shard(slot, None)
        elif slot in claims:
            report_bad(slot, "the shard is missing")
            editor.put_shard(slot, None)
    return sound, bad


def set_aside(editor: GriddedEditor, slot: Slot) -> None:
    """Keep a copy of a shard outside the store, since most of it may be sound and JMA never resends."""
    key = editor.key(slot)
    copy = editor.transaction.new_key()
    editor.storage.link(key, copy)
    editor.transaction.move(Phase.RETRACT, f"{SET_ASIDE}/{key}", copy)


def mend_stretch(editor: GriddedEditor, stretch: Stretch, spares: Mapping[Slot, SpareShard] = {}) -> Trailers:
    """Mend a stretch of a store whose shards were delivered, and return the trailers that it then has."""
    report = stretch.report
    rows = Rows(editor, stretch.rows(editor.layout), report)
    claims = dict.fromkeys(spares, 0) | claimed_slots(rows)
    maybe_newer = [] if MANIFEST in rows.arrays else _slots_at_present_times(rows)
    sound, bad = check_shards(editor, stretch, claims, maybe_newer)
    sound |= _restore_from_spares(editor, bad, claims, spares, report)
    for slot in _record_shards(editor, rows, sound, report):
        del sound[slot]
    has_empty_slots = _report_empty_slots(editor, rows, bad, report)
    rows.write(explained=has_empty_slots or bool(bad))
    return sound


def _restore_from_spares(
    editor: GriddedEditor,
    bad: Iterable[Slot],
    claims: Mapping[Slot, int],
    spares: Mapping[Slot, SpareShard],
    report: Reporter,
) -> Trailers:
    """Replace bad shards with their spares, and return those trailers. Report the others as lost."""
    restored = {}
    for slot in bad:
        if slot in spares and (trailer := _take_back(editor, slot, claims[slot], spares[slot])):
            restored[slot] = trailer
        elif not editor.layout.is_derived(slot.variable):
            report(Loss(editor.folder, slot, claims.get(slot, 0)))
    return restored


def _record_shards(
    editor: GriddedEditor, rows: Rows[GriddedLayout], shards: Trailers, report: Reporter
) -> list[Slot]:
    """Enter shards in the tables, and return the derived ones that were removed for want of a period."""
    without_period = []
    for slot, trailer in shards.items():
        if not _record(rows, slot, trailer):
            without_period.append(slot)
    removed = []
    for slot in without_period:
        report(Fault(editor.key(slot), f"{editor.describe(slot)}: its period is lost"))
        if editor.layout.is_derived(slot.variable):
            editor.put_shard(slot, None)
            removed.append(slot)
        else:
            report(Loss(editor.folder, slot))
    return removed


def _take_back(editor: GriddedEditor, slot: Slot, trailer_crc: int, spare: SpareShard) -> Trailer | None:
    """Put a spare into a slot and return its trailer. Return None if it is damaged or is another shard."""
    found = examine_shard(spare.store, spare.slot, whole=True)
    if not isinstance(found, Trailer) or trailer_crc not in (found.trailer_crc, 0):
        return None
    key = editor.transaction.new_key()
    editor.storage.link(spare.store.key(spare.slot), key)
    editor.put_shard(slot, Staged(key, found.trailer_crc))
    return found


def _slots_at_present_times(rows: Rows[GriddedLayout]) -> list[Slot]:
    """Return every slot at the times that are `present`.

    Without a manifest, a shard that has come since the listing could be in any of them.
    """
    layout, present = rows.layout, rows.found[PRESENT]
    if layout.geometry.members:
        present = np.asarray(present.any(axis=-1))
    return [
        layout.slot_at(name, position)._replace(shard_number=shard_number)
        for position in np.argwhere(present).tolist()
        for name in layout.variables
        for shard_number in layout.shard_numbers(name)
    ]


def _record(rows: Rows[GriddedLayout], slot: Slot, trailer: Trailer) -> bool:
    """Enter one shard in the tables, and say whether its period is known.

    A shard of version 1 does not state its period, so there the table's entry is kept.
    """
    layout, position = rows.layout, rows.layout.position(slot.time, slot.lead)
    has_period = layout.variables[slot.variable].has_period
    kept = int(rows.found[period_table(slot.variable)][position]) if has_period else None
    labels = trailer.labels or ShardLabels(slot.time, slot.lead, kept)
    if labels.period == NOT_A_TIME and layout.is_derived(slot.variable):
        return False
    record_shard(rows, ShardUpdate(slot, trailer.precedences, labels), won=True)
    for name in layout.status:  # Keep the stored status, which came with the last variable to arrive.
        if (rows.found[name][position] != rows.arrays[name].fill).any():
            rows.table(name)[position] = rows.found[name][position]
    if MANIFEST in rows.arrays:
        rows.table(MANIFEST)[layout.manifest_entry(slot)] = trailer.trailer_crc
    return labels.period != NOT_A_TIME


def _report_empty_slots(
    editor: GriddedEditor, rows: Rows[GriddedLayout], bad: Iterable[Slot], report: Reporter
) -> bool:
    """Report the times that are marked `present` but have no shard, and say whether there are any.

    The times of the `bad` shards have been reported already, and are not reported again.
    """
    layout = rows.layout
    reported = {(slot.time, slot.lead) for slot in bad}
    emptied = rows.found[PRESENT] & ~rows.table(PRESENT)
    other_axes = tuple(range(len(layout.time_dimensions), emptied.ndim))
    positions = np.argwhere(emptied.any(axis=other_axes)).tolist()
    for position in positions:
        slot = layout.slot_at("the slot", position)
        if (slot.time, slot.lead) not in reported:
            report(Fault(editor.folder, f"{editor.describe(slot)} is marked present, but no shard holds it"))
            report(Loss(editor.folder, slot, members=emptied[layout.position(slot.time, slot.lead)]))
    return bool(positions)
