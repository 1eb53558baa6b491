"""The arrays that stores have in common get their names, chunks and CF attributes here."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jma_ingest.zarr_io.array import Array, Attributes

GRID = ("latitude", "longitude")
PRESENT = "present"
"""Every store has this table, which says of each time and member whether it has been delivered."""
MANIFEST = "present/shards"
"""From format version 2 on, this table has the trailer CRC of every shard that should exist, or else 0."""

EPOCH: Attributes = {"units": "seconds since 1970-01-01 00:00:00", "calendar": "proleptic_gregorian"}
DURATION: Attributes = {"units": "seconds", "dtype": "timedelta64[s]"}
COORDINATES: dict[str, tuple[str, Attributes]] = {
    "time": ("int64", {"standard_name": "time", "axis": "T", **EPOCH}),
    "valid_time": ("int64", {"standard_name": "time", **EPOCH}),
    "init_time": ("int64", {"standard_name": "forecast_reference_time", **EPOCH}),
    "lead_time": ("int64", {"standard_name": "forecast_period", **DURATION}),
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

# Dimensions that grow have a fixed chunk length, so that growing rewrites nothing.
LEAD_CHUNK = 96
_ELEMENT_CHUNK = 32
_TIME_CHUNK_ALONE = 16384  # An array with no dimension but time has chunks of this length.


def period_table(variable: str) -> str:
    """Return the name of the table that has the length of the interval which each value covers."""
    return f"{variable}_period"


@dataclass(frozen=True)
class ArrayBuilder:
    """A builder describes one store's arrays. Their shapes and chunks follow from their dimensions' names.

    A keyword such as `init_time=1` gives one array another chunk length along that dimension.
    """

    sizes: dict[str, int]
    """Each of the store's dimensions is listed with its length. The store grows along the first."""
    rows_per_chunk: int
    """An array with further dimensions has chunks of this length along the first."""
    version: int

    def existing(self, *dimensions: str) -> tuple[str, ...]:
        """Return those of the dimensions that the store has."""
        return tuple(dimension for dimension in dimensions if dimension in self.sizes)

    def shape(self, dimensions: tuple[str, ...]) -> tuple[int, ...]:
        return tuple(self.sizes[dimension] for dimension in dimensions)

    def coordinate(self, name: str, dimensions: tuple[str, ...], **chunk_lengths: int) -> Array:
        """Describe one of the well-known coordinates, such as `time` or `member`."""
        dtype, attributes = COORDINATES[name]
        fill: Any
        if dtype == "string":
            fill = ""
        elif dtype == "float64":
            fill = np.nan
        else:  # From version 2 on, a lost chunk does not read as 1970, or as member 0.
            fill = int(np.iinfo(dtype).min) if self.version > 1 else 0
        return Array(
            name,
            "coordinate",
            dimensions,
            self.shape(dimensions),
            self._chunks(dimensions, chunk_lengths),
            dtype,
            fill,
            attributes,
            checksummed=self.has_checksums,
        )

    def table(
        self,
        name: str,
        dimensions: tuple[str, ...],
        dtype: str,
        fill: Any,
        attributes: Attributes,
        *,
        is_data: bool = False,
        hidden: bool = False,
        **chunk_lengths: int,
    ) -> Array:
        """Describe a table, which is an array of plain chunks that commits edit."""
        return Array(
            name,
            "table",
            dimensions,
            self.shape(dimensions),
            self._chunks(dimensions, chunk_lengths),
            dtype,
            fill,
            attributes,
            is_data=is_data,
            hidden=hidden,
            checksummed=self.has_checksums,
        )

    def present(self, dimensions: tuple[str, ...], **chunk_lengths: int) -> Array:
        """Describe the table `present`."""
        attributes: Attributes = {"long_name": "The slot has been delivered"}
        return self.table(
            PRESENT, dimensions, "bool", False, attributes, is_data=False, hidden=False, **chunk_lengths
        )

    @property
    def has_checksums(self) -> bool:
        return self.version > 1

    def _chunks(self, dimensions: tuple[str, ...], overrides: dict[str, int]) -> tuple[int, ...]:
        """Return the shape of a chunk. A dimension that cannot grow lies in one chunk."""
        time = next(iter(self.sizes))
        lengths = {
            time: _TIME_CHUNK_ALONE if len(dimensions) == 1 else self.rows_per_chunk,
            "lead_time": LEAD_CHUNK,
            "element": _ELEMENT_CHUNK,
            **overrides,
        }
        return tuple(lengths.get(dimension, self.sizes[dimension]) for dimension in dimensions)


def checksum_table(
    name: str, dimensions: tuple[str, ...], shape: tuple[int, ...], chunks: tuple[int, ...]
) -> Array:
    """Describe a hidden table of 32-bit checksums, such as the manifest, in which 0 stands for none."""
    return Array(name, "table", dimensions, shape, chunks, "uint32", 0, hidden=True, checksummed=True)


def padded_chunk(values: Any, number: int, length: int, fill: Any) -> NDArray[Any]:
    """Return the chunk with this number of a list of values, padded to its full length."""
    part = list(values[number * length : (number + 1) * length])
    return np.array(part + [fill] * (length - len(part)))
