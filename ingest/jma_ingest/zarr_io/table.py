"""Small arrays, such as `present`, read and edited a chunk at a time."""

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
    """The chunks that hold positions `first` to `stop` of the first dimension."""
    counts = [range(-(-size // chunk)) for size, chunk in zip(array.shape, array.chunks, strict=True)]
    if counts:
        counts[0] = counts[0][
            first // array.chunks[0] : None if stop is None else -(-stop // array.chunks[0])
        ]
    return itertools.product(*counts)


def encode_chunk(array: Array, values: NDArray[Any]) -> bytes:
    content = compress(values)
    return content + checksum_of(content) if array.checksummed else content


class Table:
    """An index covers at least the dimensions that span several chunks. The rest come as an array."""

    def __init__(self, storage: Storage, folder: str, array: Array) -> None:
        self._storage, self._folder, self.array = storage, folder, array
        self._stored: dict[Index, NDArray[Any]] = {}
        self._edited: dict[Index, NDArray[Any]] = {}
        self._due: set[Index] = set()
        """Those that are written even if they equal what was read."""

    def __getitem__(self, index: Index) -> Any:
        chunk, inside = self._locate(index)
        return self._current(chunk)[inside]

    def __setitem__(self, index: Index, value: Any) -> None:
        chunk, inside = self._locate(index)
        self.edit(chunk)[inside] = value

    def key(self, chunk: Index) -> str:
        return f"{self._folder}/{self.array.chunk_key(chunk)}"

    def key_at(self, index: Index) -> str:
        return self.key(self._locate(index)[0])

    def edit(self, chunk: Index) -> NDArray[Any]:
        if chunk not in self._edited:
            self._edited[chunk] = self._current(chunk).copy()
        return self._edited[chunk]

    def start_afresh(self, chunk: Index) -> None:
        """In the place of a damaged chunk."""
        self._stored[chunk] = np.full(self.array.chunks, self.array.fill, self.array.dtype)
        self.edit(chunk)
        self._due.add(chunk)

    def force_write(self, index: Index) -> None:
        """Write this chunk even if it holds only the fill value, so that its absence always means a loss."""
        self._due.add(self._locate(index)[0])

    def changed_chunks(self) -> list[Index]:
        return [chunk for chunk in self._edited if self._differs(chunk)]

    def changed_rows(self) -> set[int]:
        rows: set[int] = set()
        for chunk, edited in self._edited.items():
            differing = (edited != self._stored[chunk]).reshape(len(edited), -1).any(axis=1)
            rows.update((chunk[0] * len(edited) + np.flatnonzero(differing)).tolist())
        return rows

    def _differs(self, chunk: Index) -> bool:
        return chunk in self._due or self._edited[chunk].tobytes() != self._stored[chunk].tobytes()

    def take_changes(self, before: int | None = None) -> Iterator[tuple[str, bytes]]:
        """(key, bytes) of the changed chunks, which are then forgotten. `before` bounds their first index."""
        for chunk in [chunk for chunk in self._edited if before is None or chunk[0] < before]:
            if self._differs(chunk):
                yield self.key(chunk), encode_chunk(self.array, self._edited[chunk])
            del self._edited[chunk], self._stored[chunk]

    def read(self, first: int = 0, stop: int | None = None, *, keep: bool = True) -> NDArray[Any]:
        """From `first` to `stop` along the first dimension. Without `keep`, a long table costs no memory."""
        array = self.array
        stop = array.shape[0] if stop is None else min(stop, array.shape[0])
        values = np.full((max(stop - first, 0), *array.shape[1:]), array.fill, array.dtype)
        for chunk in chunk_indices(array, first, stop):
            known = keep or chunk in self._stored
            if (stored := self._current(chunk) if known else self.load(chunk)) is not None:
                inside, outside = self._shared(chunk, first, values.shape)
                values[outside] = stored[inside]
        return values

    def write(self, first: int, values: NDArray[Any]) -> list[Index]:
        """Whole rows, from `first` on. Returns the chunks that this changes."""
        changed = []
        for chunk in chunk_indices(self.array, first, first + len(values)):
            inside, outside = self._shared(chunk, first, values.shape)
            if self._current(chunk)[inside].tobytes() != values[outside].tobytes():
                self.edit(chunk)[inside] = values[outside]
            stored = self._stored[chunk][inside]
            changed += [chunk] * (stored.tobytes() != values[outside].tobytes())
        return changed

    def _shared(self, chunk: Index, first: int, shape: Index) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
        """Where a chunk and some rows meet: within the chunk, and within the rows."""
        inside, outside = [], []
        for axis, (index, size, length) in enumerate(zip(chunk, self.array.chunks, shape, strict=True)):
            corner = index * size - (0 if axis else first)
            start, stop = max(corner, 0), max(min(corner + size, length), corner, 0)
            inside.append(slice(start - corner, stop - corner))
            outside.append(slice(start, stop))
        return tuple(inside), tuple(outside)

    def load(self, chunk: Index) -> NDArray[Any] | None:
        """What the file holds now."""
        if (data := self._storage.read(key := self.key(chunk))) is None:
            return None
        try:
            if (content := without_checksum(data) if self.array.checksummed else data) is None:
                raise ValueError("the chunk does not match its checksum")
            return decompress(content, self.array.dtype, self.array.chunks)
        except ValueError as error:
            raise DamageError(self._storage.location, key, str(error)) from None

    def _current(self, chunk: Index) -> NDArray[Any]:
        if chunk in self._edited:
            return self._edited[chunk]
        if chunk not in self._stored:
            stored, array = self.load(chunk), self.array
            stored = np.full(array.chunks, array.fill, array.dtype) if stored is None else stored
            stored.flags.writeable = False  # or `|=` would change it unnoticed
            self._stored.setdefault(chunk, stored)
        return self._stored[chunk]

    def _locate(self, index: Index) -> tuple[Index, Index]:
        chunk, inside = zip(*map(divmod, index, self.array.chunks), strict=True)
        return chunk + (0,) * (len(self.array.chunks) - len(index)), inside
