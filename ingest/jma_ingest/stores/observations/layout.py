"""A store of observations lays its frames along a single axis, `time`."""

from dataclasses import dataclass
from typing import ClassVar

from jma_ingest.stores.layout.gridded import FramesLayout


@dataclass(frozen=True, kw_only=True)
class ObservationsLayout(FramesLayout):
    """Each variable has the dimensions `time`, `level` if it is on levels, `latitude` and `longitude`."""

    manifest_chunk: ClassVar[tuple[int, ...]] = (1024, 2)

    @property
    def kind(self) -> str:
        return "observation"

    @property
    def time_dimensions(self) -> tuple[str, ...]:
        return ("time",)
