"""Mending a series store: a block in any doubt is cleared, to be built again."""

from concurrent.futures import Executor

from jma_ingest import times
from jma_ingest.errors import DamageError, StoreError
from jma_ingest.stores.layout.arrays import BLOCKS, DIGEST, MANIFEST
from jma_ingest.stores.mending.faults import Fault, Report
from jma_ingest.stores.mending.tables import forget_damaged
from jma_ingest.stores.reading.reader import StoreReader
from jma_ingest.stores.series.reading import is_current
from jma_ingest.stores.series.writing import block_tables, shard_slots
from jma_ingest.stores.writing.editor import Editor


def damaged_shards(series: StoreReader, start: int, pool: Executor) -> list[Fault]:
    """Takes no lock, so it may be wrong about a block that is being built."""

    def check(slot_number: int) -> Fault | None:
        slot = slots[slot_number]
        try:
            if series.trailer(slot):
                series.format(slot.variable).whole(series.key(slot))
        except DamageError as error:
            return Fault(error.key, error.cause)
        return None

    slots = shard_slots(series, start)
    return list(filter(None, pool.map(check, range(len(slots)))))


def mend_block(
    source: StoreReader, series: Editor, start: int, suspect: bool, pool: Executor, report: Report
) -> None:
    layout = series.layout
    first, number = layout.time.position(start), layout.blocks.position(start)
    spans = {
        name: range(first, first + layout.block_shape.steps) for name in block_tables(source, series, start)
    }
    spans |= dict.fromkeys((BLOCKS, MANIFEST), range(number, number + 1))
    absent = {name: forget_damaged(series.table(name), rows, report) for name, rows in spans.items()}
    if series.table(BLOCKS)[number, DIGEST]:
        faults = _faults(source, series, start, absent) + (
            damaged_shards(series, start, pool) if suspect else []
        )
    else:
        is_shown = series.table("present").read(first, first + layout.block_shape.steps).any()
        faults = [Fault(series.table(BLOCKS).key_at((number, 0)), "it lacks a block that is present")] * bool(
            is_shown
        )
    for fault in faults:
        report(fault)
    if faults:
        series.clear_block(start, wholly=True)


def _faults(
    source: StoreReader, series: StoreReader, start: int, absent: dict[str, list[tuple[int, ...]]]
) -> list[Fault]:
    layout = series.layout
    first, steps = layout.time.position(start), layout.block_shape.steps
    try:
        same = is_current(series, source, start)
    except StoreError:
        same = False
    if not same:
        return [Fault(series.folder, f"the block from {times.iso(start)} is not what its source now has")]
    faults = [
        Fault(
            series.table(name).key(absent[name][0]) if absent[name] else series.table(name).key_at((first,)),
            "it disagrees with its source",
        )
        for name, values in block_tables(source, series, start).items()
        if series.table(name).read(first, first + steps).tobytes() != values.tobytes()
    ]
    unlisted = (slot for slot in shard_slots(series, start) if not series.expects(slot))
    for slot in unlisted:
        if series.storage.read_tail(series.key(slot), 1) is not None:
            faults.append(
                Fault(series.table(MANIFEST).key_at(layout.entry(slot)), "it lacks shards that are there")
            )
    return faults
