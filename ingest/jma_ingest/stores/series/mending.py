"""Mend a series. A block that is in any doubt is deleted, so that it is built again."""

from concurrent.futures import Executor

from jma_ingest import times
from jma_ingest.errors import DamageError, StoreError
from jma_ingest.stores.layout.arrays import MANIFEST, PRESENT
from jma_ingest.stores.layout.base import Slot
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
from jma_ingest.zarr_io.table import Index


def mend_series_of(mender: Mender, store: str) -> None:
    """Mend a store's series, if it has one. A series that does not belong to the store is deleted."""
    workspace, name = mender.workspace, series_of(store)
    if not is_series(workspace.storage, name) or (source := open_reader(workspace.storage, store)) is None:
        return

    def report(found: Fault | Loss) -> None:
        """Report a finding as mended, since all that is in a series can be built again."""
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
            # The slow check is made without the lock, and repeated under it only if it finds something.
            is_suspect = True
            if mender.reads_whole:
                is_suspect = bool(damaged_shards(mender.open(name, SeriesLayout), start, mender.pool))
            with mender.editing(name, SeriesLayout, lock=store) as editor:
                mend_block(mender.open(store, FramesLayout), editor, start, is_suspect, mender.pool, report)
            advance(1)


def report_renamed_series(mender: Mender, store: str) -> None:
    """Report a series whose name does not say so. It cannot be checked, since its source is not known."""
    cause = "this is a series under another name; give it its own name again, or move it out of the stores"
    mender.report(Fault(folder_of(store), cause, unmended=True))


def _why_unusable(source: AnyReader) -> str:
    series = series_beside(source)
    if series and series.layout.block_shape.source == source.layout.id:
        return "its store has got a finer step, so it must be built again"
    return "it cannot be read, or was made from another store"


def damaged_shards(series: SeriesReader, start: int, pool: Executor) -> list[Fault]:
    """Read every shard of a block, and return a fault for each that is damaged.

    This takes no lock, so it may be wrong about a block that is being built.
    """

    def check(slot: Slot) -> Fault | None:
        try:
            if series.trailer(slot):
                series.shard_format(slot.variable).whole(series.key(slot))
        except DamageError as error:
            return Fault(error.key, error.cause)
        return None

    return [fault for fault in pool.map(check, series.layout.slots_of_block(start)) if fault]


def mend_block(
    source: FramesReader, series: SeriesEditor, start: int, suspect: bool, pool: Executor, report: Reporter
) -> None:
    """Report a block's faults, and delete it if it has any. Its shards are read only if it is `suspect`."""
    layout = series.layout
    number = layout.blocks.position(start)
    first = layout.time.position(start)
    stop = first + layout.block_shape.steps
    rows_by_table = dict.fromkeys(block_tables(source, series, start), range(first, stop))
    rows_by_table |= dict.fromkeys((BLOCKS, MANIFEST), range(number, number + 1))
    absent = {name: forget_damaged(series.table(name), rows, report) for name, rows in rows_by_table.items()}
    faults: list[Fault] = []
    if series.table(BLOCKS)[number, DIGEST]:
        faults += _faults_of_built_block(source, series, start, absent)
        if suspect:
            faults += damaged_shards(series, start, pool)
    elif series.table(PRESENT).read(first, stop).any():
        faults.append(Fault(series.table(BLOCKS).key_at((number, 0)), "it lacks a block that is present"))
    for fault in faults:
        report(fault)
    if faults:
        delete_block(series, start)


def _faults_of_built_block(
    source: FramesReader, series: SeriesReader, start: int, absent: dict[str, list[Index]]
) -> list[Fault]:
    """Compare a block with its source and its manifest. `absent` has each table's lost or damaged chunks."""
    try:
        matches_source = is_current(series, source, start)
    except StoreError:
        matches_source = False
    if not matches_source:
        return [Fault(series.folder, f"the block from {times.iso(start)} is not what its source now has")]
    layout = series.layout
    first = layout.time.position(start)
    faults = []
    for name, values in block_tables(source, series, start).items():
        table = series.table(name)
        if table.read(first, first + layout.block_shape.steps).tobytes() != values.tobytes():
            key = table.key(absent[name][0]) if absent[name] else table.key_at((first,))
            faults.append(Fault(key, "it disagrees with its source"))
    for slot in layout.slots_of_block(start):
        if not series.expects(slot) and series.storage.read_tail(series.key(slot), 1) is not None:
            key = series.table(MANIFEST).key_at(layout.manifest_entry(slot))
            faults.append(Fault(key, "it lacks shards that are there"))
    return faults
