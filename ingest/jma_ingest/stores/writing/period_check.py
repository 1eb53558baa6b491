"""Refuse a field whose period has another length than the values that it would replace or continue.

The planner sees only a store's layout, and tells most such quantities apart by that. This check reads the
table of periods, and so catches the rest before a total over 24 hours can replace one over 3.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from jma_config.values import format_hours
from jma_ingest.backends import Storage
from jma_ingest.errors import DamageError, MisfitError
from jma_ingest.stores.layout.arrays import period_table
from jma_ingest.stores.layout.base import FIRST_PERIODS, Layout, Layouts, Slot
from jma_ingest.stores.layout.by_run import leads_of
from jma_ingest.stores.layout.periods import Period, intruding_lengths, periods_in, summary_of
from jma_ingest.stores.names import product_of
from jma_ingest.stores.reading.reader import StoreReader
from jma_ingest.stores.writing.update import Update
from jma_ingest.zarr_io.metadata import folder_of

_RUNS_LOOKED_BACK = 256


class PeriodCheck:
    """One check serves one commit, and remembers the periods of the documents that have passed it."""

    def __init__(self, storage: Storage, stored: Layouts) -> None:
        self._storage = storage
        self._stored = stored
        self._readers: dict[str, StoreReader[Layout]] = {}
        self._passed: dict[tuple[str, Slot], int] = {}

    def with_stored_periods(self, update: Update) -> Update:
        """Return an update whose notes of periods also cover what its variables hold already.

        A variable from an earlier release has no such note, and gains the update's. Raise MisfitError if the
        update's periods are rivals of those that it holds.
        """
        layout = self._stored[update.store]
        if layout is None:
            return update
        variables = dict(update.layout.variables)
        for name in variables.keys() & layout.variables.keys():
            attributes = variables[name].attributes
            if FIRST_PERIODS in attributes and FIRST_PERIODS not in layout.variables[name].attributes:
                held = self._recent_periods(update.store, layout, name)
                offered = periods_in(attributes[FIRST_PERIODS])
                if intruders := intruding_lengths(held, offered):
                    raise self._misfit(update.store, name, *intruders.popitem())
                noted = attributes | {FIRST_PERIODS: summary_of(held | offered)}
                variables[name] = variables[name].model_copy(update={"attributes": noted})
        if variables == update.layout.variables:
            return update
        return replace(update, layout=replace(update.layout, variables=variables))

    def check(self, updates: Sequence[Update]) -> None:
        """Raise MisfitError if one document's updates have another period for a slot than its store has."""
        lengths = {}
        for update in updates:
            for shard in update.shards:
                length = shard.labels.period
                if length and update.layout.variables[shard.slot.variable].has_period:
                    slot = shard.slot._replace(shard_number=0)  # All the levels share one period.
                    held = self._passed.get((update.store, slot)) or self._stored_length(update.store, slot)
                    if held and held != length:
                        raise self._misfit(update.store, slot.variable, length, held)
                    lengths[update.store, slot] = length
        self._passed |= lengths

    def _recent_periods(self, store: str, layout: Layout, variable: str) -> set[Period]:
        """Return the periods that a variable has in the store's newest runs."""
        periods = set()
        for position in range(layout.time.length)[-_RUNS_LOOKED_BACK:]:
            for lead in leads_of(layout):
                if length := self._stored_length(store, Slot(variable, layout.time.time_at(position), lead)):
                    periods.add(Period(length, lead))
        return periods

    def _stored_length(self, store: str, slot: Slot) -> int | None:
        """Return the length of the period that a store has in a slot, or None if it has none."""
        layout = self._stored[store]
        if not (layout and layout.has_place_for(slot) and layout.variables[slot.variable].has_period):
            return None
        if store not in self._readers:
            self._readers[store] = StoreReader(self._storage, folder_of(store), layout)
        table = self._readers[store].table(period_table(slot.variable))
        with suppress(DamageError):  # The writer reports damage, together with its remedy.
            return max(int(table[layout.position(slot.time, slot.lead)]), 0) or None
        return None

    def _misfit(self, store: str, variable: str, length: int, held: int) -> MisfitError:
        """Return the error for a period of this length, where the store has one of the length `held`."""
        offered_name, held_name = (f'"{variable}_{format_hours(each)}"' for each in (length, held))
        setting = f"products.{product_of(store)}.variables"
        remedy = f"add {offered_name} to {setting}"
        layout = self._stored[store]
        stored = layout.variables.get(variable) if layout else None
        note = stored.attributes.get(FIRST_PERIODS) if stored else None
        if any(period.length == length for period in periods_in(note)):
            # The variable's own length is the one that is refused, so the other has got into it by mistake.
            remedy = (
                f"add {offered_name} and {held_name} to {setting}, and load the deliveries into new stores"
            )
        return MisfitError(
            f"{variable} covers {format_hours(length)} here, but {format_hours(held)} in {store}; "
            f"to store both, {remedy}"
        )
