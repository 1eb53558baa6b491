"""Changes to stores, gathered and then published as one."""

from collections.abc import Collection, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import suppress
from itertools import compress
from typing import Self

import numpy as np

from jma_ingest.commit.journal import Phase
from jma_ingest.commit.workspace import Workspace
from jma_ingest.errors import StoreError
from jma_ingest.stores.corrections.history import History
from jma_ingest.stores.layout.arrays import (
    BLOCKS,
    MANIFEST,
    NOT_A_TIME,
    Array,
    arrays_of,
    coordinate_values,
    period_table,
)
from jma_ingest.stores.layout.base import Layout, Slot, folder_of
from jma_ingest.stores.layout.files import ROOT, layout_files
from jma_ingest.stores.reading.reader import StoreReader
from jma_ingest.stores.series.pruning import trim_block
from jma_ingest.stores.series.reading import can_have_series, series_beside
from jma_ingest.stores.writing.receipt import Receipt
from jma_ingest.tasks import run_all
from jma_ingest.zarr_io import metadata
from jma_ingest.zarr_io.shard import Precedences, Shard, ShardLabels, Staged, Trailer
from jma_ingest.zarr_io.table import Index, Table, chunk_indices, encode_chunk


class Transaction:
    """Use it while the stores are locked. Nothing shows until `commit`."""

    def __init__(self, workspace: Workspace) -> None:
        self.workspace, self.storage = workspace, workspace.storage
        self.phases: list[dict[str, str | None]] = [{} for _ in Phase]
        self._editors: dict[str, Editor] = {}
        self._staged: list[str] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._editors.clear()  # they refer back to us, and their tables should not wait for the collector
        self.workspace.discard(self._staged)

    def edit(self, store: str, stored: Layout, layout: Layout) -> "Editor":
        """`layout` may add to `stored`, but not move its indices."""
        self._editors[store] = Editor(self, folder_of(store), stored, layout)
        return self._editors[store]

    def new_key(self) -> str:
        self._staged.append(key := self.workspace.new_key())
        return key

    def stage(self, parts: Iterable[bytes]) -> str:
        self.storage.write(key := self.new_key(), parts)
        return key

    def clear_series(self, source: StoreReader, moments: Collection[int], *, wholly: bool = False) -> None:
        """A damaged series must not keep a delivery out."""
        if moments and (series := series_beside(source)):
            blocks, name = series.layout.blocks, series.store
            starts = {blocks.floor(time) for time in moments}
            editor = self.edit(name, series.layout, series.layout)
            for start in filter(blocks.has, starts):
                with suppress(StoreError):
                    if not (wholly and trim_block(editor, source, start, moments)):
                        editor.clear_block(start, wholly=wholly)

    def commit(self, also: Iterable[str] = ()) -> None:
        """`also` names the stores that `phases` changes without an editor."""
        for editor in list(self._editors.values()):
            self.clear_series(editor, editor.changed_times())
        for editor in self._editors.values():
            for phase, key, content in editor.files():
                self.phases[phase][key] = self.stage([content])
        self.workspace.commit({*self._editors, *also}, self.phases)


class Editor(StoreReader):
    """One store as it will be once the transaction is committed."""

    def __init__(self, transaction: Transaction, folder: str, stored: Layout, layout: Layout) -> None:
        super().__init__(transaction.storage, folder, layout)
        self.transaction, self._stored = transaction, stored
        self._retracted = Table(transaction.storage, folder, self.arrays["present"])
        self.history = History(transaction.storage, self.store)
        self.touched: dict[Slot, Staged | None] = {}
        self.receipt: Receipt | None = None
        self._is_clearing = False

    def retract(self, position: Index) -> None:
        """Show a slot as absent while its shards are being exchanged."""
        self._retracted[position] = False

    def set_period(self, slot: Slot, period: int) -> None:
        table, position = self.table(period_table(slot.variable)), self.layout.position(slot.time, slot.lead)
        if table[position] not in (period, NOT_A_TIME):
            self.retract(position)
        table[position] = period

    def put_shard(self, slot: Slot, staged: Staged | None) -> None:
        """None deletes."""
        self.touched[slot] = staged
        self.transaction.phases[Phase.DATA][self.key(slot)] = staged.key if staged else None
        if MANIFEST in self.arrays:
            self.table(MANIFEST)[self.layout.entry(slot)] = staged.trailer_crc if staged else 0

    def list_shard(self, slot: Slot, trailer_crc: int) -> bool:
        """Make sure that the manifest has the shard that is there. True if it did not."""
        if MANIFEST not in self.arrays or self.table(MANIFEST)[self.layout.entry(slot)] == trailer_crc:
            return False
        self.table(MANIFEST)[self.layout.entry(slot)] = trailer_crc
        return True

    def changed_times(self) -> set[int]:
        if not can_have_series(self.layout):
            return set()
        axis, rows = (
            self.layout.time,
            (row for table in self._tables.values() for row in table.changed_rows()),
        )
        return {slot.time for slot in self.touched} | {axis.time_at(row) for row in rows}

    def clear_block(self, start: int, *, wholly: bool = False) -> None:
        """Of a series: no longer present, nor being built. Its shards stay, unless `wholly`."""
        layout, number = self.layout, self.layout.blocks.position(start)
        if not (wholly or self.table(BLOCKS)[(number,)].any()):
            return
        self.table(BLOCKS)[(number,)] = 0  # first, since the rest may be damaged
        self._is_clearing = True
        for name, array in self.arrays.items():
            if name == "present" or (wholly and array.role == "table" and not array.hidden):
                blank = np.full((layout.block_shape.steps, *array.shape[1:]), array.fill, array.dtype)
                self.table(name).write(layout.time.position(start), blank)
        for name, variable in layout.variables.items() if wholly else ():
            for part in range(layout.parts(variable)):
                self.put_shard(Slot(name, start, None, part), None)

    def stage_shard(
        self, slot: Slot, chunks: Iterable[bytes | None], precedences: Precedences, labels: ShardLabels
    ) -> Staged:
        return self.format(slot.variable).write(self.transaction.new_key(), chunks, precedences, labels)

    def source(self, slot: Slot) -> str:
        """Where to read a slot's shard: staged if this transaction has one for it. It may not exist."""
        staged = self.touched.get(slot)
        return staged.key if staged else self.key(slot)

    def any_trailer(self, slot: Slot) -> Trailer | None:
        """Of whatever shard is there, listed or not: a lost manifest must not cost the fields in it."""
        return None if self._is_deleted(slot) else self.format(slot.variable).trailer(self.source(slot))

    def whole(self, slot: Slot) -> Shard | None:
        return None if self._is_deleted(slot) else self.format(slot.variable).whole(self.source(slot))

    def trailer_crc(self, slot: Slot) -> int:
        """0 if it has no shard."""
        shard = self.touched[slot] if slot in self.touched else self.any_trailer(slot)
        return shard.trailer_crc if shard else 0

    def with_shards(self, slots: Iterable[Slot], pool: Executor) -> list[Slot]:
        expected = [slot for slot in slots if self.expects(slot)]
        if MANIFEST in self.arrays:
            return expected
        return list(compress(expected, run_all(pool, self.trailer_crc, expected)))

    def _is_deleted(self, slot: Slot) -> bool:
        return slot in self.touched and self.touched[slot] is None

    def files(self) -> Iterator[tuple[Phase, str, bytes]]:
        """All that changes beside the shards."""
        retracted = dict(self._retracted.take_changes())
        present = {key: self.transaction.storage.read(key) or b"" for key in retracted}
        for name in self.arrays.keys() & {"present", MANIFEST, BLOCKS}:
            present |= self.table(name).take_changes()
        yield from ((Phase.RETRACT, *change) for change in retracted.items())
        yield from (
            (Phase.RETRACT if self._is_clearing else Phase.PRESENT, *change) for change in present.items()
        )
        for table in self._tables.values():
            yield from ((Phase.DATA, *change) for change in table.take_changes())
        yield from ((Phase.DATA, *change) for change in self.history.changes())
        if self.layout != self._stored:
            for phase, key, content in describing_files(self._stored, self.layout):
                yield phase, f"{self.folder}/{key}", content


def describing_files(stored: Layout | None, layout: Layout) -> Iterator[tuple[Phase, str, bytes]]:
    """The coordinates and metadata that differ. A longer time axis costs only its new part."""
    before, arrays = arrays_of(stored) if stored else {}, arrays_of(layout)
    for array in arrays.values():
        if array.role == "coordinate":
            for chunk in _new_chunks(before.get(array.name), array, layout.time_dimensions[0]):
                yield (
                    Phase.DATA,
                    array.chunk_key(chunk),
                    encode_chunk(array, coordinate_values(layout, array, chunk)),
                )
    documents = metadata.array_documents(layout, arrays)
    old_documents = metadata.array_documents(stored, before) if stored else {}
    for name, document in documents.items():
        if document != old_documents.get(name):
            yield Phase.ARRAY_METADATA, f"{name}/{ROOT}", metadata.encode(document)
    old_files = layout_files(stored) if stored else {}
    for key, content in layout_files(layout).items():
        if content != old_files.get(key):
            yield Phase.ROOT_METADATA, key, content
    yield Phase.ROOT_METADATA, ROOT, metadata.encode(metadata.root_document(layout, arrays, documents))


def _new_chunks(before: Array | None, array: Array, time: str) -> Iterator[Index]:
    if before is None or before.shape[1:] != array.shape[1:]:
        return chunk_indices(array)
    if before.shape == array.shape:
        return iter(())
    written = -(-before.shape[0] // array.chunks[0]) * array.chunks[0]
    return chunk_indices(array, written if array.dimensions[0] == time else 0)
