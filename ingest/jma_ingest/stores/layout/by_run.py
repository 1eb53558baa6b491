"""The layouts of forecasts share their axes of run and lead, with or without a grid."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from jma_ingest.stores.layout.arrays import ArrayBuilder, padded_chunk
from jma_ingest.stores.layout.base import Labels, Layout, Slot
from jma_ingest.zarr_io.array import Array

PROGRESS = "present/progress"
"""This hidden table says of each run whether it is awaited, given up or complete."""

_RUNS_PER_VALID_TIME_CHUNK = 128
_RUNS_PER_PROGRESS_CHUNK = 16384


@dataclass(frozen=True, kw_only=True)
class LayoutByRun(Layout):
    """A forecast's data lies along two axes of time: the start of the run, and the lead."""

    leads: tuple[int, ...] = ()
    """The leads are in seconds, and in rising order."""

    rows_per_chunk: ClassVar[int] = 16

    @property
    def time_dimensions(self) -> tuple[str, ...]:
        return "init_time", "lead_time"

    def has_place_for(self, slot: Slot) -> bool:
        return super().has_place_for(slot) and (slot.lead is None or slot.lead in self.leads)

    def position(self, time: int, lead: int | None = None) -> tuple[int, ...]:
        run = self.time.position(time)
        return (run,) if lead is None else (run, self.leads.index(lead))

    def slot_at(self, variable: str, position: Sequence[int]) -> Slot:
        return Slot(variable, self.time.time_at(position[0]), self.leads[position[1]])

    def arrays(self) -> dict[str, Array]:
        shape, chunks = (self.time.length,), (_RUNS_PER_PROGRESS_CHUNK,)
        progress = Array(
            PROGRESS, "table", ("init_time",), shape, chunks, "uint8", 0, hidden=True, checksummed=True
        )
        return super().arrays() | {PROGRESS: progress}

    def coordinate_chunk(self, array: Array, chunk: Sequence[int]) -> NDArray[Any]:
        values = super().coordinate_chunk(array, chunk)
        if array.name != "valid_time":
            return values
        # So far the values are the starts of the chunk's runs. Each of its leads is added to each of them.
        leads = padded_chunk(self.leads, chunk[1], array.chunks[1], 0)
        return np.asarray(values[:, None] + leads)

    def _own_labels(self) -> Labels:
        return {"lead_time": self.leads, **super()._own_labels()}

    def _coordinate_arrays(self, builder: ArrayBuilder) -> Iterator[Array]:
        yield from super()._coordinate_arrays(builder)
        yield builder.coordinate("valid_time", self.time_dimensions, init_time=_RUNS_PER_VALID_TIME_CHUNK)

    def joined_with(self, other: Self) -> Self:
        return replace(super().joined_with(other), leads=tuple(sorted({*self.leads, *other.leads})))

    def moves_indices_of(self, stored: Layout) -> bool:
        old_leads = leads_of(stored)
        return super().moves_indices_of(stored) or self.leads[: len(old_leads)] != old_leads

    def new_indices(self, stored: Self) -> dict[str, NDArray[Any]]:
        return super().new_indices(stored) | {"lead_time": np.searchsorted(self.leads, stored.leads)}


def leads_of(layout: Layout) -> tuple[int, ...]:
    """Return the lead times of a store of any kind. One with a single axis of time has none."""
    return layout.leads if isinstance(layout, LayoutByRun) else ()
