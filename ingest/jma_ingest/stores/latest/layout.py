"""A `_latest` view has one frame for each valid time, and a table of the runs that they come from."""

from dataclasses import dataclass
from typing import ClassVar

from jma_ingest.stores.layout.arrays import EPOCH, ArrayBuilder
from jma_ingest.stores.layout.base import Labels, Slot
from jma_ingest.stores.layout.gridded import FramesLayout
from jma_ingest.zarr_io.array import NOT_A_TIME, Array, Attributes
from jma_ingest.zarr_io.shard import ShardLabels

SOURCE_RUN = "source_run"
"""The table of this name says which run supplies each variable at each valid time."""


@dataclass(frozen=True, kw_only=True)
class LatestLayout(FramesLayout):
    """Each variable has the dimension `valid_time` in the place of its run's `init_time` and `lead_time`.

    The view's shards are links to those of the store of runs, so they take no space of their own.
    """

    is_main_store: ClassVar[bool] = False
    manifest_chunk: ClassVar[tuple[int, ...]] = (1024, 16)

    @property
    def kind(self) -> str:
        return "latest"

    @property
    def time_dimensions(self) -> tuple[str, ...]:
        return ("valid_time",)

    def source_run_entry(self, slot: Slot) -> tuple[int, int]:
        """Return the index at which `source_run` has the run that supplies a slot."""
        return self.time.position(slot.time), self.elements.index(slot.variable)

    def is_shard_of(self, slot: Slot, labels: ShardLabels) -> bool:
        """Compare valid times, because a linked shard is labelled with its run and lead."""
        return labels.time + (labels.lead or 0) == slot.time

    def is_derived(self, variable: str) -> bool:
        return True

    def claim_tables(self) -> list[str]:
        tables = super().claim_tables()
        return [SOURCE_RUN, *tables] if self.elements else tables

    def _own_labels(self) -> Labels:
        return {**super()._own_labels(), "element": self.elements}

    def _element_tables(self, builder: ArrayBuilder) -> list[Array]:
        if not self.elements:
            return []
        attributes: Attributes = {"long_name": "The run that supplies the variable", **EPOCH}
        return [builder.table(SOURCE_RUN, ("valid_time", "element"), "int64", NOT_A_TIME, attributes)]
