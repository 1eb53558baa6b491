"""Refuse a field whose period has another length than the values that it would replace or continue.

The planner sees only a store's layout, and tells most such quantities apart by that. This check reads the
table of periods, and so catches the rest before a total over 24 hours can replace one over 3.
"""

from collections.abc import Sequence
from contextlib import suppress

from jma_config.values import format_hours
from jma_ingest.backends import Storage
from jma_ingest.errors import DamageError, MisfitError
from jma_ingest.stores.layout.arrays import period_table
from jma_ingest.stores.layout.base import FIRST_PERIODS, Layout, Layouts, Slot
from jma_ingest.stores.names import product_of
from jma_ingest.stores.reading.reader import StoreReader
from jma_ingest.stores.writing.update import Update
from jma_ingest.zarr_io.metadata import folder_of

_TIMES_LOOKED_BACK = 256


class PeriodCheck:
    """One check serves one commit, and remembers the periods of the documents that have passed it."""

    def __init__(self, storage: Storage, stored: Layouts) -> None:
        self._storage = storage
        self._stored = stored
        self._readers: dict[str, StoreReader[Layout]] = {}
        self._passed: dict[tuple[str, Slot], int] = {}

    def check(self, updates: Sequence[Update]) -> None:
        """Raise MisfitError if a period of one document's updates is not the one that its store has."""
        periods = {}
        for update in updates:
            for shard in update.shards:
                length = shard.labels.period
                if length and update.layout.variables[shard.slot.variable].has_period:
                    slot = shard.slot._replace(shard_number=0)  # All the levels share one period.
                    held = self._passed.get((update.store, slot)) or self._stored_length(update, slot)
                    if held not in (length, None):
                        raise _misfit(update.store, slot.variable, length, held or 0)
                    periods[update.store, slot] = length
        self._passed |= periods

    def _stored_length(self, update: Update, slot: Slot) -> int | None:
        """Return the length of the period that the store has in a slot, or None if it has none.

        A variable from an earlier release is about to note this update's periods as its own. So for such a
        variable, the newest time that has a period at the slot's lead counts too.
        """
        layout = self._stored[update.store]
        variable = layout.variables.get(slot.variable) if layout else None
        if not (layout and variable and variable.has_period):
            return None
        times = [slot.time]
        if FIRST_PERIODS in update.layout.variables[slot.variable].attributes.keys() - variable.attributes:
            newest_first = reversed(range(layout.time.length)[-_TIMES_LOOKED_BACK:])
            times += [layout.time.time_at(position) for position in newest_first]
        if update.store not in self._readers:
            self._readers[update.store] = StoreReader(self._storage, folder_of(update.store), layout)
        table = self._readers[update.store].table(period_table(slot.variable))
        with suppress(DamageError):  # The writer reports damage, together with its remedy.
            for time in times:
                if layout.has_place_for(slot._replace(time=time)):
                    length = int(table[layout.position(time, slot.lead)])
                    if length > 0:
                        return length
        return None


def _misfit(store: str, variable: str, length: int, held: int) -> MisfitError:
    return MisfitError(
        f"{variable} covers {format_hours(length)} here, but {format_hours(held)} in {store}; to store both, "
        f'add "{variable}_{format_hours(length)}" to products.{product_of(store)}.variables'
    )
