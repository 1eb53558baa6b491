"""An update is what one document, that is, one GRIB or CSV file, has for one store.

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
    """A shard update describes the shard that a document has for one slot."""

    slot: Slot
    precedences: Precedences
    """Each level and member that the document brings has its precedence, and the others have 0."""
    labels: ShardLabels

    def with_precedence(self, precedence: int) -> "ShardUpdate":
        """Return the same fields under another precedence."""
        return self._replace(precedences=np.where(self.precedences > 0, precedence, 0))


class RowUpdate(NamedTuple):
    """A row of guidance has one variable's values for one run, lead and region."""

    variable: str
    time: int
    lead: int
    position: tuple[int, ...]
    """The position has the indices along the variable's fixed dimensions, of which the last is the region."""
    values: Floats
    precedence: int

    @property
    def slot(self) -> Slot:
        return Slot(self.variable, self.time, self.lead)


class Ranking(NamedTuple):
    """A ranking says how a delivery stands against others for the same fields."""

    precedence: int
    date: int
    """The precedence was worked out from this modification time, which the file gives."""
    may_vary: bool = False
    """The precedence may vary if another reading of the file could work out a different one."""


@dataclass
class Update:
    """An update has shards if its store has a grid, and rows of guidance if it has none."""

    store: str
    layout: Layout
    """The store would have this layout if the document were its first and only one."""
    shards: list[ShardUpdate] = field(default_factory=list)
    rows: list[RowUpdate] = field(default_factory=list)
    staged: dict[Slot, Staged] = field(default_factory=dict)
    step_starts: dict[Slot, int] = field(default_factory=dict)
    """Steps of rain between the document's totals are staged too. Each maps to the lead of its start."""
    digest: str = ""
    """The digest covers the document's name, its size and the start of its content."""
    ranking: Ranking = Ranking(0, 0)  # noqa: RUF009
    ledger_id: int = 0
    """The delivery is recorded in the ledger with this id."""
    earlier_precedence: int = 0
    """If the file has been rewritten in place, this is the precedence of its earlier content, or else 0.

    That content loses even if its precedence is higher, because `scp -p` sets the time back when it is done.
    """

    @property
    def identity(self) -> str:
        """Return the text by which a store's history knows the document, wherever it is moved or copied."""
        return f"{self.digest} {self.ranking.date}"

    def times_and_leads(self) -> set[tuple[int, int | None]]:
        """Return each pair of a time and a lead for which the update has data. A frame's lead is None."""
        shards = {(shard.slot.time, shard.slot.lead) for shard in self.shards}
        return shards | {(row.time, row.lead) for row in self.rows}
