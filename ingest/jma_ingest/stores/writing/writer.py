"""A writer takes the deliveries of one commit into one store. Each kind that takes deliveries has its own."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field

import numpy as np

from jma_config.catalog import Product
from jma_ingest.commit.transaction import Transaction
from jma_ingest.stores.corrections.contest import Fields, ProtectedValues, Verdict
from jma_ingest.stores.layout.base import AnyLayout, Layout, Layouts, Slot
from jma_ingest.stores.writing.editor import AnyEditor, Editor
from jma_ingest.stores.writing.growth import grown
from jma_ingest.stores.writing.rebuild import make_room
from jma_ingest.stores.writing.receipt import Receipt
from jma_ingest.stores.writing.update import Update
from jma_ingest.zarr_io.shard import Precedences


@dataclass
class Merged:
    """A merge reports what became of the fields, or rows of guidance, that a document had for one store."""

    precedence: int
    """The document competed with this precedence."""
    changed: set[Slot] = field(default_factory=set)
    won: int = 0
    lost: int = 0
    replaced: int = 0
    """`replaced` counts the winners that took the place of other values."""
    withheld: int = 0
    """`withheld` counts the fields that would have taken the place of other values, but for a repair."""
    receipt: Receipt | None = None

    def count(self, offered: Precedences, verdict: Verdict, differing: Fields) -> None:
        """Add the verdict on one shard or row of guidance to the counts."""
        won = int(np.count_nonzero(verdict.wins))
        withheld = int(np.count_nonzero(verdict.withheld))
        self.won += won
        self.withheld += withheld
        self.lost += int(np.count_nonzero(offered)) - won - withheld
        self.replaced += int(np.count_nonzero(verdict.wins & differing))


@dataclass(frozen=True)
class OpenCommit:
    """The writers of one commit share its transaction and layouts, while its stores are locked."""

    transaction: Transaction
    stored: Layouts
    """The stores had these layouts before the commit."""
    needed: dict[str, Layout]
    """The commit's documents need these layouts."""
    pool: Executor
    protected: ProtectedValues | None
    """During a repair, these values must not be replaced."""
    products: Mapping[str, Product]
    """The products' entries say what a complete run has."""

    def layout(self, store: str, layout_type: type[AnyLayout]) -> AnyLayout:
        """Return the layout that a store needs, which the caller knows to be of this type."""
        layout = self.needed[store]
        assert isinstance(layout, layout_type)
        return layout

    def edit(self, store: str, layout: AnyLayout) -> Editor[AnyLayout]:
        """Return an editor of a store, which is first created or grown to this layout."""
        return make_room(self.transaction, store, self.stored[store], layout)

    def announce_news(self, editor: AnyEditor) -> None:
        """Have the commit announce what it adds to a store, and what it corrects there."""
        damaged = self.protected.damaged if self.protected else ()
        for event in editor.news.events(
            mended={slot.time for store, slot in damaged if store == editor.store}
        ):
            self.transaction.announce(event)


class Writer(ABC):
    """A commit makes a writer for each store, gives it each document's update in turn, and calls `finish`."""

    editors: list[AnyEditor]
    """The editors change the store, and any other that is derived from it in the same commit."""

    @staticmethod
    def layouts_needed(update: Update, current: Layouts) -> dict[str, Layout]:
        """Return the new layout of each store that an update changes, or raise DeliveryError."""
        return {update.store: grown(current[update.store], update)}

    @abstractmethod
    def __init__(self, commit: OpenCommit, store: str) -> None: ...

    @abstractmethod
    def merge(self, update: Update) -> Merged:
        """Put in those fields of an update that win against what the store has."""

    @abstractmethod
    def finish(self) -> None:
        """Bring up to date whatever is derived from the merged data, and announce the news."""
