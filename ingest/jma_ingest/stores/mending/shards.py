"""Holding a store's shards against its tables. A bad shard is set aside, and the tables follow the rest."""

import errno
from collections.abc import Collection, Iterable

import numpy as np

from jma_ingest.backends.base import WORK
from jma_ingest.commit.journal import Phase
from jma_ingest.errors import DamageError, StorageError, StoreError
from jma_ingest.stores.layout.arrays import MANIFEST, NOT_A_TIME, SOURCE_RUN, period_table
from jma_ingest.stores.layout.base import RAIN, Slot
from jma_ingest.stores.mending.faults import Batch, Fault, Loss, Report
from jma_ingest.stores.mending.tables import Rows
from jma_ingest.stores.reading.reader import StoreReader
from jma_ingest.stores.writing.editor import Editor
from jma_ingest.stores.writing.records import record_shard
from jma_ingest.stores.writing.update import ShardUpdate
from jma_ingest.tasks import run_all
from jma_ingest.zarr_io.compression import decompress_tile
from jma_ingest.zarr_io.shard import ShardLabels, Staged, Trailer

SET_ASIDE = f"{WORK}/damaged"

Trailers = dict[Slot, Trailer]


def examine(reader: StoreReader, slot: Slot, *, whole: bool) -> Trailer | str | None:
    """A shard's trailer, or what is wrong with it; None if there is none."""
    shards, key = reader.format(slot.variable), reader.key(slot)
    try:
        if not whole:
            trailer = shards.trailer(key)
        elif trailer := (shard := shards.whole(key)) and shard.trailer:
            for chunk in filter(None, shard.chunks if shard and reader.layout.version == 1 else ()):
                decompress_tile(reader.layout.gridded, chunk)  # its checksum leaves out the index
    except StoreError as error:
        return error.cause if isinstance(error, DamageError) else str(error)
    except StorageError as error:
        if getattr(error.__cause__, "errno", None) != errno.EIO:
            raise
        return "the disk cannot read it"
    if trailer and (labels := trailer.labels):
        named = (labels.time + (labels.lead or 0), None) if reader.layout.kind == "latest" else labels[:2]
        if named != (slot.time, slot.lead):
            return "this is another time's shard"
    return trailer or None


def claimed_slots(rows: Rows) -> dict[Slot, int]:
    """The slots that the tables say have a shard, with its seal where they know it."""
    layout = rows.layout
    claims: dict[Slot, int] = {}
    by_element = {SOURCE_RUN: NOT_A_TIME, MANIFEST: 0}
    for name, variable in layout.variables.items():
        if variable.has_period and layout.gridded.shards_per_time(variable) == 1:
            claims |= {
                rows.slot_at(name, at): 0
                for at in np.argwhere(rows.found[period_table(name)] != NOT_A_TIME).tolist()
            }
    for name in by_element.keys() & rows.found.keys():
        for at in np.argwhere(rows.found[name] != by_element[name]).tolist():
            element, *shard_number = at[len(layout.time_dimensions) :]
            slot = rows.slot_at(layout.elements[element], at)._replace(shard_number=sum(shard_number))
            if slot.variable in layout.variables and (name == MANIFEST or not layout.gridded.shard_per_level):
                claims[slot] = max(
                    claims.get(slot, 0), int(rows.found[name][tuple(at)]) if name == MANIFEST else 0
                )
    return claims


def sound_shards(
    editor: Editor, batch: Batch, claims: dict[Slot, int], others: Iterable[Slot]
) -> tuple[Trailers, set[Slot]]:
    """(those that can stay, the slots of bad or lost ones). `others` may be newer than the listing."""
    unpruned = (slot for slot in batch.listed if not editor.layout.is_pruned(slot.time))
    slots, report = sorted({*unpruned, *claims, *others}), batch.report
    findings = run_all(batch.pool, lambda slot: examine(editor, slot, whole=slot in batch.suspects), slots)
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
            if found and not is_derived(editor, slot):
                set_aside(editor, slot)
            editor.put_shard(slot, None)
            bad.add(slot)
    return sound, bad


def is_derived(reader: StoreReader, slot: Slot) -> bool:
    return reader.layout.kind == "latest" or (slot.variable == RAIN and reader.layout.derives_rain)


def set_aside(editor: Editor, slot: Slot) -> None:
    """Most of its chunks may be sound, and JMA never resends."""
    editor.storage.link(key := editor.key(slot), copy := editor.transaction.new_key())
    editor.transaction.phases[Phase.RETRACT][f"{SET_ASIDE}/{key}"] = copy


def mend_rows(editor: Editor, latest: StoreReader | None, batch: Batch) -> Trailers:
    """Of an observation or a store of runs. Returns the shards that it then has."""
    rows, report = Rows(editor, batch.rows(editor.layout), batch.report), batch.report
    copies = _copies_in_view(latest, rows) if latest else {}
    claims = dict.fromkeys(copies, 0) | claimed_slots(rows)
    sound, bad = sound_shards(
        editor, batch, claims, () if MANIFEST in rows.arrays else _at_present_times(rows)
    )
    for slot in bad:
        if (
            latest
            and slot in copies
            and (copy := _take_back(editor, slot, claims[slot], latest, copies[slot]))
        ):
            sound[slot] = copy
        elif not is_derived(editor, slot):
            report(Loss(editor.folder, slot, claims.get(slot, 0)))
    for slot in [slot for slot, trailer in sound.items() if not _record(rows, slot, trailer)]:
        report(Fault(editor.key(slot), f"{editor.describe(slot)}: its period is lost"))
        if is_derived(editor, slot):
            editor.put_shard(slot, None)
            del sound[slot]
        else:
            report(Loss(editor.folder, slot))
    explained = _report_empty_slots(editor, rows, {slot[1:3] for slot in bad}, report)
    rows.write(explained=explained or bool(bad))
    return sound


def _take_back(
    editor: Editor, slot: Slot, trailer_crc: int, latest: StoreReader, copy: Slot
) -> Trailer | None:
    """From the view, if its copy is sound."""
    found = examine(latest, copy, whole=True)
    if not isinstance(found, Trailer) or trailer_crc not in (found.trailer_crc, 0):
        return None
    editor.storage.link(latest.key(copy), key := editor.transaction.new_key())
    editor.put_shard(slot, Staged(key, found.trailer_crc))
    return found


def _at_present_times(rows: Rows) -> list[Slot]:
    """Without a manifest, a shard that has come since the listing could be any of these."""
    layout, present = rows.layout, rows.found["present"]
    return [
        rows.slot_at(name, at)._replace(shard_number=shard_number)
        for at in np.argwhere(present.any(axis=-1) if layout.gridded.members else present).tolist()
        for name, variable in layout.variables.items()
        for shard_number in range(layout.gridded.shards_per_time(variable))
    ]


def _copies_in_view(latest: StoreReader, rows: Rows) -> dict[Slot, Slot]:
    """The view's shards that came from these runs, by their slots in the run store."""
    runs, axis, copies = rows.layout.time, latest.layout.time, {}
    span = axis.positions(runs.start + rows.layout.leads[0], runs.last + rows.layout.leads[-1])
    try:
        sources = (
            latest.table(SOURCE_RUN).read(span.start, span.stop)
            if latest.layout.elements
            else np.empty((0, 0))
        )
    except DamageError:  # the view's turn comes next
        return {}
    for row, element in np.argwhere((sources >= runs.start) & (sources <= runs.last)).tolist():
        name, time = latest.layout.elements[element], axis.time_at(span.start + row)
        run = int(sources[row, element])
        if name in rows.layout.variables and time - run in rows.layout.leads:
            for shard_number in range(latest.layout.gridded.shards_per_time(latest.layout.variables[name])):
                if isinstance(
                    examine(latest, copy := Slot(name, time, None, shard_number), whole=False), Trailer
                ):
                    copies[Slot(name, run, time - run, shard_number)] = copy
    return copies


def _record(rows: Rows, slot: Slot, trailer: Trailer) -> bool:
    """False if its period is not known. A shard of version 1 does not say, so there the table is kept."""
    layout, position = rows.layout, rows.layout.position(slot.time, slot.lead)
    has_period = layout.variables[slot.variable].has_period
    kept = int(rows.found[period_table(slot.variable)][position]) if has_period else None
    labels = trailer.labels or ShardLabels(slot.time, slot.lead, kept)
    if labels.period == NOT_A_TIME and slot.variable == RAIN and layout.derives_rain:
        return False
    record_shard(rows, ShardUpdate(slot, trailer.precedences, labels), won=True)
    for name in layout.status:  # of several variables, the last to arrive gave it
        if (rows.found[name][position] != rows.arrays[name].fill).any():
            rows.table(name)[position] = rows.found[name][position]
    if MANIFEST in rows.arrays:
        rows.table(MANIFEST)[layout.entry(slot)] = trailer.trailer_crc
    return labels.period != NOT_A_TIME


def _report_empty_slots(editor: Editor, rows: Rows, told: Collection[object], report: Report) -> bool:
    emptied, dimensions = rows.found["present"] & ~rows.table("present"), len(rows.layout.time_dimensions)
    slots = [
        rows.slot_at("the slot", at)
        for at in np.argwhere(emptied.any(axis=tuple(range(dimensions, emptied.ndim)))).tolist()
    ]
    for slot in (slot for slot in slots if slot[1:3] not in told):
        report(Fault(editor.folder, f"{editor.describe(slot)} is marked present, but no shard holds it"))
        report(Loss(editor.folder, slot, members=emptied[rows.layout.position(slot.time, slot.lead)]))
    return bool(slots)
