"""An update is what one file has for one store.

It places its data by labels, such as times and leads. They are turned into indices only once the store is
locked, because until then another writer may move an axis.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jma_ingest.stores.layout.base import Layout, Slot
from jma_ingest.zarr_io.shard import Precedences, ShardLabels, Staged
from jma_kernels.types import Floats


class ShardUpdate(NamedTuple):
    """This describes the shard that a file has for one slot."""

    slot: Slot
    precedences: Precedences
    """This has the file's precedence for each level and member that it brings, and 0 for the others."""
    labels: ShardLabels

    def with_precedence(self, precedence: int) -> "ShardUpdate":
        """Return the same fields under another precedence."""
        return self._replace(precedences=np.where(self.precedences > 0, precedence, 0))


class RowUpdate(NamedTuple):
    """This is one row of guidance for one variable."""

    variable: str
    time: int
    lead: int
    position: tuple[int, ...]
    """These are the row's indices along the variable's fixed dimensions, of which the last is the region."""
    values: Floats
    precedence: int

    @property
    def slot(self) -> Slot:
        return Slot(self.variable, self.time, self.lead)


class Ranking(NamedTuple):
    """This says how a delivery ranks against others for the same fields."""

    precedence: int
    date: int
    """This is the modification time that the file gives, from which the precedence was worked out."""
    may_vary: bool = False
    """This is True if another reading of the file could work out another precedence."""


@dataclass
class Update:
    """An update has shards if its store has a grid, and rows if it is a store of guidance."""

    store: str
    layout: Layout
    """This is the layout that the store would have if this file were the first and only one."""
    shards: list[ShardUpdate] = field(default_factory=list)
    rows: list[RowUpdate] = field(default_factory=list)
    staged: dict[Slot, Staged] = field(default_factory=dict)
    step_starts: dict[Slot, int] = field(default_factory=dict)
    """Steps of rain that follow from the file's totals are staged too. This has each one's first lead."""
    digest: str = ""
    """This is a digest of the name and content of the GRIB or CSV file."""
    ranking: Ranking = Ranking(0, 0)  # noqa: RUF009
    ledger_id: int = 0
    """This is the id of the ledger that records the file."""
    earlier_precedence: int = 0
    """If the file has been rewritten in place, this is the precedence of its earlier content, or else 0.

    That content loses even if its precedence is higher, because `scp -p` sets the time back when it is done.
    """

    @property
    def identity(self) -> str:
        """Return the text by which a store's history knows the file, wherever it is moved or copied to."""
        return f"{self.digest} {self.ranking.date}"

    def times_and_leads(self) -> set[tuple[int, int | None]]:
        """Return each pair of a time and a lead for which the update has data. A frame's lead is None."""
        shards = {(shard.slot.time, shard.slot.lead) for shard in self.shards}
        return shards | {(row.time, row.lead) for row in self.rows}
