"""What one file has for one store, by label. Indices are resolved only under the lock."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jma_ingest.stores.layout.base import Layout, Slot
from jma_ingest.zarr_io.shard import Precedences, ShardLabels, Staged
from jma_kernels.types import Floats


class ShardUpdate(NamedTuple):
    slot: Slot
    precedences: Precedences
    labels: ShardLabels

    def with_precedence(self, precedence: int) -> "ShardUpdate":
        """Return the same fields under another stamp."""
        return self._replace(precedences=np.where(self.precedences > 0, precedence, 0))


class RowUpdate(NamedTuple):
    """One row of guidance for one variable."""

    variable: str
    time: int
    lead: int
    position: tuple[int, ...]
    """Along the variable's fixed dimensions; the last is the region."""
    values: Floats
    precedence: int

    @property
    def slot(self) -> Slot:
        return Slot(self.variable, self.time, self.lead)


class Ranking(NamedTuple):
    """How a delivery ranks against others for the same fields."""

    precedence: int
    date: int
    """The modification time that the file gives, from which the stamp was worked out."""
    may_vary: bool = False
    """Whether another reading of the file could work out another stamp."""


@dataclass
class Update:
    store: str
    layout: Layout
    """The store as it would be if this file were the first and only one."""
    shards: list[ShardUpdate] = field(default_factory=list)
    rows: list[RowUpdate] = field(default_factory=list)
    staged: dict[Slot, Staged] = field(default_factory=dict)
    step_starts: dict[Slot, int] = field(default_factory=dict)
    """Of the steps of rain that are staged too, though they are derived and not delivered."""
    document: str = ""
    """A digest of the name and content of the GRIB or CSV file."""
    ranking: Ranking = Ranking(0, 0)  # noqa: RUF009
    ledger: int = 0
    """The id of the ledger that records the file."""
    replaces: int = 0
    """The stamp of an earlier state of the same file. It loses: `scp -p` sets the time back when done."""

    @property
    def identity(self) -> str:
        """What a store's history knows the file by, wherever it has been moved or copied to."""
        return f"{self.document} {self.ranking.date}"

    def slots(self) -> set[tuple[int, int | None]]:
        """(time, lead)"""
        shards = {(shard.slot.time, shard.slot.lead) for shard in self.shards}
        return shards | {(row.time, row.lead) for row in self.rows}
