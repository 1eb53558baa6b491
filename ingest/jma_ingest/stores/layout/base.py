"""The description of one store, from which all of its Zarr metadata follows."""

import math
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jma_config.catalog import GridSpec
from jma_config.values import Model
from jma_ingest import grids
from jma_ingest.backends import Storage
from jma_ingest.errors import StoreError
from jma_ingest.grids import Earth, Window
from jma_ingest.stores.layout.axis import TimeAxis

FORMAT_VERSION = 2
"""That of new stores. A store keeps the version that it was created with."""
TOTAL, RAIN = "total_precipitation", "precipitation"

Attributes = dict[str, str | int | float | list[int]]


class Slot(NamedTuple):
    """A shard, by its labels."""

    variable: str
    time: int
    lead: int | None = None
    shard_number: int = 0
    """Which of its time's shards: by level, where each has its own; in a series, by level, row and column."""


class Geometry(Model):
    """What is fixed when a store is created, and all that is needed to encode its shards."""

    grid: GridSpec
    """The product's whole grid, of which the store keeps `window`."""
    window: Window
    all_members: tuple[int, ...]
    members: tuple[int, ...]
    levels: tuple[float, ...]
    shard_per_level: bool
    tile: tuple[int, int]
    codec: Literal["zstd", "blosc"]
    version: int = 1

    @property
    def depth(self) -> int:
        """Members per chunk. A model without members counts as one."""
        return len(self.members) or 1

    @property
    def tiles(self) -> tuple[int, int]:
        return math.ceil(self.window.rows / self.tile[0]), math.ceil(self.window.columns / self.tile[1])

    @property
    def latitudes(self) -> NDArray[np.float64]:
        return grids.latitudes(self.grid)[self.window.top :][: self.window.rows]

    @property
    def longitudes(self) -> NDArray[np.float64]:
        return grids.longitudes(self.grid)[self.window.left :][: self.window.columns]

    def layers(self, variable: "Variable") -> int:
        """Levels per shard."""
        return len(self.levels) if variable.on_levels and not self.shard_per_level else 1

    def shards_per_time(self, variable: "Variable") -> int:
        """Shards per time."""
        return len(self.levels) if variable.on_levels and self.shard_per_level else 1


class Variable(Model):
    attributes: Attributes
    on_levels: bool = False
    has_period: bool = False
    """Whether `<name>_period` gives the length of each value's interval."""
    dimensions: tuple[str, ...] = ()
    """Of a guidance variable, after `lead_time`."""


class BlockShape(Model):
    """How a series store is cut up. Each of its shards is one level over one block of time."""

    source: str
    """The id of the store that it is made from."""
    steps: int
    chunk: tuple[int, int]
    shard: tuple[int, int]

    @property
    def chunk_counts(self) -> tuple[int, int]:
        return self.shard[0] // self.chunk[0], self.shard[1] // self.chunk[1]


class Layout(Model):
    id: str
    """Tells a store from one that was deleted and made again."""
    kind: Literal["observation", "forecast", "latest", "guidance"]
    title: str
    time: TimeAxis
    leads: tuple[int, ...] = ()
    rain_steps: tuple[int, ...] = ()
    """The catalog's leads, where `precipitation` is derived from a running total. No step spans one."""
    geometry: Geometry | None = None
    earth: Earth | None = None
    variables: dict[str, Variable] = {}  # noqa: RUF012
    elements: tuple[str, ...] = ()
    labels: dict[str, tuple[int, ...] | tuple[str, ...]] = {}  # noqa: RUF012
    """Fixed coordinates beyond the geometry's: sites, status words, guidance regions."""
    status: tuple[str, ...] = ()
    """The arrays of radar status."""
    chosen_variables: tuple[str, ...] | None = None
    has_latest: bool = False
    synthetic: bool = False
    pruned_before: int | None = None
    version: int = 1
    series: BlockShape | None = None

    @property
    def block_shape(self) -> BlockShape:
        assert self.series
        return self.series

    @property
    def blocks(self) -> TimeAxis:
        """Of a series store, their starts."""
        steps = self.block_shape.steps
        return TimeAxis(self.time.start, self.time.step * steps, self.time.length // steps)

    @property
    def shard_counts(self) -> tuple[int, int]:
        """Of a series store, down and across its grid."""
        window, shard = self.gridded.window, self.block_shape.shard
        return math.ceil(window.rows / shard[0]), math.ceil(window.columns / shard[1])

    def parts(self, variable: Variable) -> int:
        """Of a series store, the shards of one block."""
        return math.prod(self.shard_counts) * (len(self.gridded.levels) if variable.on_levels else 1)

    @property
    def derives_rain(self) -> bool:
        return TOTAL in self.variables and RAIN in self.variables and bool(self.rain_steps)

    @property
    def has_runs(self) -> bool:
        return self.kind in ("forecast", "guidance")

    @property
    def time_dimensions(self) -> tuple[str, ...]:
        if self.has_runs:
            return "init_time", "lead_time"
        return ("time",) if self.kind == "observation" else ("valid_time",)

    @property
    def gridded(self) -> Geometry:
        if self.geometry is None:
            raise StoreError("guidance is by region and has no grid; read it with xarray")
        return self.geometry

    def position(self, time: int, lead: int | None = None) -> tuple[int, ...]:
        return (
            (self.time.position(time),)
            if lead is None
            else (self.time.position(time), self.leads.index(lead))
        )

    def entry(self, slot: Slot) -> tuple[int, ...]:
        """A slot's place in the manifest."""
        if self.series:
            return self.blocks.position(slot.time), self.elements.index(slot.variable), slot.shard_number
        shard_number = (slot.shard_number,) if self.gridded.shard_per_level else ()
        return (*self.position(slot.time, slot.lead), self.elements.index(slot.variable), *shard_number)

    def moves_indices_of(self, stored: "Layout") -> bool:
        return stored.time[:2] != self.time[:2] or self.leads[: len(stored.leads)] != stored.leads

    def is_pruned(self, time: int) -> bool:
        return self.pruned_before is not None and time < self.pruned_before

    def shard_key(self, slot: Slot) -> str:
        when, (level, row, column) = self.position(slot.time, slot.lead), (slot.shard_number, 0, 0)
        if self.series:
            down, across = self.shard_counts
            when, (level, rest) = (self.blocks.position(slot.time),), divmod(slot.shard_number, down * across)
            row, column = divmod(rest, across)
        between = [0] * bool(self.gridded.members) + [level] * self.variables[slot.variable].on_levels
        return f"{slot.variable}/c.{'.'.join(map(str, (*when, *between, row, column)))}"

    def slot_of(self, variable: str, name: str) -> Slot | None:
        """The slot of a file in a variable's folder, if it is a shard within the axes."""
        prefix, *parts = name.split(".")
        if prefix != "c" or len(parts) < 3 or not all(part.isdigit() for part in parts):
            return None
        indices = list(map(int, parts))
        axis = self.blocks if self.series else self.time
        if indices[0] >= axis.length or (self.has_runs and indices[1] >= len(self.leads)):
            return None
        shard_number = indices[-3] if self.variables[variable].on_levels else 0
        if self.series:
            shard_number = (shard_number * self.shard_counts[0] + indices[-2]) * self.shard_counts[
                1
            ] + indices[-1]
        lead = self.leads[indices[1]] if self.has_runs else None
        return Slot(variable, axis.time_at(indices[0]), lead, shard_number)


def folder_of(store: str) -> str:
    return f"{store}.zarr"


def latest_of(store: str) -> str:
    return f"{store}_latest"


def main_store_of(store: str) -> str:
    """A run store and its view are locked and committed as one."""
    return store.removesuffix("_latest")


def product_of(store: str) -> str:
    """The catalog entry behind a store, its view, or their test twins."""
    return main_store_of(store).removeprefix("test/")


def folder_names(storage: Storage) -> list[str]:
    """Of stores and series alike, without `.zarr`."""
    found = (folder + name for folder in ("", "test/") for name in storage.names(folder.rstrip("/")))
    return sorted(name.removesuffix(".zarr") for name in found if name.endswith(".zarr"))


def stored_slots(storage: Storage, folder: str, layout: Layout) -> list[Slot]:
    gridded = layout.variables if layout.geometry else {}
    slots = (
        layout.slot_of(variable, name)
        for variable in gridded
        for name in storage.names(f"{folder}/{variable}")
    )
    return [slot for slot in slots if slot]
