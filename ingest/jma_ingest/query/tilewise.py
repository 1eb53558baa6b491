"""Apply moves to a large part of the grid, tile by tile and on all cores.

A whole frame is never put together. A tile's sums stay in one core's cache while dozens of its chunks are
decompressed and added, a few at a time. A step that leaves a sliding total is decompressed again, so memory
does not grow with the length of the window. A chunk that adds nothing is not decompressed. A tile that has
only ever had constant chunks, as out at sea, is handled as a single cell.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from functools import lru_cache
from itertools import compress, pairwise
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from jma_ingest.query.progress import Advance
from jma_ingest.query.steps import Steps
from jma_ingest.query.values import Values
from jma_ingest.stores.reading.consistent import Flags
from jma_ingest.tasks import run_all
from jma_ingest.zarr_io.compression import decompress_each, decompress_floats
from jma_ingest.zarr_io.geometry import Geometry
from jma_ingest.zarr_io.regions import Part
from jma_ingest.zarr_io.shard import Chunks
from jma_ingest.zarr_io.tiling import scratch
from jma_kernels.totals import NONE, Moves, Peaks, Totals

State = TypeVar("State", Totals, Peaks)

_MOST_MOVES_IN_A_BATCH = 128
_MOST_BYTES_IN_A_BATCH = 2**24
_FRAMES_READ_AT_ONCE = 16
_CHUNKS_IN_A_CALL = 4
"""Each call of a kernel has to take the GIL back, and more chunks than this would not stay in the cache."""
_LONGEST_CONSTANT = 200
"""A chunk of more compressed bytes than this is not tested for being constant."""
_LONGEST_DRY = 2000
"""And one of more than this is not tested for having no rain."""
_NO_STEP = b""


class _Batch(NamedTuple):
    """A batch has some moves, and the compressed chunks of their steps."""

    moves: Moves
    sides: Sequence[str]
    """Steps only enter, or else they enter and leave."""
    chunks: Sequence[Chunks]
    """These are by part, and then by move and side. None is all NaN, and _NO_STEP stands for no step."""


def apply_by_tile(
    values: Values,
    steps: Steps,
    moves: Moves,
    parts: Sequence[Part],
    start: Callable[[int], State],
    threads: int,
    advance: Advance,
) -> list[State]:
    """Apply the moves to a state for each part, which has either that part's cells or one for all of them."""
    tiles = [_Tile(values.readings[0].layout.geometry, part, start(1)) for part in parts]

    def read_frame(step: int) -> Chunks:
        if step == NONE:
            return [_NO_STEP] * len(parts)
        return values.chunks(int(steps.ends[step]), int(steps.source_numbers[step]), parts)

    with ExitStack() as stack:
        workers = stack.enter_context(ThreadPoolExecutor(threads))
        stack.callback(workers.shutdown, cancel_futures=True)
        readers = stack.enter_context(ThreadPoolExecutor(_FRAMES_READ_AT_ONCE))
        is_local = all(reading.values.reader.storage.is_local for reading in values.readings)

        def read_frames(numbers: list[int]) -> list[Chunks]:
            return list(map(read_frame, numbers)) if is_local else run_all(readers, read_frame, numbers)

        under_way: list[Future[None]] = []
        for batch in _batches(moves, read_frames):  # Each is read while the one before it is applied.
            for future in under_way:
                future.result()
            under_way = [
                workers.submit(tile.apply, batch.moves, batch.sides, chunks)
                for tile, chunks in zip(tiles, batch.chunks, strict=True)
            ]
            advance(batch.moves.size / moves.size)
        for future in under_way:
            future.result()
    return [tile.state for tile in tiles]


def _batches(moves: Moves, read_frames: Callable[[list[int]], list[Chunks]]) -> Iterator[_Batch]:
    """Yield the moves with their chunks, as many at once as a fixed amount of memory holds."""
    sides = ["entering", "leaving"] if (moves["leaving"] != NONE).any() else ["entering"]
    numbers = np.column_stack([moves[side] for side in sides])
    at_once = min(_FRAMES_READ_AT_ONCE // len(sides), _MOST_MOVES_IN_A_BATCH)
    frames: list[Chunks] = []
    first = size = 0
    for stop in range(at_once, moves.size + at_once, at_once):
        read = read_frames(numbers[stop - at_once : stop].ravel().tolist())
        frames += read
        size += sum(sum(map(len, filter(None, frame))) for frame in read)
        if stop >= moves.size or stop - first >= _MOST_MOVES_IN_A_BATCH or size >= _MOST_BYTES_IN_A_BATCH:
            yield _Batch(moves[first:stop], sides, list(zip(*frames, strict=True)))
            frames, first, size = [], stop, 0


class _Tile(Generic[State]):
    """A tile keeps the state of the cells that one chunk of each frame gives to the region."""

    def __init__(self, geometry: Geometry, part: Part, state: State) -> None:
        self.state: State = state
        self._codec, self._shape = geometry.codec, geometry.tile
        self._inside = part.inside
        self._cells = np.broadcast_to(0, self._shape)[part.inside].size

    def apply(self, moves: Moves, sides: Sequence[str], chunks: Chunks) -> None:
        """Apply some moves, given the tile's chunk for each move and side."""
        constants = [self._constant(chunk) for chunk in chunks]
        if self.state.cells == 1 and None not in constants:
            values = np.array(constants, np.float32)
            self.state.apply(_with_rows(moves, sides, np.arange(values.size)), values)
            return
        if self.state.cells == 1:
            self.state.widen(self._cells)

        is_needed = np.array([constant != 0 for constant in constants])
        if len(sides) == 1:
            moves, is_merged = self._merge_repeats(moves, chunks)
            is_needed &= ~is_merged
        else:
            is_needed &= ~_cancel_out(moves, chunks).repeat(2)
        for some, needed in _calls(moves, sides, chunks, is_needed):
            self.state.apply(some, self._values(needed))

    def _merge_repeats(self, moves: Moves, chunks: Chunks) -> tuple[Moves, Flags]:
        """Let one move stand for those after it in its window that have the same chunk, if that has no rain.

        Return the new moves, and flag those that another stands for. Such chunks are common where the edge of
        the radars' range crosses a tile. All that they add is the seconds which the cells beyond it lack.
        """
        repeats: list[bool] = [
            chunk == before and self._has_no_rain(chunk) for before, chunk in pairwise(chunks)
        ]
        is_merged = np.array([False, *repeats])
        is_merged[1:] &= moves["window"][:-1] == NONE
        (kept,) = np.nonzero(~is_merged)
        merged = moves.copy()
        merged["entering_seconds"][kept] = np.add.reduceat(moves["entering_seconds"], kept)
        return merged, is_merged

    def _has_no_rain(self, chunk: bytes | None) -> bool:
        return not chunk or _has_no_rain(self._codec, self._shape, chunk)

    def _values(self, chunks: Chunks) -> Any:
        """Return the values of the tile's cells in each chunk. They last until this thread's next call."""
        tiles = scratch("steps", (len(chunks), *self._shape), np.float32)
        decompress_each(self._codec, chunks, tiles)
        is_whole = self._cells == math.prod(self._shape)
        return tiles if is_whole else np.ascontiguousarray(tiles[:, *self._inside])

    def _constant(self, chunk: bytes | None) -> float | None:
        """Return the value that the whole of a chunk has, or None if its values may differ."""
        if chunk is None:
            return math.nan
        if len(chunk) > _LONGEST_CONSTANT:
            return None
        return _constant_in(self._codec, self._shape, chunk) if chunk else 0


def _calls(
    moves: Moves, sides: Sequence[str], chunks: Chunks, is_needed: Flags
) -> Iterator[tuple[Moves, Chunks]]:
    """Split moves into calls of a kernel, each with a few needed chunks as its rows 0, 1 and so on."""
    needed = list(compress(chunks, is_needed))
    by_move = is_needed.reshape(moves.size, len(sides)).sum(axis=1)
    before_move = by_move.cumsum() - by_move
    _, first_moves, calls = np.unique(
        before_move // _CHUNKS_IN_A_CALL, return_index=True, return_inverse=True
    )
    first_chunks = before_move[first_moves]
    rows = is_needed.cumsum() - 1 - first_chunks[calls].repeat(len(sides))
    moves = _with_rows(moves, sides, np.where(is_needed, rows, NONE))
    move_edges, chunk_edges = [*first_moves.tolist(), moves.size], [*first_chunks.tolist(), len(needed)]
    for (first, stop), (low, high) in zip(pairwise(move_edges), pairwise(chunk_edges), strict=True):
        yield moves[first:stop], needed[low:high]


def _cancel_out(moves: Moves, chunks: Chunks) -> Flags:
    """Say of each move whether the step that enters is just like the one that leaves."""
    is_same = np.array([new == old for new, old in zip(chunks[::2], chunks[1::2], strict=True)])
    is_same &= moves["entering_weight"] == moves["leaving_weight"]
    is_same &= moves["entering_seconds"] == moves["leaving_seconds"]
    return is_same


def _with_rows(moves: Moves, sides: Sequence[str], rows: Any) -> Moves:
    """Return moves that name these rows, which are by move and side, in the place of their steps."""
    renamed = moves.copy()
    for offset, side in enumerate(sides):
        renamed[side] = rows[offset :: len(sides)]
    return renamed


@lru_cache(maxsize=1024)
def _constant_in(codec: str, shape: tuple[int, int], chunk: bytes) -> float | None:
    values = decompress_floats(codec, shape, chunk)
    return float(values[0, 0]) if (values == values[0, 0]).all() else None


@lru_cache(maxsize=256)
def _has_no_rain(codec: str, shape: tuple[int, int], chunk: bytes) -> bool:
    return len(chunk) <= _LONGEST_DRY and not np.nan_to_num(decompress_floats(codec, shape, chunk)).any()
