"""Turn a layout into a dataset that is read on demand, for `open_store` and the `jma` engine."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

from jma_ingest.stores.layout.base import Layout
from jma_ingest.zarr_io import metadata
from jma_ingest.zarr_io.array import Array
from jma_ingest.zarr_io.regions import Indices
from jma_ingest.zarr_io.table import chunk_indices

Read = Callable[[Array, list[Indices]], NDArray[Any]]
"""A `Read` function returns an array's values at every combination of the given indices.

It takes one list of indices for each dimension, and it can be pickled.
"""


def undecoded_dataset(layout: Layout, read: Read) -> xarray.Dataset:
    """Return a dataset for `xarray.decode_cf`. The layout gives its coordinates, and `read` all the rest."""
    arrays = layout.arrays()
    variables = {}
    for name, document in metadata.array_documents(arrays).items():
        array = arrays[name]
        data = _coordinate(layout, array) if array.role == "coordinate" else lazy_array(array, read)
        variables[name] = xarray.Variable(array.dimensions, data, dict(document["attributes"]))
    root = metadata.root_document(layout.root_attributes(), arrays, {})
    return xarray.Dataset(variables, attrs=root["attributes"])


def lazy_array(array: Array, read: Read) -> Any:
    """Return the data for an xarray variable, of which `read` is asked for only the parts that are used."""
    return indexing.LazilyIndexedArray(_LazyArray(array, read))


def _coordinate(layout: Layout, array: Array) -> NDArray[Any]:
    """Return all the values of a coordinate, put together from its chunks."""
    values = np.empty(array.shape, object if array.dtype == "string" else array.dtype)
    for chunk in chunk_indices(array):
        spans = [slice(at * size, (at + 1) * size) for at, size in zip(chunk, array.chunks, strict=True)]
        target = values[tuple(spans)] if spans else values
        target[...] = layout.coordinate_chunk(array, chunk)[tuple(map(slice, target.shape))]
    return values


class _LazyArray(BackendArray):
    """xarray's requests for parts of an array become calls of a `Read` function."""

    def __init__(self, array: Array, read: Read) -> None:
        self._array, self._read = array, read
        self.shape, self.dtype = array.shape, np.dtype(array.dtype)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        # xarray's adapter fails on an empty slice with a negative step.
        parts = (
            slice(0) if isinstance(part, slice) and not range(size)[part] else part
            for size, part in zip(self.shape, key.tuple, strict=True)
        )
        return indexing.explicit_indexing_adapter(
            type(key)(tuple(parts)), self.shape, indexing.IndexingSupport.OUTER, self._outer
        )

    def _outer(self, key: tuple[Any, ...]) -> NDArray[Any]:
        """Read the values that a key selects. It has a slice, an index or some indices for each dimension."""
        chosen = [
            np.arange(*part.indices(size)) if isinstance(part, slice) else np.asarray(part, np.intp)
            for size, part in zip(self.shape, key, strict=True)
        ]
        for name, size, indices in zip(self._array.dimensions, self.shape, chosen, strict=True):
            if ((indices < 0) | (indices >= size)).any():  # xarray leaves this check to its engines.
                raise IndexError(f"an index is out of bounds for {name}, of size {size}")
        shape = [indices.size for indices in chosen if indices.ndim]
        if 0 in shape:
            return np.empty(shape, self.dtype)
        return self._read(self._array, list(map(np.atleast_1d, chosen))).reshape(shape)
