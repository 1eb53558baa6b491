"""Read a sample of a store with zarr-python, as a user's program would.

We write Zarr's bytes ourselves, so our own reader agreeing with them does not show that other readers do.
"""

from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.abc.buffer import Buffer
from zarr.buffer import default_buffer_prototype
from zarr.storage import MemoryStore

from jma_ingest.backends import Storage
from jma_ingest.commit.workspace import Workspace
from jma_ingest.errors import StorageError, StoreError
from jma_ingest.stores.layout.base import Slot
from jma_ingest.stores.layout.gridded import GriddedLayout
from jma_ingest.stores.mending.faults import Fault
from jma_ingest.stores.names import source_of
from jma_ingest.stores.reading.listing import stored_slots
from jma_ingest.stores.reading.reader import AnyReader, GriddedReader, open_reader
from jma_ingest.stores.series.layout import SeriesLayout
from jma_ingest.zarr_io.array import Array
from jma_ingest.zarr_io.compression import decompress_floats

Sample = tuple[tuple[int, ...], NDArray[Any]]
"""A sample is an index into an array, and the values that we read from there on. They may overrun it."""


class _Files(dict[str, Buffer]):
    """zarr-python gets a store's files from this mapping on demand, from a disk, a bucket or a dry run."""

    def __init__(self, storage: Storage, folder: str) -> None:
        self._storage, self._folder = storage, folder

    def __missing__(self, key: str) -> Buffer:
        if (content := self._storage.read(f"{self._folder}/{key}")) is None:
            raise KeyError(key)
        return default_buffer_prototype().buffer.from_bytes(content)


def misreadings(workspace: Workspace, store: str) -> list[Fault]:
    """Return a fault for each array of a store or series that zarr-python reads otherwise than we do."""
    with suppress(StoreError):  # Damage is reported by the checks that come before this one.
        if reader := open_reader(workspace.storage, store):
            slots = _first_and_last_shards(reader)
            with workspace.locked([source_of(store) if reader.of_kind(SeriesLayout) else store]):
                return list(_misread_arrays(reader.reopened(), slots))
    return []


def _first_and_last_shards(reader: AnyReader) -> set[Slot]:
    by_variable: dict[str, list[Slot]] = {}
    for slot in stored_slots(reader.storage, reader.folder, reader.layout):
        by_variable.setdefault(slot.variable, []).append(slot)
    return {min(slots) for slots in by_variable.values()} | {max(slots) for slots in by_variable.values()}


def _misread_arrays(reader: AnyReader, slots: Collection[Slot]) -> Iterator[Fault]:
    try:
        group = zarr.open_group(MemoryStore(_Files(reader.storage, reader.folder), read_only=True), mode="r")
    except StorageError:
        raise
    except Exception as error:  # Whatever another library raises here is the finding.
        yield Fault(reader.folder, f"zarr-python {zarr.__version__} cannot open it: {error}", unmended=True)
        return
    for array in reader.arrays.values():
        if array.hidden:
            continue
        samples = list(_samples(reader, array, slots))
        if cause := _misreading(group, array, samples):
            yield Fault(
                f"{reader.folder}/{array.name}", f"zarr-python {zarr.__version__} {cause}", unmended=True
            )


def _misreading(group: zarr.Group, array: Array, samples: list[Sample]) -> str | None:
    """Describe how zarr-python misreads an array, or return None if it agrees with all the samples."""
    for corner, ours in samples:
        stops = np.minimum(np.add(corner, ours.shape), array.shape).tolist()
        ours = ours[tuple(slice(stop - start) for start, stop in zip(corner, stops, strict=True))]
        try:
            their_array: Any = group[array.name]
            theirs = their_array[tuple(map(slice, corner, stops))]
        except StorageError:
            raise
        except Exception as error:
            return f"cannot read it: {error}"
        if not np.array_equal(ours, theirs, equal_nan=array.dtype.startswith("float")):
            return f"reads other values than we do, from index {list(corner)} on"
    return None


def _samples(reader: AnyReader, array: Array, slots: Collection[Slot]) -> Iterator[Sample]:
    """Yield a coordinate's last chunk, a table's first and last rows, or one chunk of each given shard."""
    if 0 in array.shape:
        return
    if array.role == "coordinate":
        last = [(size - 1) // chunk for size, chunk in zip(array.shape, array.chunks, strict=True)]
        corner = tuple(index * chunk for index, chunk in zip(last, array.chunks, strict=True))
        yield corner, reader.layout.coordinate_chunk(array, last)
    elif array.role == "table":
        for row in {0, array.shape[0] - 1}:
            yield (row, *[0] * (len(array.shape) - 1)), reader.table(array.name).read(row, row + 1)
    elif gridded := reader.of_kind(GriddedLayout):
        for slot in slots:
            if slot.variable == array.name:
                yield from _largest_chunk(gridded, array, slot)


def _largest_chunk(reader: GriddedReader, array: Array, slot: Slot) -> Iterator[Sample]:
    """Yield the chunk of a shard that compressed worst, since that one has the most to get wrong."""
    if (trailer := reader.trailer(slot)) is None:
        return
    spans = map(trailer.span, range(len(trailer.ranges)))
    sizes = [span[1] if span else 0 for span in spans]
    number = int(np.argmax(sizes))
    (chunk,) = reader.chunks(slot, [number])
    if chunk:
        shard_index = np.array(reader.key(slot).rpartition("/c.")[2].split("."), np.int64)
        chunk_index = np.unravel_index(number, np.floor_divide(array.shards, array.chunks))
        corner = shard_index * array.shards + np.multiply(chunk_index, array.chunks)
        yield tuple(corner.tolist()), decompress_floats(array.codec, array.chunks, chunk)
