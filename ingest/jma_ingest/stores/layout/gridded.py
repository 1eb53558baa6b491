"""The layouts of all stores with a grid share their shards, their manifest and their radar status."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from jma_ingest.backends import Storage
from jma_ingest.grids import Earth
from jma_ingest.stores.layout.arrays import (
    DURATION,
    GRID,
    MANIFEST,
    ArrayBuilder,
    checksum_table,
    period_table,
)
from jma_ingest.stores.layout.base import Labels, Layout, Slot, Variable
from jma_ingest.zarr_io.array import NOT_A_TIME, Array, Attributes
from jma_ingest.zarr_io.geometry import Geometry
from jma_ingest.zarr_io.shard import ShardFormat, ShardLabels

_STATUS_BY_SITE: dict[str, tuple[str, str]] = {
    "radar_status": ("Radar operation", "no_message echo no_echo not_operating"),
    "calibration_status": (
        "Rain coefficient in use",
        "ram0 latest_ram1 older_ram1 ram1_from_forecast_computer",
    ),
}
"""Each status array that has a value for each site gets its long name and its flags' meanings from here."""


@dataclass(frozen=True, kw_only=True)
class GriddedLayout(Layout):
    """The variables of a gridded store lie on one grid, and are stored in shards."""

    geometry: Geometry
    earth: Earth | None = None
    elements: tuple[str, ...] = ()
    """The elements are the variables in the order in which tables list them. Some may be yet to arrive."""
    status: tuple[str, ...] = ()
    """The store has arrays of radar status with these names."""

    manifest_chunk: ClassVar[tuple[int, ...]]
    """A chunk of the manifest has this shape, along the `time_dimensions` and the elements."""

    # Its shards

    def shard_numbers(self, variable: str) -> range:
        """Return the numbers of the shards that a variable has at one time."""
        return range(self.geometry.shards_per_time(self.variables[variable].on_levels))

    def shard_format(self, storage: Storage, variable: str) -> ShardFormat:
        layers = self.geometry.layers(self.variables[variable].on_levels)
        return ShardFormat.of_frames(storage, self.geometry, layers)

    def shard_key(self, slot: Slot) -> str:
        """Return the path of a shard within the store's folder."""
        return self._key(slot.variable, self.position(slot.time, slot.lead), slot.shard_number, 0, 0)

    def slot_of(self, variable: str, file_name: str) -> Slot | None:
        """Return the slot of a file in a variable's folder, or None unless it is a shard within the axes."""
        prefix, *parts = file_name.split(".")
        if prefix != "c" or len(parts) < 3 or not all(part.isdigit() for part in parts):
            return None
        return self._slot_of_indices(variable, list(map(int, parts)))

    def manifest_entry(self, slot: Slot) -> tuple[int, ...]:
        """Return the index at which the manifest has a shard's trailer CRC."""
        entry = (*self.position(slot.time, slot.lead), self.elements.index(slot.variable))
        return (*entry, slot.shard_number) if self.geometry.shard_per_level else entry

    def is_shard_of(self, slot: Slot, labels: ShardLabels) -> bool:
        """Say whether a shard that has these labels in its record belongs in this slot."""
        return (labels.time, labels.lead) == (slot.time, slot.lead)

    def is_derived(self, variable: str) -> bool:
        """Say whether a variable's shards can be made again from other shards, without any delivery."""
        return False

    def _key(self, variable: str, position: tuple[int, ...], level: int, row: int, column: int) -> str:
        """Return the path of the shard at these indices, leaving out the dimensions its variable lacks."""
        indices = list(position)
        if self.geometry.members:
            indices.append(0)  # A shard holds every member.
        if self.variables[variable].on_levels:
            indices.append(level)
        return f"{variable}/c.{'.'.join(map(str, (*indices, row, column)))}"

    def _slot_of_indices(self, variable: str, indices: list[int]) -> Slot | None:
        """Return the slot of the shard with these indices in its name, which end in level, row and column."""
        if indices[0] >= self.time.length:
            return None
        slot = self.slot_at(variable, indices)
        return slot._replace(shard_number=indices[-3]) if self.variables[variable].on_levels else slot

    # Its arrays

    def claim_tables(self) -> list[str]:
        periods = [period_table(name) for name, variable in self.variables.items() if variable.has_period]
        return [MANIFEST, *periods] if self.version > 1 else periods

    def _own_labels(self) -> Labels:
        geometry = self.geometry
        latitudes, longitudes = _degrees(geometry)
        return {
            "member": geometry.members,
            "level": geometry.levels,
            "latitude": latitudes,
            "longitude": longitudes,
        }

    def _content_arrays(self, builder: ArrayBuilder) -> Iterator[Array]:
        if self.earth:
            attributes = _grid_mapping(*self.earth)
            yield Array(
                "crs", "coordinate", (), (), (), "int16", 0, attributes, checksummed=builder.has_checksums
            )
        yield builder.present((*self.time_dimensions, *builder.existing("member")))
        yield from self._element_tables(builder)
        if self.version > 1:
            yield self._manifest(builder)
        for name in self.status:
            yield self._status_table(builder, name)
        for name, variable in self.variables.items():
            yield self._sharded_array(builder, name, variable)
            if variable.has_period:
                attributes = {"long_name": f"Length of the interval that {name} covers", **DURATION}
                yield builder.table(period_table(name), self.time_dimensions, "int64", NOT_A_TIME, attributes)

    def _element_tables(self, builder: ArrayBuilder) -> list[Array]:
        """Return the tables in which this kind of store says something of each variable."""
        return []

    def _manifest(self, builder: ArrayBuilder) -> Array:
        """Describe the manifest, which has an entry for every place where a shard can be."""
        dimensions = (*self.time_dimensions, "element")
        shape = (*builder.shape(self.time_dimensions), len(self.elements))
        if not self.geometry.shard_per_level:
            return checksum_table(MANIFEST, dimensions, shape, self.manifest_chunk)
        levels = max(len(self.geometry.levels), 1)
        return checksum_table(
            MANIFEST, (*dimensions, "level"), (*shape, levels), (*self.manifest_chunk, levels)
        )

    def _status_table(self, builder: ArrayBuilder, name: str) -> Array:
        if name not in _STATUS_BY_SITE:
            raw: Attributes = {"long_name": "Radar and rain gauge status, as delivered"}
            return builder.table(name, (*self.time_dimensions, "word"), "uint64", 0, raw, is_data=True)
        long_name, meanings = _STATUS_BY_SITE[name]
        flags: Attributes = {"long_name": long_name, "flag_values": [0, 1, 2, 3], "flag_meanings": meanings}
        return builder.table(name, (*self.time_dimensions, "site"), "int8", -1, flags, is_data=True)

    def _sharded_array(self, builder: ArrayBuilder, name: str, variable: Variable) -> Array:
        """Describe the array of a variable, in which a chunk is one tile and a shard is the whole grid."""
        geometry = self.geometry
        levels = ("level",) if variable.on_levels else ()
        dimensions = (*self.time_dimensions, *builder.existing("member"), *levels, *GRID)
        height, width = geometry.tile
        down, across = geometry.tiles
        chunk = {"member": geometry.depth, "latitude": height, "longitude": width}
        shard = chunk | {
            "level": geometry.layers(variable.on_levels),
            "latitude": height * down,
            "longitude": width * across,
        }
        attributes = variable.attributes | {"grid_mapping": "crs"}
        if "cell_methods" in attributes and "time" not in dimensions:
            attributes["cell_methods"] = str(attributes["cell_methods"]).replace("time:", "valid_time:", 1)
        return Array(
            name,
            "shards",
            dimensions,
            builder.shape(dimensions),
            chunks=tuple(chunk.get(dimension, 1) for dimension in dimensions),
            shards=tuple(shard.get(dimension, 1) for dimension in dimensions),
            dtype="float32",
            fill=np.nan,
            attributes=attributes,
            is_data=True,
            checksummed=builder.has_checksums,
            codec=geometry.codec,
        )

    # Growing

    def is_shaped_like(self, other: Layout) -> bool:
        return super().is_shaped_like(other) and self.geometry == geometry_of(other)

    def joined_with(self, other: Self) -> Self:
        return replace(
            super().joined_with(other),
            elements=tuple(dict.fromkeys(self.elements + other.elements)),
            status=tuple(dict.fromkeys(self.status + other.status)),
        )


@dataclass(frozen=True, kw_only=True)
class FramesLayout(GriddedLayout):
    """A store of frames has one frame for each time on a single axis, and can have a series."""


def geometry_of(layout: Layout | None) -> Geometry | None:
    """Return the geometry of a store of any kind, or None if it has no grid or does not exist."""
    return layout.geometry if isinstance(layout, GriddedLayout) else None


def _degrees(geometry: Geometry) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the latitudes and longitudes as the store has them. Format version 1 does not round them."""
    if geometry.version > 1:
        return geometry.latitudes, geometry.longitudes
    grid, window = geometry.grid, geometry.window
    return (
        np.linspace(grid.north, grid.south, grid.rows)[window.top :][: window.rows],
        np.linspace(grid.west, grid.east, grid.columns)[window.left :][: window.columns],
    )


def _grid_mapping(major: float, minor: float) -> Attributes:
    """Return the CF attributes that describe an earth with these semi-axes, in metres."""
    inverse_flattening = major / (major - minor) if major != minor else 0
    shape: Attributes = {"earth_radius": major}
    if inverse_flattening:
        shape = {
            "semi_major_axis": major,
            "semi_minor_axis": minor,
            "inverse_flattening": round(inverse_flattening, 9),
        }
    wkt = (
        f'GEOGCS["JMA grid",DATUM["unknown",SPHEROID["unknown",{major!r},{inverse_flattening:.9f}]],'
        'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433]]'
    )
    return {"grid_mapping_name": "latitude_longitude", **shape, "crs_wkt": wkt}
