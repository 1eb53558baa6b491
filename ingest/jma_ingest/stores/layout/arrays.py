"""The arrays of a store: names, dimensions, chunks and CF attributes."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from jma_ingest.stores.layout.base import Attributes, Geometry, Layout, Variable

NOT_A_TIME = int(np.iinfo(np.int64).min)
GRID = ("latitude", "longitude")
SOURCE_RUN = "source_run"
"""In a view by valid time: the run that supplies each variable."""
MANIFEST = "present/shards"
"""The seal of every shard that a store of version 2 should have, or 0."""
BLOCKS = "present/blocks"
"""For each block of a series: the ticket of whoever is building it; once built, digests of its source."""
TICKET, DIGEST, TRAILER_CRCS = range(3)

EPOCH: Attributes = {"units": "seconds since 1970-01-01 00:00:00", "calendar": "proleptic_gregorian"}
_DURATION: Attributes = {"units": "seconds", "dtype": "timedelta64[s]"}
_COORDINATES: dict[str, tuple[str, Attributes]] = {
    "time": ("int64", {"standard_name": "time", "axis": "T", **EPOCH}),
    "valid_time": ("int64", {"standard_name": "time", **EPOCH}),
    "init_time": ("int64", {"standard_name": "forecast_reference_time", **EPOCH}),
    "lead_time": ("int64", {"standard_name": "forecast_period", **_DURATION}),
    "member": ("int16", {"standard_name": "realization", "long_name": "Ensemble member"}),
    "level": ("float64", {"standard_name": "air_pressure", "units": "hPa", "positive": "down", "axis": "Z"}),
    "latitude": ("float64", {"standard_name": "latitude", "units": "degrees_north", "axis": "Y"}),
    "longitude": ("float64", {"standard_name": "longitude", "units": "degrees_east", "axis": "X"}),
    "element": ("string", {"long_name": "Variable"}),
    "site": ("string", {"long_name": "Radar site"}),
    "word": ("int16", {"long_name": "Status word: section 4, octets 59-66, 67-74 and 75-82"}),
    "window": ("int16", {"long_name": "Length of the period in days"}),
    "method": ("int16", {"long_name": "Method: 1 daily formula, 2 period-mean formula"}),
    "region": ("int16", {"long_name": "JMA's region number"}),
    "region_name": ("string", {"long_name": "Region"}),
}
RESERVED_NAMES = {SOURCE_RUN, "delivered", "element", "member", "level", "site", "word", "valid_time", "crs"}
"""A store or its view may come to have these arrays, so no variable may."""
_STATUS: dict[str, tuple[str, str]] = {
    "radar_status": ("Radar operation", "no_message echo no_echo not_operating"),
    "calibration_status": (
        "Rain coefficient in use",
        "ram0 latest_ram1 older_ram1 ram1_from_forecast_computer",
    ),
}
# Dimensions that grow have a fixed chunk length, so that growing rewrites nothing.
_TIME_CHUNK, _RUN_CHUNK, _LEAD_CHUNK, _ELEMENT_CHUNK = 16384, 16, 96, 32
_WIDE_TIME_CHUNK, _VALID_TIME_CHUNK, _GUIDANCE_LEAD_CHUNK = 1024, 128, 40
_MANIFEST_RUN_CHUNK, _BLOCK_CHUNK = 4, 64


@dataclass(frozen=True)
class Array:
    name: str
    role: Literal["coordinate", "table", "shards"]
    """A coordinate follows from the layout. A table is small, and edited in place. Shards hold the fields."""
    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: str
    fill: Any
    attributes: Attributes = field(default_factory=dict)
    is_data: bool = False
    hidden: bool = False
    """Bookkeeping that has no Zarr metadata. Its name is the prefix of its files."""
    checksummed: bool = False
    shards: tuple[int, ...] = ()

    def chunk_key(self, chunk: Sequence[int]) -> str:
        return ".".join([self.name if self.hidden else f"{self.name}/c", *map(str, chunk)])


def labels(layout: Layout) -> dict[str, Sequence[Any] | NDArray[Any]]:
    """The values along each dimension but time."""
    found: dict[str, Sequence[Any] | NDArray[Any]] = {"lead_time": layout.leads} if layout.has_runs else {}
    if geometry := layout.geometry:
        found |= {"member": geometry.members, "level": geometry.levels}
        found |= _degrees(geometry)
        if layout.kind == "latest" or geometry.shard_per_level:
            found["element"] = layout.elements
    return {name: values for name, values in (found | layout.labels).items() if len(values)}


def _degrees(geometry: Geometry) -> dict[str, NDArray[np.float64]]:
    if geometry.version > 1:
        return {"latitude": geometry.latitudes, "longitude": geometry.longitudes}
    grid, (top, left, rows, columns) = geometry.grid, geometry.window
    return {  # version 1 does not round them
        "latitude": np.linspace(grid.north, grid.south, grid.rows)[top:][:rows],
        "longitude": np.linspace(grid.west, grid.east, grid.columns)[left:][:columns],
    }


def arrays_of(layout: Layout) -> dict[str, Array]:
    return {array.name: array for array in _Arrays(layout).all()}


def coordinate_values(layout: Layout, array: Array, chunk: Sequence[int]) -> NDArray[Any]:
    """A whole chunk. Times run on past the end of the axis, so a chunk of them is written only once."""
    if not array.dimensions:
        return np.zeros((), array.dtype)
    first, size = chunk[0] * array.chunks[0], array.chunks[0]
    if array.dimensions[0] == layout.time_dimensions[0]:
        times = layout.time.time_at(np.arange(first, first + size))
        return times[:, None] + _padded(layout.leads, chunk[1], array.chunks[1], 0) if chunk[1:] else times
    values = _padded(labels(layout)[array.name], chunk[0], size, array.fill)
    return values.astype(object if array.dtype == "string" else array.dtype)


def _padded(values: Any, chunk: int, size: int, fill: Any) -> NDArray[Any]:
    part = list(values[chunk * size : (chunk + 1) * size])
    return np.array(part + [fill] * (size - len(part)))


def period_table(variable: str) -> str:
    return f"{variable}_period"


def modified_table(variable: str) -> str:
    return f"{variable}/modified"


class _Arrays:
    def __init__(self, layout: Layout) -> None:
        self.layout, self.times = layout, layout.time_dimensions
        self._array = partial(Array, checksummed=layout.version > 1)
        self.sizes = {self.times[0]: layout.time.length} | {
            name: len(v) for name, v in labels(layout).items()
        }

    def all(self) -> Iterator[Array]:
        layout, times = self.layout, self.times
        for name in self.sizes:
            yield self._coordinate(name, ("region",) if name == "region_name" else (name,))
        if layout.has_runs:
            yield self._coordinate("valid_time", times)
        if layout.earth:
            yield self._array("crs", "coordinate", (), (), (), "int16", 0, _grid_mapping(*layout.earth))
        slots = (*times, *self._those("region", "member"))
        yield self._table("present", slots, "bool", False, {"long_name": "The slot has been delivered"})
        if layout.kind == "latest" and layout.elements:
            source: Attributes = {"long_name": "The run that supplies the variable", **EPOCH}
            yield self._table(SOURCE_RUN, (*times, "element"), "int64", NOT_A_TIME, source)
        elif "element" in self.sizes:
            delivered: Attributes = {"long_name": "The variable's file has been delivered"}
            yield self._table(
                "delivered", ("init_time", "element", *self._those("level")), "bool", False, delivered
            )
        if layout.series:
            yield from self._block_tables()
        elif layout.geometry and layout.version > 1:
            yield self._manifest()
        yield from map(self._status, layout.status)
        for name, variable in layout.variables.items():
            yield from self._gridded(name, variable) if layout.geometry else self._regional(name, variable)

    def _those(self, *dimensions: str) -> tuple[str, ...]:
        return tuple(dimension for dimension in dimensions if dimension in self.sizes)

    def _shape(self, dimensions: tuple[str, ...]) -> tuple[int, ...]:
        return tuple(self.sizes[dimension] for dimension in dimensions)

    def _chunks(self, dimensions: tuple[str, ...], **lengths: int) -> tuple[int, ...]:
        along_time = (
            _TIME_CHUNK if len(dimensions) == 1 else _RUN_CHUNK if self.layout.has_runs else _WIDE_TIME_CHUNK
        )
        lengths = {self.times[0]: along_time, "lead_time": _LEAD_CHUNK, "element": _ELEMENT_CHUNK} | lengths
        return tuple(lengths.get(dimension, self.sizes[dimension]) for dimension in dimensions)

    def _coordinate(self, name: str, dimensions: tuple[str, ...]) -> Array:
        dtype, attributes = _COORDINATES[name]
        chunks = self._chunks(dimensions, **({"init_time": _VALID_TIME_CHUNK} if len(dimensions) > 1 else {}))
        fill: Any = {"string": "", "float64": np.nan}.get(dtype, 0)
        if fill == 0 and self.layout.version > 1:  # a lost chunk must not read as 1970, or as member 0
            fill = int(np.iinfo(dtype).min)
        return self._array(
            name, "coordinate", dimensions, self._shape(dimensions), chunks, dtype, fill, attributes
        )

    def _table(
        self,
        name: str,
        dimensions: tuple[str, ...],
        dtype: str,
        fill: Any,
        attributes: Attributes,
        **flags: Any,
    ) -> Array:
        by_run = {"init_time": 1, "lead_time": _GUIDANCE_LEAD_CHUNK} if self.layout.kind == "guidance" else {}
        chunks = self._chunks(dimensions, **by_run)
        return self._array(
            name, "table", dimensions, self._shape(dimensions), chunks, dtype, fill, attributes, **flags
        )

    def _manifest(self) -> Array:
        layout, levels = self.layout, self.layout.gridded.levels
        by_level = (max(len(levels), 1),) * layout.gridded.shard_per_level
        dimensions = (*self.times, "element", *["level"] * len(by_level))
        shape = (*self._shape(self.times), len(layout.elements), *by_level)
        along_time = (_MANIFEST_RUN_CHUNK, _LEAD_CHUNK) if layout.has_runs else (_WIDE_TIME_CHUNK,)
        chunks = (*along_time, 2 if layout.kind == "observation" else 16, *by_level)
        return self._array(MANIFEST, "table", dimensions, shape, chunks, "uint32", 0, hidden=True)

    def _block_tables(self) -> Iterator[Array]:
        layout, count = self.layout, self.layout.blocks.length
        parts = math.prod(layout.shard_counts) * max(len(layout.gridded.levels), 1)
        shape, chunks = (count, len(layout.elements), parts), (_BLOCK_CHUNK, 2, parts)
        yield self._array(
            MANIFEST, "table", ("block", "element", "part"), shape, chunks, "uint32", 0, hidden=True
        )
        yield self._array(
            BLOCKS, "table", ("block", "entry"), (count, 3), (1024, 3), "uint32", 0, hidden=True
        )

    def _status(self, name: str) -> Array:
        if name not in _STATUS:
            raw: Attributes = {"long_name": "Radar and rain gauge status, as delivered"}
            return self._table(name, (*self.times, "word"), "uint64", 0, raw, is_data=True)
        long_name, meanings = _STATUS[name]
        flags: Attributes = {"long_name": long_name, "flag_values": [0, 1, 2, 3], "flag_meanings": meanings}
        return self._table(name, (*self.times, "site"), "int8", -1, flags, is_data=True)

    def _gridded(self, name: str, variable: Variable) -> Iterator[Array]:
        geometry = self.layout.gridded
        dimensions = (*self.times, *self._those("member"), *["level"] * variable.on_levels, *GRID)
        inner = dict(zip(GRID, geometry.tile, strict=True), member=geometry.depth)
        outer = {
            "latitude": geometry.tile[0] * geometry.tiles[0],
            "longitude": geometry.tile[1] * geometry.tiles[1],
        }
        outer["level"] = geometry.layers(variable)
        if block_shape := self.layout.series:
            inner |= dict(zip((self.times[0], *GRID), (block_shape.steps, *block_shape.chunk), strict=True))
            outer = dict(zip(GRID, block_shape.shard, strict=True))
        chunks, shards = (
            tuple(sizes.get(name, 1) for name in dimensions) for sizes in (inner, inner | outer)
        )
        attributes = variable.attributes | {"grid_mapping": "crs"}
        if "cell_methods" in attributes and self.layout.kind != "observation":
            attributes["cell_methods"] = str(attributes["cell_methods"]).replace("time:", "valid_time:", 1)
        yield self._array(
            name,
            "shards",
            dimensions,
            self._shape(dimensions),
            chunks,
            "float32",
            np.nan,
            attributes,
            True,
            shards=shards,
        )
        if variable.has_period:
            period: Attributes = {"long_name": f"Length of the interval that {name} covers", **_DURATION}
            yield self._table(period_table(name), self.times, "int64", NOT_A_TIME, period)

    def _regional(self, name: str, variable: Variable) -> Iterator[Array]:
        dimensions = (*self.times, *variable.dimensions)
        yield self._table(name, dimensions, "float32", np.nan, variable.attributes, is_data=True)
        rows = tuple(dimension for dimension in dimensions if dimension != "member")
        yield self._table(modified_table(name), rows, "int64", 0, {}, hidden=True)


def _grid_mapping(major: float, minor: float) -> Attributes:
    flattening = major / (major - minor) if major != minor else 0
    shape: Attributes = {"earth_radius": major}
    if flattening:
        shape = {
            "semi_major_axis": major,
            "semi_minor_axis": minor,
            "inverse_flattening": round(flattening, 9),
        }
    wkt = (
        f'GEOGCS["JMA grid",DATUM["unknown",SPHEROID["unknown",{major!r},{flattening:.9f}]],'
        'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433]]'
    )
    return {"grid_mapping_name": "latitude_longitude", **shape, "crs_wkt": wkt}
