"""Whether the stores take a file's updates, and the layouts that they then need."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from jma_config.values import format_duration
from jma_ingest import limits, times
from jma_ingest.errors import HeldError
from jma_ingest.stores.layout.base import Layout, latest_of, product_of
from jma_ingest.stores.writing.editor import Editor, Transaction
from jma_ingest.stores.writing.growth import grown, latest_layout, with_headroom
from jma_ingest.stores.writing.rebuild import rebuild
from jma_ingest.stores.writing.update import Update

Layouts = dict[str, Layout | None]


@dataclass(frozen=True)
class Holds:
    """Which files wait for `extend`."""

    moves: bool = False
    """Those that would move a store's indices."""
    built_in: frozenset[str] = frozenset()
    """Those of these products that are older than any that JMA has sent."""
    released: frozenset[str] = frozenset()
    """But none of these products, which are being extended."""

    def check(self, store: str, stored: Layout | None, layout: Layout, earliest: int) -> None:
        if (product := product_of(store)) in self.released:
            return
        has_room = layout.kind == "latest" or (stored is not None and earliest >= stored.time.start)
        if product in self.built_in and earliest < limits.EARLIEST_TIME and not has_room:
            raise HeldError(
                f"{times.iso(earliest)} is older than any file of {product}; if that date is wrong, remove "
                f"the file, or else run `jma-ingest extend {product}`"
            )
        if self.moves and stored and layout.moves_indices_of(stored):
            raise HeldError(
                f"{_what_moves(store, stored, layout)}; run `jma-ingest extend` to move its indices"
            )


def without_pruned(updates: Sequence[Update], stored: Layouts) -> list[Update]:
    kept = []
    for update in updates:
        if (layout := stored[update.store]) and layout.pruned_before is not None:
            shards = [shard for shard in update.shards if not layout.is_pruned(shard.slot.time)]
            update = replace(
                update, shards=shards, rows=[row for row in update.rows if not layout.is_pruned(row.time)]
            )
        if update.shards or update.rows:
            kept.append(update)
    return kept


def admit(updates: Sequence[Update], stored: Layouts, current: Layouts, holds: Holds) -> dict[str, Layout]:
    """The layouts that one file's updates need, given those of the files before it."""
    layouts: dict[str, Layout] = {}
    for update in updates:
        needed = {update.store: (runs := grown(current[update.store], update))}
        if runs.has_latest:
            latest = latest_of(update.store)
            needed[latest] = latest_layout(current[latest], runs, update.slots())
        earliest = min(time for time, _ in update.slots())
        for store, layout in needed.items():
            holds.check(store, stored[store], layout, earliest)
        layouts |= needed
    return layouts


def make_room(transaction: Transaction, store: str, stored: Layout | None, layout: Layout) -> Editor:
    if stored is None or layout.moves_indices_of(stored):
        layout = with_headroom(stored, layout) if stored else layout
        rebuild(transaction.workspace, store, stored, layout)
        stored = layout
    return transaction.edit(store, stored, layout)


def _what_moves(name: str, before: Layout, layout: Layout) -> str:
    if layout.time.start < before.time.start:
        return f"{times.iso(layout.time.start)} is before {name} starts, at {times.iso(before.time.start)}"
    if added := set(layout.leads) - set(before.leads):
        return f"{name} has no lead of {format_duration(min(added))}"
    return f"{name} has no room between its times"
