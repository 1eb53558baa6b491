"""Building a series store. The long work takes no lock; a ticket shows if the block changed meanwhile."""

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
    built_blocks,
    digest,
    finished_blocks,
    follows,
    frame_trailer_crcs,
    is_current,
    matches_tables,
    open_series,
    trailer_crcs_digest,
)
from jma_ingest.stores.series.sizing import block_steps, series_layout
from jma_ingest.stores.writing.editor import Editor
from jma_ingest.stores.writing.rebuild import rebuild
from jma_ingest.zarr_io.metadata import folder_of
from jma_ingest.zarr_io.shard import ShardLabels, Staged

_NO_PRECEDENCES = np.zeros((0, 0), np.int64)

Shards = dict[Slot, Staged | None]
BuildResult = bool | StoreError | StorageError
"""True if a block was built, False if it changed meanwhile, or else what kept it from being built."""


@dataclass
class Ticket:
    """The claim to build one block. Any commit to the block's times tears it up."""

    source: FramesReader
    series: SeriesReader
    start: int
    number: int
    trailer_crcs: int | None
    """The digest of the frames' seals before any frame was read, or None if they could not be read."""


def blocks_due(workspace: Workspace, store: str) -> list[int]:
    """Return the starts of the blocks that are over and not built, oldest first."""
    if (source := open_reader_of_kind(workspace.storage, store, FramesLayout)) is None:
        return []
    series = open_series(source)
    starts = finished_blocks(
        source, series.layout.block_shape.steps if series else block_steps(source.layout), time.time()
    )
    built = set(built_blocks(series).tolist()) if series else set()
    return [start for start in starts.tolist() if start not in built]


def clear_stale_blocks(
    workspace: Workspace, store: str, give_way: Callable[[], None], *, opens_shards: bool
) -> list[int]:
    """Clear the built blocks that are not known to match their source, and return their starts.

    A restore from a backup leaves such blocks. Without `opens_shards` only the tables are compared, which
    for format version 1 is much quicker, but misses a frame that has been exchanged for another.
    """
    if (source := open_reader_of_kind(workspace.storage, store, FramesLayout)) is None or (
        series := open_series(source)
    ) is None:
        return []

    def is_sound(series: SeriesReader, source: FramesReader, start: int) -> bool:
        try:
            return (is_current if opens_shards else matches_tables)(series, source, start)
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
    """False if the block changed meanwhile. `give_way` is called often, and may wait or raise."""
    ticket = take_ticket(workspace, store, start)
    keys = {slot: workspace.new_key() for slot in ticket.series.layout.slots_of_block(start)}
    try:
        stage = partial(stage_block, ticket.source, ticket.series, keys, pool, give_way)
        return publish_when_staged(workspace, ticket, stage)
    finally:
        workspace.discard(keys.values())


def publish_when_staged(workspace: Workspace, ticket: Ticket, stage: Callable[[], Shards]) -> bool:
    """What looks like damage to a builder may only be a commit, and that has torn up its ticket."""
    try:
        return publish_block(workspace, ticket, stage())
    except StoreError:
        if _is_valid(workspace, ticket):
            raise
        return False


@contextmanager
def editing_series(
    workspace: Workspace, store: str, *blocks: int
) -> Iterator[tuple[FramesReader, SeriesEditor]]:
    """(the source, its series), which is made, replaced or moved as the source requires."""
    storage, name = workspace.storage, series_of(store)
    with workspace.locked([store]), Transaction(workspace) as transaction:
        if (source := open_reader_of_kind(storage, store, FramesLayout)) is None:
            raise StoreError(f"{folder_of(store)} has been deleted")
        stored = read_layout(storage, folder_of(name))
        if not isinstance(stored, SeriesLayout | None):
            raise StoreError(f"{folder_of(name)} is a product's own store, so {store} can have no series")
        stored = stored if stored and follows(stored, source.layout) else None
        layout = series_layout(stored, source.layout, blocks)
        if stored is None or layout.moves_indices_of(stored):
            rebuild(workspace, name, stored, layout)
            stored = layout
        yield source, Editor(transaction, name, layout, stored)
        transaction.commit()


def take_ticket(workspace: Workspace, store: str, start: int) -> Ticket:
    number = random.randrange(1, 2**32)
    with editing_series(workspace, store, start) as (source, series):
        clear_block(series, start)
        series.table(BLOCKS)[series.layout.blocks.position(start), TICKET] = number
        digest(
            source, start, series.layout.block_shape.steps
        )  # the source remembers its tables as they are now
    trailer_crcs = None
    with suppress(StoreError):  # If this is damage, and not a commit, the build will meet it again.
        trailer_crcs = trailer_crcs_digest(frame_trailer_crcs(source, start, series.layout.block_shape.steps))
    return Ticket(
        source, StoreReader(series.storage, series.folder, series.layout), start, number, trailer_crcs
    )


def stage_block(
    source: FramesReader,
    series: SeriesReader,
    keys: dict[Slot, str],
    pool: Executor,
    give_way: Callable[[], None] = lambda: None,
) -> Shards:
    """Durably, so that publishing has nothing long to wait for while it holds the lock."""
    shards: Shards = {}
    for slot, chunks in BlockEncoder(source, series.layout, pool, give_way).encode(keys):
        labels, shard_format = ShardLabels(slot.time, None, None), series.format(slot.variable)
        shards[slot] = (
            shard_format.write(keys[slot], chunks, _NO_PRECEDENCES, labels) if any(chunks) else None
        )
    series.storage.sync([staged.key for staged in shards.values() if staged])
    return shards


def publish_block(workspace: Workspace, ticket: Ticket, shards: Shards) -> bool:
    start, steps = ticket.start, ticket.series.layout.block_shape.steps
    trailer_crcs = trailer_crcs_digest(frame_trailer_crcs(ticket.source, start, steps))
    if trailer_crcs != ticket.trailer_crcs:
        return False  # Frames were exchanged by something that does not tear up tickets, such as a restore.
    with editing_series(workspace, ticket.source.store, start) as (source, series):
        if not _holds(ticket, source, series):
            return False
        for slot, staged in shards.items():
            if staged or series.expects(slot):
                series.put_shard(slot, staged)
        for name, values in block_tables(source, series, start).items():
            series.table(name).write(series.layout.time.position(start), values)
        series.table(BLOCKS)[(series.layout.blocks.position(start),)] = (
            0,
            digest(source, start, steps),
            trailer_crcs,
        )
    return True


def _holds(ticket: Ticket, source: FramesReader, series: SeriesReader) -> bool:
    """Return whether the ticket is still good, and the source's tables are still those that it saw.

    After a move of the source's axis, the builder has been reading other times' files.
    """
    if series.layout.id != ticket.series.layout.id or source.layout.moves_indices_of(ticket.source.layout):
        return False
    steps = series.layout.block_shape.steps
    if digest(source, ticket.start, steps) != digest(ticket.source, ticket.start, steps):
        return False
    return bool(series.table(BLOCKS)[series.layout.blocks.position(ticket.start), TICKET] == ticket.number)


def _is_valid(workspace: Workspace, ticket: Ticket) -> bool:
    with workspace.locked([ticket.source.store]), suppress(StoreError):
        return _holds(ticket, ticket.source.reopened(), ticket.series.reopened())
    return False


def block_tables(source: FramesReader, series: SeriesReader, start: int) -> dict[str, NDArray[np.generic]]:
    """The source's tables over a block, which may reach past its axis."""
    axis, steps, tables = source.layout.time, series.layout.block_shape.steps, {}
    rows = axis.positions(start, start + (steps - 1) * axis.step)
    for array in copied_tables(series):
        values = tables[array.name] = np.full((steps, *array.shape[1:]), array.fill, array.dtype)
        found = source.table(array.name).read(rows.start, rows.stop)[:, *map(slice, array.shape[1:])]
        values[max(rows.start - axis.position(start), 0) :][: len(rows)] = found
    return tables
