"""Open a store as a lazy xarray dataset.

The dataset keeps the labels that the store had when it was opened. Each read looks those labels up anew, so
that it finds the right values even after an axis has moved.
"""

import math
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray

from jma_config.values import SettingsError
from jma_ingest.extras import installed
from jma_ingest.read.lazy import undecoded_dataset
from jma_ingest.stores.layout.base import Layout
from jma_ingest.stores.layout.by_run import leads_of
from jma_ingest.stores.layout.gridded import GriddedLayout, geometry_of
from jma_ingest.stores.reading.consistent import gather_consistently, open_consistently
from jma_ingest.stores.reading.locate import locate
from jma_ingest.stores.reading.reader import AnyReader, StoreReader
from jma_ingest.stores.reading.values import Times, ValueReader
from jma_ingest.stores.series.sizing import block_axis, block_steps
from jma_ingest.zarr_io.array import Array
from jma_ingest.zarr_io.regions import Indices, Rectangle, as_slice

_BOOKKEEPING = ("element", "site", "word")
_VALUES_AT_ONCE = 2**25
_BYTES_PER_VALUE = 4

Chunks = int | str | Mapping[str, Any] | None

_locate = lru_cache(maxsize=32)(locate)


def open_dataset(location: str, chunks: Chunks, bookkeeping: bool) -> xarray.Dataset:
    """Open a store. `jma_ingest.open_store` explains the arguments."""
    reader = open_consistently(location)
    layout = reader.layout
    read_array = _ArrayReader(reader.storage.address_of(reader.folder), layout, uuid.uuid4().hex)
    dataset = xarray.decode_cf(undecoded_dataset(layout, read_array))
    if not bookkeeping:
        dataset = dataset.drop_dims(_BOOKKEEPING, errors="ignore")
    if "method" in dataset.dims:  # In `.sel(method=1)`, xarray would take it for its own keyword.
        dataset = dataset.rename(method="formula")
    if chunks is None:
        return dataset
    if not installed("dask"):
        raise SettingsError("`chunks` needs Dask: install it, or leave `chunks` out")
    sizes: dict[str, Any] = _sensible_chunks(layout, dataset.sizes)
    if isinstance(chunks, Mapping):
        sizes |= chunks
    elif chunks != "auto":
        sizes = dict.fromkeys(map(str, dataset.dims), chunks)
    return dataset.chunk(sizes, token=read_array.opening)


def _sensible_chunks(layout: Layout, sizes: Mapping[Any, int]) -> dict[str, Any]:
    """Return sizes for Dask's chunks, which are whole tiles and stay within Dask's own limit of size.

    A chunk grows along the leads of a run or the steps of a block first. It then grows across the grid, then
    down it, and last over several runs or blocks.
    """
    import dask

    most_values = dask.utils.parse_bytes(dask.config.get("array.chunk-size")) // _BYTES_PER_VALUE
    time = layout.time_dimensions[0]
    geometry = geometry_of(layout)
    if geometry is None:
        return {time: max(most_values * sizes[time] // math.prod(sizes.values()), 1)}
    most_tiles = max(most_values // (math.prod(geometry.tile) * geometry.depth), 1)
    leads = leads_of(layout)
    if leads:
        steps = len(leads)
        along = min(most_tiles, steps)
    else:
        steps = block_steps(layout)
        along = _largest_divisor(steps, at_most=most_tiles)
    across = min(most_tiles // along, geometry.tiles[1])
    down = min(most_tiles // (along * across), geometry.tiles[0])
    repeats = most_tiles // (along * across * down) if along == steps else 1
    chunks: dict[str, Any] = {"latitude": down * geometry.tile[0], "longitude": across * geometry.tile[1]}
    if "level" in sizes:
        chunks["level"] = 1
    if leads:
        return chunks | {time: repeats, "lead_time": along}
    return chunks | {time: _aligned_with_blocks(layout, steps, along * repeats, sizes[time])}


def _largest_divisor(number: int, at_most: int) -> int:
    return max(size for size in range(1, min(at_most, number) + 1) if number % size == 0)


def _aligned_with_blocks(layout: Layout, steps_per_block: int, size: int, length: int) -> tuple[int, ...]:
    """Cut `length` time steps into chunks of `size` that end where blocks do, and return their lengths."""
    lead_in = (layout.time.start - block_axis(layout, steps_per_block).start) // layout.time.step
    edges = np.arange(-lead_in, length + size, size).clip(0, length)
    return tuple(np.diff(np.unique(edges)).tolist())


@dataclass(frozen=True)
class _ArrayReader:
    """A store's `Read` function takes indices that refer to the layout at the time of opening."""

    location: str = field(repr=False)
    """The location may hold a password, and Dask logs the `repr` of a task that fails."""
    layout: Layout
    opening: str
    """A random text tells one opening of the store from another.

    Dask names results after this reader's pickle. Two openings must not share results, since the store may
    have changed between them.
    """

    @cached_property
    def _store(self) -> AnyReader:
        """Return the reader that each read reopens. Keeping it saves describing the store's arrays anew."""
        return StoreReader(*_locate(self.location), self.layout)

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave `_store` out of the pickle, since its storage may hold connections."""
        return _ArrayReader, (self.location, self.layout, self.opening)

    def __call__(self, array: Array, indices: list[Indices]) -> NDArray[Any]:
        out = np.empty([along.size for along in indices], array.dtype)
        times = self.layout.time.time_at(indices[0])
        fill = self._fill_from_shards if array.role == "shards" else self._fill_from_table

        def read(reader: AnyReader, places: Indices) -> NDArray[Any]:
            # Consecutive places give a view, so their values go straight to the result and are never copied.
            batch = out[as_slice(places)]
            fill(batch, reader, array, times[places], indices)
            return batch

        depth = 1
        if array.role == "shards" and "member" in array.dimensions:
            # A chunk has every ensemble member, so all are decoded however few are wanted.
            depth = array.chunks[array.dimensions.index("member")]
        most = max(_VALUES_AT_ONCE // (out[0].size * depth), 1)
        gather_consistently(self._store, times, times, read, out, most)
        return out

    def _leads(self, indices: list[Indices]) -> Times:
        return np.array(leads_of(self.layout), np.int64)[indices[1]]

    def _fill_from_table(
        self, out: NDArray[Any], reader: AnyReader, array: Array, times: Times, indices: list[Indices]
    ) -> None:
        """Read a table at some times, looking up where the store has those times and leads at present."""
        axis = reader.layout.time
        rows = axis.position(times)
        others = [
            np.searchsorted(leads_of(reader.layout), self._leads(indices)) if name == "lead_time" else along
            for name, along in zip(array.dimensions[1:], indices[1:], strict=True)
        ]
        values = reader.table(array.name).read(int(rows.min()), int(rows.max()) + 1, keep=False)
        out[...] = values[np.ix_(rows - rows.min(), *others)]

    def _fill_from_shards(
        self, out: NDArray[Any], reader: AnyReader, array: Array, times: Times, indices: list[Indices]
    ) -> None:
        """Read a variable that is kept in shards, at some times or runs."""
        gridded = reader.of_kind(GriddedLayout)
        assert gridded  # Only such a store has shards.
        chosen = dict(zip(array.dimensions, indices, strict=True))
        region = Rectangle(*indices[-2:])
        every_member = np.arange(gridded.layout.geometry.depth)
        members = chosen.get("member", every_member)
        levels = chosen["level"].tolist() if "level" in chosen else [0]
        # From here on, `out` has axes for members and levels even if the variable has none.
        lacking = [axis for name, axis in (("member", -4), ("level", -3)) if name not in chosen]
        out = np.expand_dims(out, lacking)

        def fill(fields: NDArray[Any], values: ValueReader, along: Times) -> None:
            for place, level in enumerate(levels):
                if np.array_equal(members, every_member):
                    values.read_into(fields[:, :, place], array.name, level, along, region)
                else:
                    fields[:, :, place] = values.read(array.name, level, along, region)[:, as_slice(members)]

        if leads_of(self.layout):
            for fields, run in zip(out, times.tolist(), strict=True):
                fill(fields, ValueReader(gridded, run), self._leads(indices))
        else:
            fill(out, ValueReader(gridded), times)
