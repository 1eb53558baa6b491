"""Decide whether the stores take a document's updates, and which layouts they then need."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from jma_config.values import format_duration
from jma_ingest import limits, times
from jma_ingest.errors import HeldError
from jma_ingest.stores.kinds import writer_for
from jma_ingest.stores.layout.base import Layout, Layouts
from jma_ingest.stores.layout.by_run import leads_of
from jma_ingest.stores.names import product_of
from jma_ingest.stores.writing.update import Update


@dataclass(frozen=True)
class Holds:
    """The holds say which files are held back until the `extend` command is run."""

    hold_moves: bool = False
    """If this is True, a file is held if it would move a store's indices."""
    built_in_products: frozenset[str] = frozenset()
    """A file of one of these products is held if it is older than any that JMA has sent."""
    released: frozenset[str] = frozenset()
    """No file of these products is held, because they are being extended."""

    def check_age(self, store: str, stored: Layout | None, earliest: int) -> None:
        """Raise HeldError if a time is implausibly old, and the store does not reach back to it already."""
        product = product_of(store)
        if product in self.released or product not in self.built_in_products:
            return
        has_room = stored is not None and earliest >= stored.time.start
        if earliest < limits.EARLIEST_TIME and not has_room:
            raise HeldError(
                f"{times.iso(earliest)} is older than any file of {product}; if that date is wrong, remove "
                f"the file, or else run `jma-ingest extend {product}`"
            )

    def check_move(self, store: str, stored: Layout | None, layout: Layout) -> None:
        """Raise HeldError if a new layout would move the store's indices, and that has to wait."""
        if product_of(store) in self.released:
            return
        if self.hold_moves and stored and layout.moves_indices_of(stored):
            raise HeldError(
                f"{_what_moves(store, stored, layout)}; run `jma-ingest extend` to move its indices"
            )


def without_pruned(updates: Sequence[Update], stored: Layouts) -> list[Update]:
    """Return the updates without the times that their stores have pruned. Drop any that is left empty."""
    kept = []
    for update in updates:
        layout = stored[update.store]
        if layout and layout.pruned_before is not None:
            shards = [shard for shard in update.shards if not layout.is_pruned(shard.slot.time)]
            rows = [row for row in update.rows if not layout.is_pruned(row.time)]
            update = replace(update, shards=shards, rows=rows)
        if update.shards or update.rows:
            kept.append(update)
    return kept


def admit(updates: Sequence[Update], stored: Layouts, current: Layouts, holds: Holds) -> dict[str, Layout]:
    """Return the layouts that one document's updates need, or raise DeliveryError if it cannot go in.

    `stored` has the layouts on disk. `current` has those that the commit's earlier documents need.
    """
    layouts: dict[str, Layout] = {}
    for update in updates:
        needed = writer_for(update.layout).layouts_needed(update, current)
        earliest = min(time for time, _ in update.times_and_leads())
        holds.check_age(update.store, stored[update.store], earliest)
        for store, layout in needed.items():
            holds.check_move(store, stored[store], layout)
        layouts |= needed
    return layouts


def _what_moves(name: str, before: Layout, layout: Layout) -> str:
    """Return, for a message, the reason why a new layout moves a store's indices."""
    if layout.time.start < before.time.start:
        return f"{times.iso(layout.time.start)} is before {name} starts, at {times.iso(before.time.start)}"
    if added := set(leads_of(layout)) - set(leads_of(before)):
        return f"{name} has no lead of {format_duration(min(added))}"
    return f"{name} has no room between its times"
