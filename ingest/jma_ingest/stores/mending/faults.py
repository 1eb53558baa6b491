"""Mending works on stretches of a store, and finds faults and losses in them."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jma_ingest.stores.layout.base import Layout, Slot
from jma_ingest.stores.reading.consistent import Span


class Fault(NamedTuple):
    """A fault is something wrong with a file. Mending puts it right, unless it is marked `unmended`."""

    key: str
    """The key is the file's path within the folder of stores."""
    cause: str
    unmended: bool = False


class Loss(NamedTuple):
    """A loss is data that only a delivery can bring back."""

    folder: str
    slot: Slot
    trailer_crc: int = 0
    """The lost shard had this trailer CRC. It is 0 if that is not known."""
    members: NDArray[np.bool_] | None = None
    """If given, these ensemble members were `present` with no shard, and the slot names no real variable."""


Reporter = Callable[[Fault | Loss], None]


class Stretch(NamedTuple):
    """A stretch is a span of one store's times that is mended under one lock."""

    span: Span
    listed: list[Slot]
    """These slots had shards before the lock was taken."""
    suspects: set[Slot]
    """These shards seemed damaged before the lock was taken, and are read whole again."""
    pool: Executor
    report: Reporter

    def rows(self, layout: Layout) -> range:
        """Return the stretch's positions on the time axis, without those that have been pruned."""
        first, last = self.span
        if layout.pruned_before:
            first = max(first, layout.pruned_before)
        return layout.time.positions(first, last)
