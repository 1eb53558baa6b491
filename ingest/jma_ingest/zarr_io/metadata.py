"""Zarr v3 metadata. Written here, so that it is the same whichever zarr-python is installed."""

import json
from typing import Any

from jma_ingest.stores.layout.arrays import Array
from jma_ingest.stores.layout.base import Attributes, Layout

ZSTD_LEVEL, BLOSC_LEVEL = 3, 1

_BYTES = {"name": "bytes", "configuration": {"endian": "little"}}
_STRINGS = {"name": "vlen-utf8", "configuration": {}}
_CRC32C: dict[str, Any] = {"name": "crc32c"}
_ZSTD = {"name": "zstd", "configuration": {"level": ZSTD_LEVEL, "checksum": False}}
_BLOSC = {
    "name": "blosc",
    "configuration": {
        "cname": "zstd",
        "clevel": BLOSC_LEVEL,
        "shuffle": "shuffle",
        "typesize": 4,
        "blocksize": 0,
    },
}


def array_document(layout: Layout, array: Array, arrays: dict[str, Array]) -> dict[str, Any]:
    chunks, checksum = array.chunks, [_CRC32C] * array.checksummed
    codecs = [_STRINGS if array.dtype == "string" else _BYTES, _ZSTD, *checksum]
    if array.role == "shards":
        chunks, geometry = array.shards, layout.gridded
        sharding = {
            "chunk_shape": array.chunks,
            "codecs": [_BYTES, _ZSTD if geometry.codec == "zstd" else _BLOSC, *checksum],
            "index_codecs": [_BYTES, _CRC32C],
            "index_location": "end",
        }
        codecs = [{"name": "sharding_indexed", "configuration": sharding}]
    coordinates = _auxiliary(arrays, set(array.dimensions)) if array.is_data else ""
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": array.shape,
        "data_type": array.dtype,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunks}},
        # One flat folder per array: "/" would spend two to four folders on every shard.
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": "NaN" if array.dtype.startswith("float") else array.fill,
        "codecs": codecs,
        "attributes": array.attributes | ({"coordinates": coordinates} if coordinates else {}),
        "dimension_names": array.dimensions,
    }


def array_documents(layout: Layout, arrays: dict[str, Array]) -> dict[str, dict[str, Any]]:
    return {
        name: array_document(layout, array, arrays)
        for name, array in sorted(arrays.items())
        if not array.hidden
    }


def root_attributes(layout: Layout) -> Attributes:
    return {
        "Conventions": "CF-1.11",
        "title": layout.title,
        "institution": "Japan Meteorological Agency",
        "source": "SYNTHETIC: generated data in JMA's format"
        if layout.synthetic
        else "Japan Meteorological Agency deliveries, decoded by jma-ingest",
        "attribution": "出典：気象庁 (Source: Japan Meteorological Agency)",
        "format_version": layout.version,
    }


def root_document(
    layout: Layout, arrays: dict[str, Array], documents: dict[str, dict[str, Any]]
) -> dict[str, Any]:
    dimensions = {dimension for array in arrays.values() for dimension in array.dimensions}
    return {
        "zarr_format": 3,
        "node_type": "group",
        "attributes": root_attributes(layout) | {"coordinates": _auxiliary(arrays, dimensions)},
        "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": documents},
    }


def encode(document: dict[str, Any]) -> bytes:
    return json.dumps(document).encode()


def _auxiliary(arrays: dict[str, Array], dimensions: set[str]) -> str:
    """The coordinates within these dimensions that are not a dimension themselves."""
    return " ".join(
        name
        for name, array in sorted(arrays.items())
        if not (array.is_data or array.hidden or name in dimensions)
        and dimensions.issuperset(array.dimensions)
    )
