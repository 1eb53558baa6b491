"""Mending a series store: a block in any doubt is cleared, to be built again."""

from concurrent.futures import Executor

from jma_ingest import times
from jma_ingest.errors import DamageError, StoreError
from jma_ingest.stores.layout.arrays import MANIFEST, PRESENT
from jma_ingest.stores.layout.gridded import FramesLayout
from jma_ingest.stores.mending.description import mend_description
from jma_ingest.stores.mending.faults import Fault, Loss, Reporter
from jma_ingest.stores.mending.mender import Mender
from jma_ingest.stores.mending.tables import forget_damaged
from jma_ingest.stores.names import series_of
from jma_ingest.stores.reading.listing import is_series
from jma_ingest.stores.reading.reader import AnyReader, open_reader
from jma_ingest.stores.series.clearing import SeriesEditor, delete_block
from jma_ingest.stores.series.layout import BLOCKS, DIGEST, SeriesLayout
from jma_ingest.stores.series.reading import (
    FramesReader,
    SeriesReader,
    is_current,
    open_series,
    series_beside,
)
from jma_ingest.stores.series.writing import block_tables
from jma_ingest.zarr_io.metadata import folder_of


def mend_series_of(mender: Mender, store: str) -> None:
    """Mend a store's series, if it has one. A series that does not belong to the store is deleted."""
    workspace, name = mender.workspace, series_of(store)
    if not is_series(workspace.storage, name) or (source := open_reader(workspace.storage, store)) is None:
        return

    def report(found: Fault | Loss) -> None:
        """Nothing in a series is lost for good, since it can be built again."""
        mender.cleared.add(store)
        mender.report(found._replace(unmended=False) if isinstance(found, Fault) else found)

    mend_description(workspace, name, report)
    if (series := open_series(source)) is None:
        report(Fault(folder_of(name), _why_unusable(source)))
        with workspace.locked([store]):
            workspace.storage.remove_folder(folder_of(name))
        return
    blocks = series.layout.blocks
    with mender.progress(series.folder, blocks.length) as advance:
        for start in range(blocks.start, blocks.last + 1, blocks.step):
            is_suspect = not mender.reads_whole or bool(
                damaged_shards(mender.open(name, SeriesLayout), start, mender.pool)
            )
            with mender.editing(name, SeriesLayout, lock=store) as editor:
                mend_block(mender.open(store, FramesLayout), editor, start, is_suspect, mender.pool, report)
            advance(1)


def _why_unusable(source: AnyReader) -> str:
    series = series_beside(source)
    if series and series.layout.block_shape.source == source.layout.id:
        return "its store has got a finer step, so it must be built again"
    return "it cannot be read, or was made from another store"


def damaged_shards(series: SeriesReader, start: int, pool: Executor) -> list[Fault]:
    """Takes no lock, so it may be wrong about a block that is being built."""

    def check(slot_number: int) -> Fault | None:
        slot = slots[slot_number]
        try:
            if series.trailer(slot):
                series.format(slot.variable).whole(series.key(slot))
        except DamageError as error:
            return Fault(error.key, error.cause)
        return None

    slots = series.layout.slots_of_block(start)
    return list(filter(None, pool.map(check, range(len(slots)))))


def mend_block(
    source: FramesReader, series: SeriesEditor, start: int, suspect: bool, pool: Executor, report: Reporter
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
        is_shown = series.table(PRESENT).read(first, first + layout.block_shape.steps).any()
        faults = [Fault(series.table(BLOCKS).key_at((number, 0)), "it lacks a block that is present")] * bool(
            is_shown
        )
    for fault in faults:
        report(fault)
    if faults:
        delete_block(series, start)


def _faults(
    source: FramesReader, series: SeriesReader, start: int, absent: dict[str, list[tuple[int, ...]]]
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
    unlisted = (slot for slot in series.layout.slots_of_block(start) if not series.expects(slot))
    for slot in unlisted:
        if series.storage.read_tail(series.key(slot), 1) is not None:
            faults.append(
                Fault(
                    series.table(MANIFEST).key_at(layout.manifest_entry(slot)),
                    "it lacks shards that are there",
                )
            )
    return faults
