"""An editor changes the shards and tables of one store within a transaction."""

from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from itertools import compress

from jma_ingest.commit.journal import Phase
from jma_ingest.commit.transaction import FileChange, Transaction
from jma_ingest.stores.corrections.history import History
from jma_ingest.stores.layout.arrays import MANIFEST, PRESENT, period_table
from jma_ingest.stores.layout.base import Layout, Slot
from jma_ingest.stores.layout.gridded import GriddedLayout
from jma_ingest.stores.reading.reader import LayoutType, StoreReader
from jma_ingest.stores.writing.description import describing_files
from jma_ingest.stores.writing.news import News
from jma_ingest.stores.writing.receipt import Receipt
from jma_ingest.tasks import run_all
from jma_ingest.zarr_io.array import NOT_A_TIME
from jma_ingest.zarr_io.metadata import folder_of
from jma_ingest.zarr_io.shard import Precedences, Shard, ShardLabels, Staged, Trailer
from jma_ingest.zarr_io.table import Index, Table


class Editor(StoreReader[LayoutType]):
    """An editor is a reader that shows a store as it will be once the transaction is committed.

    Whatever is set in its tables is committed too. The methods whose `self` is a `GriddedEditor` need a store
    that has shards.
    """

    def __init__(
        self, transaction: Transaction, store: str, layout: LayoutType, stored: Layout | None = None
    ) -> None:
        """If the layout is new, give the `stored` one too. The new one must not move any index."""
        super().__init__(transaction.storage, folder_of(store), layout)
        self.transaction = transaction
        self.history = History(transaction.storage, store)
        self.news = News(store)
        self.touched: dict[Slot, Staged | None] = {}
        """A slot maps to the shard that the transaction puts in, or to None if it deletes the shard."""
        self.receipt: Receipt | None = None
        """The receipt names one of the fields that the transaction brings to the store."""
        self.presence_phase = Phase.PRESENT
        """`present` and its hidden tables are published in this phase, which is normally after the data."""
        self._stored = layout if stored is None else stored
        self._retracted = Table(transaction.storage, self.folder, self.arrays[PRESENT])
        transaction.include(store, self._changed_files)

    def retract(self, position: Index) -> None:
        """Show a time as absent while the commit exchanges what it holds."""
        self._retracted[position] = False

    def set_period(self, slot: Slot, period: int) -> None:
        """Set the length of the interval that a slot covers. If it had another, retract its time too."""
        table = self.table(period_table(slot.variable))
        position = self.layout.position(slot.time, slot.lead)
        if table[position] not in (period, NOT_A_TIME):
            self.retract(position)
        table[position] = period

    def changed_times(self) -> set[int]:
        """Return the times on the store's axis at which a shard or a table has been changed so far."""
        rows = {row for table in self._tables.values() for row in table.changed_rows()}
        return {slot.time for slot in self.touched} | {self.layout.time.time_at(row) for row in rows}

    def stage_shard(
        self: "GriddedEditor",
        slot: Slot,
        chunks: Iterable[bytes | None],
        precedences: Precedences,
        labels: ShardLabels,
    ) -> Staged:
        """Write a shard to the staging folder. It is published only if it is then given to `put_shard`."""
        return self.shard_format(slot.variable).write(self.transaction.new_key(), chunks, precedences, labels)

    def put_shard(self: "GriddedEditor", slot: Slot, staged: Staged | None) -> None:
        """Put a staged shard into a slot, or delete the slot's shard if None is given."""
        self.touched[slot] = staged
        if staged:
            self.transaction.move(Phase.DATA, self.key(slot), staged.key)
        else:
            self.transaction.delete(Phase.DATA, self.key(slot))
        if MANIFEST in self.arrays:
            self.table(MANIFEST)[self.layout.manifest_entry(slot)] = staged.trailer_crc if staged else 0

    def list_shard(self: "GriddedEditor", slot: Slot, trailer_crc: int) -> bool:
        """Make sure that the manifest lists a shard which is there already. Return True if it did not."""
        if MANIFEST not in self.arrays:
            return False
        entry = self.layout.manifest_entry(slot)
        if self.table(MANIFEST)[entry] == trailer_crc:
            return False
        self.table(MANIFEST)[entry] = trailer_crc
        return True

    def current_key(self: "GriddedEditor", slot: Slot) -> str:
        """Return where to read a slot's shard, which is in staging if this transaction has put one in."""
        staged = self.touched.get(slot)
        return staged.key if staged else self.key(slot)

    def any_trailer(self: "GriddedEditor", slot: Slot) -> Trailer | None:
        """Return the trailer of whatever shard a slot has, listed or not.

        If the manifest has been lost, a delivery must not overwrite the other fields in the shard.
        """
        return (
            None
            if self._is_deleted(slot)
            else self.shard_format(slot.variable).trailer(self.current_key(slot))
        )

    def whole(self: "GriddedEditor", slot: Slot) -> Shard | None:
        """Read and check whatever shard a slot has, listed or not."""
        return (
            None if self._is_deleted(slot) else self.shard_format(slot.variable).whole(self.current_key(slot))
        )

    def trailer_crc(self: "GriddedEditor", slot: Slot) -> int:
        """Return the trailer CRC of whatever shard a slot has, or 0 if it has none."""
        shard = self.touched[slot] if slot in self.touched else self.any_trailer(slot)
        return shard.trailer_crc if shard else 0

    def with_shards(self: "GriddedEditor", slots: Iterable[Slot], pool: Executor) -> list[Slot]:
        """Return those of the slots that have a shard. Without a manifest, each has to be opened."""
        expected = [slot for slot in slots if self.expects(slot)]
        if MANIFEST in self.arrays:
            return expected
        return list(compress(expected, run_all(pool, self.trailer_crc, expected)))

    def _is_deleted(self, slot: Slot) -> bool:
        return slot in self.touched and self.touched[slot] is None

    def _changed_files(self) -> Iterator[FileChange]:
        """Yield every file that changes, apart from the shards."""
        retracted = dict(self._retracted.take_changes())
        # A retracted chunk must be put back afterwards, even if `present` ends up as it was.
        presence = {key: self.storage.read(key) or b"" for key in retracted}
        for name, table in self._tables.items():
            if name.partition("/")[0] == PRESENT:
                presence |= table.take_changes()
        for key, content in retracted.items():
            yield Phase.RETRACT, key, content
        for key, content in presence.items():
            yield self.presence_phase, key, content
        for table in self._tables.values():
            for key, content in table.take_changes():
                yield Phase.DATA, key, content
        for key, content in self.history.changes():
            yield Phase.DATA, key, content
        if self.layout != self._stored:
            for phase, key, content in describing_files(self._stored, self.layout):
                yield phase, f"{self.folder}/{key}", content


AnyEditor = Editor[Layout]
GriddedEditor = Editor[GriddedLayout]
