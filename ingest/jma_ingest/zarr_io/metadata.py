"""Zarr v3 metadata is written here, so that it is the same whichever zarr-python is installed."""

import json
from contextlib import suppress
from typing import Any

from jma_ingest.zarr_io.array import Array, Attributes

METADATA_FILE = "zarr.json"
"""Each array's folder has this file, and so has the store's own folder."""
FORMAT_2_GROUP_FILE = ".zgroup"
"""A store in Zarr format 2, which we never write, has this file in its folder instead."""
ZSTD_LEVEL = 3
BLOSC_LEVEL = 1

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


def folder_of(store: str) -> str:
    """Return the Zarr folder of the store with this name."""
    return f"{store}.zarr"


def array_document(array: Array, arrays: dict[str, Array]) -> dict[str, Any]:
    """Return the metadata of one of a store's `arrays`."""
    chunks = array.chunks
    checksum = [_CRC32C] if array.checksummed else []
    codecs = [_STRINGS if array.dtype == "string" else _BYTES, _ZSTD, *checksum]
    if array.role == "shards":
        chunks = array.shards
        sharding = {
            "chunk_shape": array.chunks,
            "codecs": [_BYTES, _ZSTD if array.codec == "zstd" else _BLOSC, *checksum],
            "index_codecs": [_BYTES, _CRC32C],
            "index_location": "end",
        }
        codecs = [{"name": "sharding_indexed", "configuration": sharding}]
    coordinates = _auxiliary_coordinates(arrays, set(array.dimensions)) if array.is_data else ""
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": array.shape,
        "data_type": array.dtype,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunks}},
        # Each array is one flat folder. With "/" it would spend two to four folders on every shard.
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": "NaN" if array.dtype.startswith("float") else array.fill,
        "codecs": codecs,
        "attributes": array.attributes | ({"coordinates": coordinates} if coordinates else {}),
        "dimension_names": array.dimensions,
    }


def array_documents(arrays: dict[str, Array]) -> dict[str, dict[str, Any]]:
    """Return the metadata of each array that is not hidden, by the array's name."""
    return {name: array_document(array, arrays) for name, array in sorted(arrays.items()) if not array.hidden}


def root_document(
    attributes: Attributes, arrays: dict[str, Array], documents: dict[str, dict[str, Any]]
) -> dict[str, Any]:
    """Return the store's own metadata, which repeats the arrays' `documents` so that one read opens it."""
    dimensions = {dimension for array in arrays.values() for dimension in array.dimensions}
    return {
        "zarr_format": 3,
        "node_type": "group",
        "attributes": attributes | {"coordinates": _auxiliary_coordinates(arrays, dimensions)},
        "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": documents},
    }


def encode(document: dict[str, Any]) -> bytes:
    return json.dumps(document).encode()


def is_metadata(content: bytes) -> bool:
    """Say whether a file is the metadata of a group or an array in Zarr format 3, whoever wrote it."""
    with suppress(ValueError, KeyError, TypeError):
        return bool(json.loads(content)["zarr_format"] == 3)
    return False


def is_encoded_by_us(content: bytes) -> bool:
    """Say whether metadata starts as all our releases write it. zarr-python lays it out otherwise."""
    return content.startswith(b'{"zarr_format": 3, "node_type": ')


def _auxiliary_coordinates(arrays: dict[str, Array], dimensions: set[str]) -> str:
    """List the coordinates that lie within these dimensions and are not a dimension themselves."""
    return " ".join(
        name
        for name, array in sorted(arrays.items())
        if not (array.is_data or array.hidden or name in dimensions)
        and dimensions.issuperset(array.dimensions)
    )
