"""Holding a store's shards against its tables. A bad shard is set aside, and the tables follow the rest."""

import errno
from collections.abc import Collection, Iterable, Mapping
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
from jma_ingest.stores.writing.records import record_shard
from jma_ingest.stores.writing.update import ShardUpdate
from jma_ingest.tasks import run_all
from jma_ingest.zarr_io.array import NOT_A_TIME
from jma_ingest.zarr_io.compression import decompress_tile
from jma_ingest.zarr_io.shard import ShardLabels, Staged, Trailer

SET_ASIDE = f"{WORK}/damaged"

Trailers = dict[Slot, Trailer]


class SpareShard(NamedTuple):
    """A copy of a shard in another store, from which a damaged one can be taken back."""

    store: GriddedReader
    slot: Slot


def examine(reader: GriddedReader, slot: Slot, *, whole: bool) -> Trailer | str | None:
    """A shard's trailer, or what is wrong with it; None if there is none."""
    shards, key = reader.format(slot.variable), reader.key(slot)
    try:
        if not whole:
            trailer = shards.trailer(key)
        elif trailer := (shard := shards.whole(key)) and shard.trailer:
            for chunk in filter(None, shard.chunks if shard and reader.layout.version == 1 else ()):
                decompress_tile(reader.layout.geometry, chunk)  # its checksum leaves out the index
    except StoreError as error:
        return error.cause if isinstance(error, DamageError) else str(error)
    except StorageError as error:
        if getattr(error.__cause__, "errno", None) != errno.EIO:
            raise
        return "the disk cannot read it"
    if trailer and trailer.labels and not reader.layout.is_shard_of(slot, trailer.labels):
        return "this is another time's shard"
    return trailer or None


def claimed_slots(rows: Rows[GriddedLayout]) -> dict[Slot, int]:
    """Return the slots that should have a shard according to the tables, each with its trailer CRC or else 0."""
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


def sound_shards(
    editor: GriddedEditor, stretch: Stretch, claims: dict[Slot, int], others: Iterable[Slot]
) -> tuple[Trailers, set[Slot]]:
    """(those that can stay, the slots of bad or lost ones). `others` may be newer than the listing."""
    unpruned = (slot for slot in stretch.listed if not editor.layout.is_pruned(slot.time))
    slots, report = sorted({*unpruned, *claims, *others}), stretch.report
    findings = run_all(
        stretch.pool, lambda slot: examine(editor, slot, whole=slot in stretch.suspects), slots
    )
    sound, bad = {}, set()
    for slot, found in zip(slots, findings, strict=True):
        if isinstance(found, Trailer):
            sound[slot] = found
            if claims.get(slot) not in (found.trailer_crc, 0, None):
                report(
                    Fault(editor.key(slot), f"{editor.describe(slot)}: this is not the shard that was stored")
                )
                bad.add(slot)
        elif found or slot in claims:
            report(Fault(editor.key(slot), f"{editor.describe(slot)}: {found or 'the shard is missing'}"))
            if found and not editor.layout.is_derived(slot.variable):
                set_aside(editor, slot)
            editor.put_shard(slot, None)
            bad.add(slot)
    return sound, bad


def set_aside(editor: GriddedEditor, slot: Slot) -> None:
    """Most of its chunks may be sound, and JMA never resends."""
    editor.storage.link(key := editor.key(slot), copy := editor.transaction.new_key())
    editor.transaction.publish(Phase.RETRACT, f"{SET_ASIDE}/{key}", copy)


def mend_rows(editor: GriddedEditor, stretch: Stretch, spares: Mapping[Slot, SpareShard] = {}) -> Trailers:
    """Mend a stretch of a store whose shards were delivered, and return the trailers of those that it then has."""
    report = stretch.report
    rows = Rows(editor, stretch.rows(editor.layout), report)
    claims = dict.fromkeys(spares, 0) | claimed_slots(rows)
    sound, bad = sound_shards(
        editor, stretch, claims, () if MANIFEST in rows.arrays else _at_present_times(rows)
    )
    for slot in bad:
        if slot in spares and (copy := _take_back(editor, slot, claims[slot], spares[slot])):
            sound[slot] = copy
        elif not editor.layout.is_derived(slot.variable):
            report(Loss(editor.folder, slot, claims.get(slot, 0)))
    for slot in [slot for slot, trailer in sound.items() if not _record(rows, slot, trailer)]:
        report(Fault(editor.key(slot), f"{editor.describe(slot)}: its period is lost"))
        if editor.layout.is_derived(slot.variable):
            editor.put_shard(slot, None)
            del sound[slot]
        else:
            report(Loss(editor.folder, slot))
    explained = _report_empty_slots(editor, rows, {slot[1:3] for slot in bad}, report)
    rows.write(explained=explained or bool(bad))
    return sound


def _take_back(editor: GriddedEditor, slot: Slot, trailer_crc: int, spare: SpareShard) -> Trailer | None:
    """Put a spare into a slot and return its trailer, unless it is damaged too, or is not the shard that was lost."""
    found = examine(spare.store, spare.slot, whole=True)
    if not isinstance(found, Trailer) or trailer_crc not in (found.trailer_crc, 0):
        return None
    key = editor.transaction.new_key()
    editor.storage.link(spare.store.key(spare.slot), key)
    editor.put_shard(slot, Staged(key, found.trailer_crc))
    return found


def _at_present_times(rows: Rows[GriddedLayout]) -> list[Slot]:
    """Without a manifest, a shard that has come since the listing could be any of these."""
    layout, present = rows.layout, rows.found[PRESENT]
    return [
        rows.layout.slot_at(name, at)._replace(shard_number=shard_number)
        for at in np.argwhere(present.any(axis=-1) if layout.geometry.members else present).tolist()
        for name in layout.variables
        for shard_number in layout.shard_numbers(name)
    ]


def _record(rows: Rows[GriddedLayout], slot: Slot, trailer: Trailer) -> bool:
    """False if its period is not known. A shard of version 1 does not say, so there the table is kept."""
    layout, position = rows.layout, rows.layout.position(slot.time, slot.lead)
    has_period = layout.variables[slot.variable].has_period
    kept = int(rows.found[period_table(slot.variable)][position]) if has_period else None
    labels = trailer.labels or ShardLabels(slot.time, slot.lead, kept)
    if labels.period == NOT_A_TIME and layout.is_derived(slot.variable):
        return False
    record_shard(rows, ShardUpdate(slot, trailer.precedences, labels), won=True)
    for name in layout.status:  # of several variables, the last to arrive gave it
        if (rows.found[name][position] != rows.arrays[name].fill).any():
            rows.table(name)[position] = rows.found[name][position]
    if MANIFEST in rows.arrays:
        rows.table(MANIFEST)[layout.manifest_entry(slot)] = trailer.trailer_crc
    return labels.period != NOT_A_TIME


def _report_empty_slots(
    editor: GriddedEditor, rows: Rows[GriddedLayout], told: Collection[object], report: Reporter
) -> bool:
    emptied, dimensions = rows.found[PRESENT] & ~rows.table(PRESENT), len(rows.layout.time_dimensions)
    slots = [
        rows.layout.slot_at("the slot", at)
        for at in np.argwhere(emptied.any(axis=tuple(range(dimensions, emptied.ndim)))).tolist()
    ]
    for slot in (slot for slot in slots if slot[1:3] not in told):
        report(Fault(editor.folder, f"{editor.describe(slot)} is marked present, but no shard holds it"))
        report(Loss(editor.folder, slot, members=emptied[rows.layout.position(slot.time, slot.lead)]))
    return bool(slots)
