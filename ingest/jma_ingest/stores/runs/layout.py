"""A store of runs lays its grids along two axes of time, `init_time` and `lead_time`."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

from jma_ingest.stores.layout.arrays import LEAD_CHUNK, ArrayBuilder
from jma_ingest.stores.layout.base import RAIN, TOTAL, Labels, Slot
from jma_ingest.stores.layout.by_run import LayoutByRun
from jma_ingest.stores.layout.gridded import GriddedLayout
from jma_ingest.zarr_io.array import Array, Attributes

DELIVERED = "delivered"
"""Where JMA sends a file for each variable and level, this table says which of a run's files have come."""


@dataclass(frozen=True, kw_only=True)
class RunsLayout(LayoutByRun, GriddedLayout):
    """Each variable has the dimensions `init_time` and `lead_time`, any members and levels, and the grid."""

    rain_steps: tuple[int, ...] = ()
    """If rain is derived from a running total, no step of it spans one of these leads from the catalog."""
    has_latest: bool = False

    manifest_chunk: ClassVar[tuple[int, ...]] = (4, LEAD_CHUNK, 16)

    @property
    def kind(self) -> str:
        return "forecast"

    @property
    def derives_rain(self) -> bool:
        """Say whether the rain of each step is worked out from totals since the start of the run."""
        return TOTAL in self.variables and RAIN in self.variables and bool(self.rain_steps)

    def is_derived(self, variable: str) -> bool:
        return variable == RAIN and self.derives_rain

    def joined_with(self, other: Self) -> Self:
        joined = super().joined_with(other)
        return replace(joined, rain_steps=other.rain_steps) if other.rain_steps else joined

    def _slot_of_indices(self, variable: str, indices: list[int]) -> Slot | None:
        lead_index = indices[1]
        return super()._slot_of_indices(variable, indices) if lead_index < len(self.leads) else None

    def _own_labels(self) -> Labels:
        labels = super()._own_labels()
        if self.geometry.shard_per_level:
            labels["element"] = self.elements
        return labels

    def _element_tables(self, builder: ArrayBuilder) -> list[Array]:
        if not builder.existing("element"):
            return []
        dimensions = ("init_time", "element", *builder.existing("level"))
        attributes: Attributes = {"long_name": "The variable's file has been delivered"}
        return [builder.table(DELIVERED, dimensions, "bool", False, attributes)]
