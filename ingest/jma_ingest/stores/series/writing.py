"""Build the blocks of a series, without keeping deliveries waiting.

Building a block means reading about a week of frames, which is too long to hold the store's lock. So the work
is done without it, and a ticket shows afterwards whether the frames changed meanwhile:

    1. `take_ticket` holds the lock briefly. It marks the block as not built, and writes a random number,
       the ticket, into the block's row of the series' table of blocks.
    2. `stage_block` holds no lock. It reads the frames and writes the block's shards to the staging folder.
    3. `publish_block` takes the lock again, and commits those shards only if the ticket is still valid.

Every commit that changes one of the block's times clears that row (see `clearing.py`), which voids the
ticket. So does a second builder, by taking a ticket of its own. The shards are then thrown away, and the
block stays due. A restore from a backup changes frames without any commit, so the ticket also remembers the
source's tables and, in format version 1, its trailer CRCs. These must be unchanged too.
"""

import random
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from jma_ingest.commit.transaction import Transaction
from jma_ingest.commit.workspace import Workspace
from jma_ingest.errors import StorageError, StoreError
from jma_ingest.stores.layout.base import Slot
from jma_ingest.stores.layout.files import read_layout
from jma_ingest.stores.layout.gridded import FramesLayout
from jma_ingest.stores.names import series_of
from jma_ingest.stores.reading.reader import StoreReader, open_reader_of_kind
from jma_ingest.stores.series.chunks import BlockEncoder
from jma_ingest.stores.series.clearing import SeriesEditor, clear_block, copied_tables, delete_block
from jma_ingest.stores.series.layout import BLOCKS, TICKET, SeriesLayout
from jma_ingest.stores.series.reading import (
    FramesReader,
    SeriesReader,
    belongs_to,
    built_blocks,
    finished_blocks,
    frame_trailer_crcs,
    is_current,
    matches_tables,
    open_series,
    tables_digest,
    trailer_crcs_digest,
)
from jma_ingest.stores.series.sizing import block_steps, series_layout
from jma_ingest.stores.writing.editor import Editor
from jma_ingest.stores.writing.rebuild import rebuild
from jma_ingest.zarr_io.metadata import folder_of
from jma_ingest.zarr_io.shard import ShardLabels, Staged

_NO_PRECEDENCES = np.zeros((0, 0), np.int64)
_NO_TICKET = 0

Shards = dict[Slot, Staged | None]
"""Each slot of a block maps to its staged shard, or to None if the shard would be all NaN."""
BuildResult = bool | StoreError | StorageError
"""A build gives True if it succeeded, False if the block changed meanwhile, or the error that stopped it."""


@dataclass
class Ticket:
    """A ticket is a builder's claim on one block. Any commit to the block's times voids it."""

    source: FramesReader
    """This reader remembers the source's tables for the block, as they were when the ticket was taken."""
    series: SeriesReader
    start: int
    number: int
    trailer_crcs: int | None
    """The frames' trailer CRCs had this digest before the build. It is None if they could not be read."""


def blocks_due(workspace: Workspace, store: str) -> list[int]:
    """Return the starts of the blocks that are over and not built, oldest first."""
    if (source := open_reader_of_kind(workspace.storage, store, FramesLayout)) is None:
        return []
    series = open_series(source)
    steps = series.layout.block_shape.steps if series else block_steps(source.layout)
    starts = finished_blocks(source, steps, time.time())
    built = set(built_blocks(series).tolist()) if series else set()
    return [start for start in starts.tolist() if start not in built]


def clear_stale_blocks(
    workspace: Workspace, store: str, give_way: Callable[[], None], *, opens_shards: bool
) -> list[int]:
    """Clear the built blocks that are not known to match their source, and return their starts.

    A restore from a backup leaves such blocks. Without `opens_shards` only the tables are compared, which
    for format version 1 is much quicker, but misses a frame that has been exchanged for another.
    """
    source = open_reader_of_kind(workspace.storage, store, FramesLayout)
    series = open_series(source) if source else None
    if source is None or series is None:
        return []
    check = is_current if opens_shards else matches_tables

    def is_sound(series: SeriesReader, source: FramesReader, start: int) -> bool:
        try:
            return check(series, source, start)
        except (StoreError, StorageError):
            if workspace.storage.outage():
                raise
            return False  # Building it again will report the cause.

    cleared = []
    for start in built_blocks(series).tolist():
        give_way()
        if is_sound(series, source, start):
            continue
        # What looked stale without the lock may have been a commit in progress.
        with editing_series(workspace, store) as (locked_source, editor):
            if start in built_blocks(editor) and not is_sound(editor, locked_source, start):
                is_due = start in finished_blocks(locked_source, editor.layout.block_shape.steps, time.time())
                if is_due:
                    clear_block(editor, start)
                else:
                    delete_block(editor, start)
                cleared.append(start)
    return cleared


def build_block(
    workspace: Workspace, store: str, start: int, pool: Executor, give_way: Callable[[], None] = lambda: None
) -> bool:
    """Build and publish one block. Return False, and publish nothing, if the block changed meanwhile.

    `give_way` is called often, and may wait or raise.
    """
    ticket = take_ticket(workspace, store, start)
    keys = {slot: workspace.new_key() for slot in ticket.series.layout.slots_of_block(start)}
    try:
        stage = partial(stage_block, ticket.source, ticket.series, keys, pool, give_way)
        return publish_when_staged(workspace, ticket, stage)
    finally:
        workspace.discard(keys.values())


def publish_when_staged(workspace: Workspace, ticket: Ticket, stage: Callable[[], Shards]) -> bool:
    """Call `stage` and publish the shards that it returns. Return False if the block changed meanwhile.

    What looks like damage to a builder may only be a commit in progress. Such a commit has voided the ticket,
    so a StoreError is passed on only if the ticket is still valid.
    """
    try:
        return publish_block(workspace, ticket, stage())
    except StoreError:
        if _is_valid_now(workspace, ticket):
            raise
        return False


@contextmanager
def editing_series(
    workspace: Workspace, store: str, *blocks: int
) -> Iterator[tuple[FramesReader, SeriesEditor]]:
    """Lock a store, yield a reader of it and an editor of its series, and commit when the caller is done.

    The series is first created, replaced or moved as its source requires, and gets room for the blocks with
    these starts.
    """
    storage, name = workspace.storage, series_of(store)
    with workspace.locked([store]), Transaction(workspace) as transaction:
        if (source := open_reader_of_kind(storage, store, FramesLayout)) is None:
            raise StoreError(f"{folder_of(store)} has been deleted")
        stored = read_layout(storage, folder_of(name))
        if not isinstance(stored, SeriesLayout | None):
            raise StoreError(f"{folder_of(name)} is a product's own store, so {store} can have no series")
        if stored and not belongs_to(stored, source.layout):
            stored = None  # This series no longer belongs to the store, and is replaced.
        layout = series_layout(stored, source.layout, blocks)
        if stored is None or layout.moves_indices_of(stored):
            rebuild(workspace, name, stored, layout)
            stored = layout
        yield source, Editor(transaction, name, layout, stored)
        transaction.commit()


def take_ticket(workspace: Workspace, store: str, start: int) -> Ticket:
    """Mark a block as not built, and claim the right to build it."""
    number = random.randrange(1, 2**32)
    with editing_series(workspace, store, start) as (source, series):
        steps = series.layout.block_shape.steps
        clear_block(series, start)
        series.table(BLOCKS)[series.layout.blocks.position(start), TICKET] = number
        # This makes `source` read the block's tables under the lock, and so remember them as they are.
        tables_digest(source, start, steps)
    trailer_crcs = None
    with suppress(StoreError):  # If this is damage, and not a commit, the build will meet it again.
        trailer_crcs = trailer_crcs_digest(frame_trailer_crcs(source, start, steps))
    series_reader = StoreReader(series.storage, series.folder, series.layout)
    return Ticket(source, series_reader, start, number, trailer_crcs)


def stage_block(
    source: FramesReader,
    series: SeriesReader,
    keys: dict[Slot, str],
    pool: Executor,
    give_way: Callable[[], None] = lambda: None,
) -> Shards:
    """Write a block's shards to the staging folder, each under the key that `keys` gives its slot.

    They are synced here, so that publishing has nothing long to wait for while it holds the lock.
    """
    shards: Shards = {}
    for slot, chunks in BlockEncoder(source, series.layout, pool, give_way).encode(keys):
        if any(chunks):
            labels = ShardLabels(slot.time, lead=None, period=None)
            shards[slot] = series.shard_format(slot.variable).write(
                keys[slot], chunks, _NO_PRECEDENCES, labels
            )
        else:
            shards[slot] = None
    series.storage.sync([staged.key for staged in shards.values() if staged])
    return shards


def publish_block(workspace: Workspace, ticket: Ticket, shards: Shards) -> bool:
    """Commit a block's staged shards and its tables. Return False instead if the ticket is void."""
    start = ticket.start
    steps = ticket.series.layout.block_shape.steps
    trailer_crcs = trailer_crcs_digest(frame_trailer_crcs(ticket.source, start, steps))
    if trailer_crcs != ticket.trailer_crcs:
        return False  # Frames were exchanged by something that does not void tickets, such as a restore.
    with editing_series(workspace, ticket.source.store, start) as (source, series):
        if not _is_valid(ticket, source, series):
            return False
        for slot, staged in shards.items():
            if staged or series.expects(slot):
                series.put_shard(slot, staged)
        for name, values in block_tables(source, series, start).items():
            series.table(name).write(series.layout.time.position(start), values)
        row = (series.layout.blocks.position(start),)
        series.table(BLOCKS)[row] = _NO_TICKET, tables_digest(source, start, steps), trailer_crcs
    return True


def _is_valid(ticket: Ticket, source: FramesReader, series: SeriesReader) -> bool:
    """Say whether the series still has the ticket, and the source's tables are still those that it saw.

    A move of the source's axis voids it too, because the builder has then been reading other times' files.
    """
    if series.layout.id != ticket.series.layout.id or source.layout.moves_indices_of(ticket.source.layout):
        return False
    steps = series.layout.block_shape.steps
    if tables_digest(source, ticket.start, steps) != tables_digest(ticket.source, ticket.start, steps):
        return False
    return bool(series.table(BLOCKS)[series.layout.blocks.position(ticket.start), TICKET] == ticket.number)


def _is_valid_now(workspace: Workspace, ticket: Ticket) -> bool:
    """Take the lock, and check a ticket against the stores as they stand."""
    with workspace.locked([ticket.source.store]), suppress(StoreError):
        return _is_valid(ticket, ticket.source.reopened(), ticket.series.reopened())
    return False


def block_tables(source: FramesReader, series: SeriesReader, start: int) -> dict[str, NDArray[np.generic]]:
    """Return a block's rows of each table that the series repeats from its source, by the table's name.

    Where the block reaches past the source's axis, the rows have the table's fill value.
    """
    axis = source.layout.time
    steps = series.layout.block_shape.steps
    rows = axis.positions(start, start + (steps - 1) * axis.step)
    steps_before_axis = max(rows.start - axis.position(start), 0)
    tables = {}
    for array in copied_tables(series):
        row_shape = array.shape[1:]
        found = source.table(array.name).read(rows.start, rows.stop)
        values = np.full((steps, *row_shape), array.fill, array.dtype)
        # The source may have gained variables that the series lacks, so its rows are cut to size.
        values[steps_before_axis : steps_before_axis + len(rows)] = found[:, *map(slice, row_shape)]
        tables[array.name] = values
    return tables
