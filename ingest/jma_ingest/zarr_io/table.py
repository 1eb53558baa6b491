"""Read and edit small arrays, such as `present`, a chunk at a time.

A `Table` reads each chunk when it is first needed, and then remembers it. Edits go to a copy in memory.
Nothing is written here: `take_changes` hands over the chunks that differ, for a transaction to stage.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jma_ingest.backends import Storage
from jma_ingest.errors import DamageError
from jma_ingest.zarr_io.array import Array
from jma_ingest.zarr_io.checksum import checksum_of, without_checksum
from jma_ingest.zarr_io.compression import compress, decompress

Index = tuple[int, ...]


def chunk_indices(array: Array, first: int = 0, stop: int | None = None) -> Iterator[Index]:
    """Return the indices of the chunks that hold the rows from `first` up to `stop`."""
    ranges = [range(-(-size // chunk)) for size, chunk in zip(array.shape, array.chunks, strict=True)]
    if ranges:
        rows_per_chunk = array.chunks[0]
        stop_chunk = None if stop is None else -(-stop // rows_per_chunk)
        ranges[0] = ranges[0][first // rows_per_chunk : stop_chunk]
    return itertools.product(*ranges)


def encode_chunk(array: Array, values: NDArray[Any]) -> bytes:
    content = compress(values)
    return content + checksum_of(content) if array.checksummed else content


class Table:
    """A table is one small array of a store. A row is a position along its first dimension.

    An index must cover at least the dimensions that span several chunks. The others come as an array.
    """

    def __init__(self, storage: Storage, folder: str, array: Array) -> None:
        self._storage = storage
        self._folder = folder
        self.array = array
        self._stored: dict[Index, NDArray[Any]] = {}
        self._edited: dict[Index, NDArray[Any]] = {}
        self._forced: set[Index] = set()
        """These chunks are written even if they equal what was read."""

    def __getitem__(self, index: Index) -> Any:
        chunk, inside = self._locate(index)
        return self._current(chunk)[inside]

    def __setitem__(self, index: Index, value: Any) -> None:
        chunk, inside = self._locate(index)
        self.edit(chunk)[inside] = value

    def key(self, chunk: Index) -> str:
        """Return the path of a chunk's file within the folder of all stores."""
        return f"{self._folder}/{self.array.chunk_key(chunk)}"

    def chunk_at(self, index: Index) -> Index:
        """Return the index of the chunk that holds an entry."""
        return self._locate(index)[0]

    def key_at(self, index: Index) -> str:
        """Return the path of the file that holds an entry."""
        return self.key(self.chunk_at(index))

    def edit(self, chunk: Index) -> NDArray[Any]:
        """Return the copy of a chunk that takes its edits."""
        if chunk not in self._edited:
            self._edited[chunk] = self._current(chunk).copy()
        return self._edited[chunk]

    def start_afresh(self, chunk: Index) -> None:
        """Replace a damaged chunk with one that has only the fill value, and see that it is written."""
        self._stored[chunk] = np.full(self.array.chunks, self.array.fill, self.array.dtype)
        self.edit(chunk)
        self._forced.add(chunk)

    def force_write(self, index: Index) -> None:
        """Write this chunk even if it holds only the fill value, so that its absence always means a loss."""
        self._forced.add(self.chunk_at(index))

    def changed_chunks(self) -> list[Index]:
        return [chunk for chunk in self._edited if self._needs_writing(chunk)]

    def changed_rows(self) -> set[int]:
        rows: set[int] = set()
        for chunk, edited in self._edited.items():
            differing = (edited != self._stored[chunk]).reshape(len(edited), -1).any(axis=1)
            rows.update((chunk[0] * len(edited) + np.flatnonzero(differing)).tolist())
        return rows

    def _needs_writing(self, chunk: Index) -> bool:
        return chunk in self._forced or self._edited[chunk].tobytes() != self._stored[chunk].tobytes()

    def take_changes(self, before: int | None = None) -> Iterator[tuple[str, bytes]]:
        """Yield the key and the bytes of each changed chunk, and forget the edited chunks.

        With `before`, take only the chunks whose first index is less than that.
        """
        for chunk in [chunk for chunk in self._edited if before is None or chunk[0] < before]:
            if self._needs_writing(chunk):
                yield self.key(chunk), encode_chunk(self.array, self._edited[chunk])
            del self._edited[chunk], self._stored[chunk]

    def read(self, first: int = 0, stop: int | None = None, *, keep: bool = True) -> NDArray[Any]:
        """Return the rows from `first` up to `stop`.

        Without `keep`, the chunks that this loads are not remembered, so a long table costs no memory.
        """
        array = self.array
        stop = array.shape[0] if stop is None else min(stop, array.shape[0])
        values = np.full((max(stop - first, 0), *array.shape[1:]), array.fill, array.dtype)
        for chunk in chunk_indices(array, first, stop):
            stored = self._current(chunk) if keep or chunk in self._stored else self.load(chunk)
            if stored is not None:
                inside, outside = self._overlap(chunk, first, values.shape)
                values[outside] = stored[inside]
        return values

    def write(self, first: int, values: NDArray[Any]) -> list[Index]:
        """Set whole rows from `first` on. Return the chunks in which these rows differ from those stored."""
        changed = []
        for chunk in chunk_indices(self.array, first, first + len(values)):
            inside, outside = self._overlap(chunk, first, values.shape)
            new_bytes = values[outside].tobytes()
            if self._current(chunk)[inside].tobytes() != new_bytes:
                self.edit(chunk)[inside] = values[outside]
            if self._stored[chunk][inside].tobytes() != new_bytes:
                changed.append(chunk)
        return changed

    def _overlap(self, chunk: Index, first: int, shape: Index) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
        """Return where a chunk meets some rows, as slices of the chunk and as slices of the rows.

        The rows start at `first`, and form an array of this shape.
        """
        inside, outside = [], []
        for axis, (index, size, length) in enumerate(zip(chunk, self.array.chunks, shape, strict=True)):
            corner = index * size - (0 if axis else first)
            start = max(corner, 0)
            stop = max(min(corner + size, length), start)
            inside.append(slice(start - corner, stop - corner))
            outside.append(slice(start, stop))
        return tuple(inside), tuple(outside)

    def load(self, chunk: Index) -> NDArray[Any] | None:
        """Read a chunk's file afresh. Return None if there is none, and raise DamageError if it is bad."""
        key = self.key(chunk)
        data = self._storage.read(key)
        if data is None:
            return None
        content = without_checksum(data) if self.array.checksummed else data
        if content is None:
            raise DamageError(self._storage.location, key, "the chunk does not match its checksum")
        try:
            return decompress(content, self.array.dtype, self.array.chunks)
        except ValueError as error:
            raise DamageError(self._storage.location, key, str(error)) from None

    def _current(self, chunk: Index) -> NDArray[Any]:
        """Return a chunk with any edits, and load it first if it is not yet known."""
        if chunk in self._edited:
            return self._edited[chunk]
        if chunk not in self._stored:
            stored = self.load(chunk)
            if stored is None:
                stored = np.full(self.array.chunks, self.array.fill, self.array.dtype)
            stored.flags.writeable = False  # Otherwise `table[index] |= ...` would change it unnoticed.
            self._stored.setdefault(chunk, stored)
        return self._stored[chunk]

    def _locate(self, index: Index) -> tuple[Index, Index]:
        """Return the index of the chunk that holds an entry, and the entry's index within that chunk."""
        chunk, inside = zip(*map(divmod, index, self.array.chunks), strict=True)
        omitted_dimensions = len(self.array.chunks) - len(index)
        return chunk + (0,) * omitted_dimensions, inside
