"""What mending works on, and what it finds."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jma_ingest.stores.layout.base import Layout, Slot
from jma_ingest.stores.reading.consistent import Span


class Fault(NamedTuple):
    key: str
    """The file, within the folder of stores."""
    cause: str
    unmended: bool = False


class Loss(NamedTuple):
    """Data that only a delivery can bring back."""

    folder: str
    slot: Slot
    trailer_crc: int = 0
    """That of the lost shard, if it is known."""
    members: NDArray[np.bool_] | None = None
    """In the place of a variable: those that were `present`, with no shard to show for it."""


Reporter = Callable[[Fault | Loss], None]


class Stretch(NamedTuple):
    """Some times of one store, mended under one lock."""

    span: Span
    listed: list[Slot]
    """The shards that were there before the lock was taken."""
    suspects: set[Slot]
    """Those that seemed damaged then, and are read whole again."""
    pool: Executor
    report: Reporter

    def rows(self, layout: Layout) -> range:
        return layout.time.positions(max(self.span[0], layout.pruned_before or self.span[0]), self.span[1])
