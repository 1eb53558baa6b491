"""Small arrays, such as `present`, read and edited a chunk at a time."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jma_ingest.errors import StoreError
from jma_ingest.storage import Storage
from jma_ingest.store.arrays import Array
from jma_ingest.store.compression import compress, decompress

Index = tuple[int, ...]


def chunk_indices(array: Array, first: int = 0, stop: int | None = None) -> Iterator[Index]:
    """The chunks that hold positions `first` to `stop` of the first dimension."""
    counts = [range(-(-size // chunk)) for size, chunk in zip(array.shape, array.chunks, strict=True)]
    if counts:
        counts[0] = counts[0][
            first // array.chunks[0] : None if stop is None else -(-stop // array.chunks[0])
        ]
    return itertools.product(*counts)


class Table:
    """An index covers at least the dimensions that span several chunks. The rest come as an array."""

    def __init__(self, storage: Storage, folder: str, array: Array) -> None:
        self._storage, self._folder, self.array = storage, folder, array
        self._stored: dict[Index, NDArray[Any]] = {}
        self._edited: dict[Index, NDArray[Any]] = {}

    def __getitem__(self, index: Index) -> Any:
        chunk, inside = self._locate(index)
        return (self._edited[chunk] if chunk in self._edited else self._original(chunk))[inside]

    def __setitem__(self, index: Index, value: Any) -> None:
        chunk, inside = self._locate(index)
        self.edit(chunk)[inside] = value

    def edit(self, chunk: Index) -> NDArray[Any]:
        if chunk not in self._edited:
            self._edited[chunk] = self._original(chunk).copy()
        return self._edited[chunk]

    def take_changes(self, before: int | None = None) -> Iterator[tuple[str, bytes]]:
        """(key, bytes) of the changed chunks, which are then forgotten. `before` bounds their first index."""
        for chunk in [chunk for chunk in self._edited if before is None or chunk[0] < before]:
            edited = self._edited.pop(chunk)
            if edited.tobytes() != self._stored.pop(chunk).tobytes():
                yield f"{self._folder}/{self.array.chunk_key(chunk)}", compress(edited)

    def read(self, first: int = 0, stop: int | None = None) -> NDArray[Any]:
        """What is stored from `first` to `stop` along the first dimension."""
        array = self.array
        stop = array.shape[0] if stop is None else min(stop, array.shape[0])
        values = np.full((max(stop - first, 0), *array.shape[1:]), array.fill, array.dtype)
        for chunk in chunk_indices(array, first, stop):
            if (stored := self.load(chunk)) is not None:
                corner = [index * size for index, size in zip(chunk, array.chunks, strict=True)]
                stored, corner[0] = stored[max(first - corner[0], 0) :], max(corner[0] - first, 0)
                target = values[
                    tuple(slice(at, at + size) for at, size in zip(corner, stored.shape, strict=True))
                ]
                target[...] = stored[tuple(map(slice, target.shape))]
        return values

    def load(self, chunk: Index) -> NDArray[Any] | None:
        key = f"{self._folder}/{self.array.chunk_key(chunk)}"
        data = self._storage.read(key)
        try:
            return None if data is None else decompress(data, self.array.dtype, self.array.chunks)
        except StoreError as error:
            raise StoreError(f"{key}: {error}") from None

    def _original(self, chunk: Index) -> NDArray[Any]:
        if chunk not in self._stored:
            stored, array = self.load(chunk), self.array
            self._stored[chunk] = np.full(array.chunks, array.fill, array.dtype) if stored is None else stored
            self._stored[chunk].flags.writeable = False  # or `|=` would change it unnoticed
        return self._stored[chunk]

    def _locate(self, index: Index) -> tuple[Index, Index]:
        chunk, inside = zip(*map(divmod, index, self.array.chunks), strict=True)
        return chunk + (0,) * (len(self.array.chunks) - len(index)), inside
